"""The likelihood averaged over phase and distance, at given antenna patterns and arrival times.

One phase is drawn from about the likelihood's peaks, and one amplitude, or inverse distance, from
near the best. The exact likelihood there is divided by the chance of drawing them. That is
unbiased, and has little scatter.

With the amplitude a = 1 / distance, ln L is a x(phase) - a^2 y(phase) / 2, where x and y are short
Fourier series. A coarse grid shows the peaks, and Newton's method gives their heights and widths.
So the cost does not grow with the SNR.
"""

import math

import numpy as np

from .._support.compiling import compiled
from .._support.types import Booleans, Complexes, Floats, Integers
from ..heterodyne.sums import TURN, phasor
from .geometry import ARRIVAL, LOG_AMPLITUDE, PHASE, Network, cell_density, quantile
from .series import REACH, Series, spline_weights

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

# Columns of the draws.
DRAWN_PHASE, DRAWN_SIGN, DRAWN_AMPLITUDE = range(3)
#: Uniform random numbers that a point takes. It also takes one from Student's t.
UNIFORMS = 3
AMPLITUDE_DEGREES = 7
#: The peak of that distribution's density.
STUDENT_PEAK = 0.38499145083226727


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


@compiled
def fourier_terms(h_inner_h: Complexes, orders: Integers) -> Complexes:
    """(detectors, pairs, multiples): y's coefficients by multiple of the phase.

    They are those of the product of two patterns p >= q, which is pair number p (p + 1) / 2 + q.
    """
    patterns = h_inner_h.shape[2]
    shape = len(h_inner_h), patterns * (patterns + 1) // 2, orders.max() - orders.min() + 1
    terms = np.zeros(shape, dtype=np.complex128)
    for d in range(len(terms)):
        for left in range(len(orders)):
            for right in range(len(orders)):
                lag = orders[right] - orders[left]
                for p in range(patterns if lag >= 0 else 0):
                    for q in range(patterns):
                        pair = max(p, q) * (max(p, q) + 1) // 2 + min(p, q)
                        terms[d, pair, lag] += h_inner_h[d, left, p, right, q] * (2 if lag else 1)
    return terms


@compiled
def _amplitude(
    x: float,
    y: float,
    cdf: Floats,
    low: float,
    high: float,
    nearest: float,
    farthest: float,
    share: float,
    choice: float,
    student: float,
) -> tuple[float, float]:
    """A draw of the amplitude, and its prior density over its proposal's.

    low, high: the bounds of ln a, and `farthest` and `nearest` those of a.
    share: the chance of drawing from the prior, and not from about the likelihood's peak.
    """
    # Priors fall about as a^-3, which draws the peak a little below the likelihood's.
    centre = min(max(x / y - 3 / max(x, 3 * math.sqrt(y)), farthest), nearest)
    width = 1 / math.sqrt(y + 0.25 * (x - y * centre) ** 2)
    if choice < share:
        a = math.exp(quantile(cdf, low, high, choice / share))
    else:
        a = centre + width * student
    prior = cell_density(cdf, low, high, math.log(a)) / a if a > 0 else 0.0
    if not prior > 0:
        return centre, 0.0
    base = 1 / (1 + ((a - centre) / width) ** 2 / AMPLITUDE_DEGREES)
    return a, prior / (share * prior + (1 - share) * STUDENT_PEAK / width * (base * base) ** 2)


@compiled
def _overlap_terms(responses: Floats, series: Series) -> tuple[Floats, Booleans]:
    """x's (harmonics, 2, points) coefficients, and whether each point's times are tabulated."""
    values = series.d_inner_h
    patterns = responses.shape[1] - 1
    terms = np.zeros((len(series.orders), 2, responses.shape[2]))
    inside = np.ones(responses.shape[2], np.bool_)
    columns = np.empty(values.shape[2])
    for d in range(len(values)):
        own = values[d]
        for n in range(len(inside)):
            place = (responses[d, ARRIVAL, n] - series.start) / series.step
            if not REACH - 1 <= place < len(own) - REACH:
                inside[n] = False
                continue
            w = spline_weights(place - int(place))
            r = np.uint64(int(place) + 1 - REACH)
            for c in range(len(columns)):
                total = 0.0
                for i in range(2 * REACH):
                    total += w[i] * own[r + np.uint64(i), c]
                columns[c] = total
            for k in range(len(terms)):
                real = imag = 0.0
                for p in range(patterns):
                    column = np.uint64(2 * (patterns * k + p))
                    real += responses[d, p, n] * columns[column]
                    imag += responses[d, p, n] * columns[column + np.uint64(1)]
                terms[k, 0, n] += real
                terms[k, 1, n] += imag
    return terms, inside


@compiled
def _power_terms(responses: Floats, terms: Complexes) -> Floats:
    """y's (multiples, 2, points) coefficients, from the `fourier_terms`."""
    sums = np.zeros((terms.shape[2], 2, responses.shape[2]))
    for d in range(len(terms)):
        for p in range(responses.shape[1] - 1):
            for q in range(p + 1):
                for k in range(len(sums)):
                    term = terms[d, p * (p + 1) // 2 + q, k]
                    for n in range(responses.shape[2]):
                        product = responses[d, p, n] * responses[d, q, n]
                        sums[k, 0, n] += product * term.real
                        sums[k, 1, n] += product * term.imag
    return sums


@compiled
def integrand(
    responses: Floats,
    density: Floats,
    series: Series,
    terms: Complexes,
    network: Network,
    uniform: Floats,
    student: Floats,
) -> tuple[Floats, Floats, Floats]:
    """ln of the estimate times `density`, ln L at the best phase and distance, and the draws.

    responses, density: from `locate`. terms: the `fourier_terms`.
    uniform, student: (points, UNIFORMS) and (points,) random numbers.
    """
    orders = series.orders
    phase_cdf = network.cdfs[PHASE]
    cdf = network.cdfs[LOG_AMPLITUDE]
    first, last = network.bounds[PHASE, 0], network.bounds[PHASE, 1]
    low, high = network.bounds[LOG_AMPLITUDE, 0], network.bounds[LOG_AMPLITUDE, 1]
    farthest = math.exp(low)
    nearest = math.exp(high)
    limits = farthest, nearest, network.half_turn
    signs = 2 if network.half_turn else 1

    x_terms, inside = _overlap_terms(responses, series)
    y_terms = _power_terms(responses, terms)
    size = GRID if last > first else 1
    grid = first + (last - first) * (np.arange(size) + 0.5) / size
    values = grid_values(x_terms, y_terms, orders, grid, limits)

    logs = np.full(len(density), -math.inf)
    tops = np.full(len(density), -math.inf)
    draws = np.ones((len(density), 3))
    x = np.zeros(max(np.abs(orders).max() + 1, len(y_terms)), np.complex128)
    y = np.zeros(len(x), np.complex128)
    peaks = np.empty((size, 5))
    best = -math.inf
    # The best points come last in a stage.
    for n in range(len(density) - 1, -1, -1):
        if not (inside[n] and density[n] > 0):
            continue
        x[:] = 0
        for k, order in enumerate(orders):
            x[abs(order)] += complex(x_terms[k, 0, n], x_terms[k, 1, n] * (-1 if order < 0 else 1))
        for k in range(len(y_terms)):
            y[k] = complex(y_terms[k, 0, n], y_terms[k, 1, n])
        count, tops[n], a, power = find_peaks(peaks, values[n], best, x, y, (first, last), limits)
        best = max(best, tops[n])

        # Averaged over distance, L is about its peak times the prior mass near the best distance,
        # plus its value for a source too far to see.
        mass = 1.0
        floor = 0.0
        if high > low:
            a = min(max(a, farthest * 1.0001), nearest * 0.9999)
            mass = min(cell_density(cdf, low, high, math.log(a)) / a * math.sqrt(TURN / power), 1.0)
            unseen = math.exp(min(-0.5 * y[0].real * farthest**2 - tops[n], 0.0))
            floor = min(unseen / (mass + 1e-300), 1.0)
        phase, sign, chance, faint = draw_phase(
            peaks[:count], tops[n], floor, (first, last), signs, uniform[n]
        )
        factor = density[n] / chance
        if last > first:
            factor *= cell_density(phase_cdf, first, last, phase) * (last - first)

        overlap, _, _, power, _, _ = fourier_sums(x, y, phase)
        overlap *= sign
        if high > low:
            share = min(max(faint, mass * mass, 0.03), 0.9)
            a, ratio = _amplitude(
                overlap, power, cdf, low, high, nearest, farthest, share, uniform[n, 2], student[n]
            )
            factor *= ratio
        draws[n, DRAWN_PHASE] = phase
        draws[n, DRAWN_SIGN] = sign
        draws[n, DRAWN_AMPLITUDE] = a
        logs[n] = a * (overlap - 0.5 * a * power) + math.log(factor)
    return logs, tops, draws
