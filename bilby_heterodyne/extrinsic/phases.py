"""The likelihood's peaks in phase, and a draw from about them.

With the amplitude a = 1 / distance, ln L is a x(phase) - a^2 y(phase) / 2, where x and y are short
Fourier series. A coarse grid shows the peaks, and Newton's method gives their heights and widths.
So the cost does not grow with the SNR.
"""

import math

import numpy as np

from .._support.compiling import compiled
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.sums import TURN, phasor

#: The coarse grid has this many phases, which is four to each peak of the fourth harmonic.
GRID = 32
#: A peak is looked at if the grid puts its ln L above this share of the best, less the second.
CONTENDING = 0.8
DEPTH = 12.0
#: No peak is wider than this, in radians, nor than this share of the prior.
WIDEST = 0.45
WIDEST_SHARE = 0.3
#: The scale of the logistic distribution that best follows a unit normal.
LOGISTIC = 0.58
#: The least share of draws that are uniform, which bounds the weights.
UNIFORM_SHARE = 0.005
# Columns of the peaks. The sign is that of the strain.
CENTRE, WIDTH, HEIGHT, SIGN, MASS = range(5)


@compiled
def _on_grid(terms: Floats, orders: Integers, phases: Floats) -> Floats:
    """(points times phases,), the Fourier series with these (orders, 2, points) terms."""
    table = np.empty((2 * len(orders), len(phases)))
    for k in range(len(orders)):
        for j in range(len(phases)):
            turn = phasor(orders[k] * phases[j] * (1 / TURN))
            table[2 * k, j], table[2 * k + 1, j] = turn.real, turn.imag
    return np.dot(terms.reshape(len(table), -1).T, table).ravel()


@compiled
def grid_values(
    x_terms: Floats, y_terms: Floats, orders: Integers, phases: Floats, limits: tuple
) -> Floats:
    """(points, phases), ln L at the best amplitude.

    x_terms, y_terms: (harmonics, 2, points) and (multiples, 2, points), real and imaginary parts.
    limits: the least and the greatest amplitude, and whether the strain's sign is free.
    """
    least, greatest, is_signed = limits
    x = _on_grid(x_terms, orders, phases)
    y = _on_grid(y_terms, np.arange(len(y_terms)), phases)
    values = np.empty(len(x))
    negative = -1.0 if is_signed else 1.0
    for n in range(len(x)):
        size = max(x[n], negative * x[n])
        a = min(max(size / (y[n] + 1e-200), least), greatest)
        values[n] = a * (size - 0.5 * a * y[n])
    return values.reshape(-1, len(phases))


@compiled
def fourier_sums(x: Complexes, y: Complexes, phase: float) -> tuple:
    """x and y at this phase, each with its two derivatives. Their terms go by multiples of it."""
    step = phasor(phase * (-1 / TURN))
    turn = 1 + 0j
    x_0 = x_1 = x_2 = y_1 = y_2 = 0.0
    y_0 = 1e-200
    for k in range(len(x)):
        term = x[k] * turn
        x_0, x_1, x_2 = x_0 + term.real, x_1 - k * term.imag, x_2 - k * k * term.real
        term = y[k] * turn
        y_0, y_1, y_2 = y_0 + term.real, y_1 - k * term.imag, y_2 - k * k * term.real
        turn *= step
    return x_0, x_1, x_2, y_0, y_1, y_2


@compiled
def _newton(
    x: Complexes, y: Complexes, phase: float, below: float, above: float, limits: tuple
) -> tuple[float, float, float, float, float, float]:
    """A step up from `phase`, within its bounds: the peak's first columns, its amplitude, and y."""
    least, greatest, is_signed = limits
    x_0, x_1, x_2, y_0, y_1, y_2 = fourier_sums(x, y, phase)
    sign = -1.0 if is_signed and x_0 < 0 else 1.0
    a = min(max(sign * x_0 / y_0, least), greatest)
    slope = a * (sign * x_1 - 0.5 * a * y_1)
    bend = -a * (sign * x_2 - 0.5 * a * y_2)
    if least < a < greatest:
        bend -= (sign * x_1 - a * y_1) ** 2 / y_0
    bend = max(bend, 1e-9)
    step = min(max(slope / bend, below - phase), above - phase)
    height = a * (sign * x_0 - 0.5 * a * y_0) + step * (slope - 0.5 * bend * step)
    width = 1 / math.sqrt(bend + 0.25 * (slope - bend * step) ** 2)
    return phase + step, width, height, sign, a, y_0


@compiled
def find_peaks(
    peaks: Floats,
    values: Floats,
    best: float,
    x: Complexes,
    y: Complexes,
    bounds: tuple,
    limits: tuple,
) -> tuple[int, float, float, float]:
    """Fill rows of `peaks` from one point's `grid_values`. `best` is the highest ln L so far.

    Returns their number, and at the highest its ln L, its amplitude and y.
    """
    low, high = bounds
    size = len(values)
    spacing = (high - low) / size
    is_circle = high - low > TURN - 1e-9
    top = 0
    value = values[0]
    for j in range(size):
        top, value = (j, values[j]) if values[j] > value else (top, value)
    # A point that is far below the best has no weight, so its highest peak will do.
    best = max(best, value)
    least = min(CONTENDING * best, best / CONTENDING) - DEPTH
    first, last = (0, size) if value > least else (top, top + 1)
    count = 0
    highest = -math.inf
    amplitude = power = 1.0
    for j in range(first, last):
        before = values[j - 1] if j or is_circle else -math.inf
        after = values[j + 1] if j + 1 < size else values[0] if is_circle else -math.inf
        if j != top and not ((values[j] > before) & (values[j] >= after) & (values[j] > least)):
            continue
        middle = phase = low + (j + 0.5) * spacing
        bend = 2 * values[j] - before - after
        if bend < math.inf:  # Start at the top of a parabola.
            phase += spacing * (after - before) / (2 * bend + 1e-9)
        below = middle - spacing if is_circle else max(middle - spacing, low)
        above = middle + spacing if is_circle else min(middle + spacing, high)
        centre, width, height, sign, a, y_0 = _newton(x, y, phase, below, above, limits)
        peaks[count, CENTRE] = centre
        peaks[count, WIDTH] = min(width, WIDEST, WIDEST_SHARE * (high - low))
        peaks[count, HEIGHT] = height
        peaks[count, SIGN] = sign
        count += 1
        if height > highest:
            highest, amplitude, power = height, a, y_0
    return count, highest, amplitude, power


@compiled
def draw_phase(
    peaks: Floats, highest: float, floor: float, bounds: tuple, signs: int, uniform: Floats
) -> tuple[float, float, float, float]:
    """A phase, a sign, their density over a uniform one, and the share of that from the floor.

    The proposal is a logistic distribution about each peak, above a uniform `floor`, which is
    relative to the `highest` peak. It takes two `uniform` numbers.
    """
    low, high = bounds
    span = high - low
    total = 0.0
    for k in range(len(peaks)):
        share = math.sqrt(TURN) * peaks[k, WIDTH] / span if span else 1.0
        peaks[k, MASS] = math.exp(peaks[k, HEIGHT] - highest) * share / signs
        total += peaks[k, MASS]
    floor = max(floor, UNIFORM_SHARE * total)
    total += floor

    remaining = uniform[0] * total
    chosen = 0
    while chosen < len(peaks) and remaining >= peaks[chosen, MASS]:
        remaining -= peaks[chosen, MASS]
        chosen += 1
    if chosen == len(peaks):
        phase = low + span * uniform[1]
        sign = -1.0 if signs == 2 and remaining > floor / 2 else 1.0
    else:
        step = LOGISTIC * peaks[chosen, WIDTH] * math.log(uniform[1] / (1 - uniform[1]) + 1e-300)
        phase = peaks[chosen, CENTRE] + step
        sign = peaks[chosen, SIGN]
        if abs(step) > math.pi:  # The density counts only the nearest image.
            return phase, sign, math.inf, 0.0

    density = floor
    for k in range(len(peaks)):
        gap = phase - peaks[k, CENTRE]
        scale = LOGISTIC * peaks[k, WIDTH]
        gap = abs(gap - TURN * np.rint(gap / TURN)) if span > TURN - 1e-9 else abs(gap)
        if peaks[k, SIGN] == sign and gap <= min(30 * scale, math.pi):
            tail = math.exp(-gap / scale) if span else 0.0
            shape = span * tail / (scale * (1 + tail) ** 2) if span else 1.0
            density += peaks[k, MASS] * signs * shape
    if span > TURN - 1e-9:
        phase = low + (phase - low) % span
    return phase, sign, density / total, floor / density
