"""The likelihood averaged over phase and distance, at given antenna patterns and arrival times.

With the amplitude a = 1 / distance, ln L is a x(phase) - a^2 y(phase) / 2, where x and y are short
Fourier series. Both are summed on a grid of phases with a random offset. One phase is then drawn
by its approximate weight, and one amplitude near the best, and the exact likelihood there is
divided by the chance of drawing them. That is unbiased on any grid, and has little scatter.
"""

import math

import numpy as np

from .._support.compiling import compiled
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.sums import TURN, phasor
from .geometry import ARRIVAL, Network
from .series import REACH, Series, interpolated, spline_weights
from .tables import LOG_AMPLITUDE, PHASE, cell_density, quantile

# Columns of the draws.
DRAWN_PHASE, DRAWN_SIGN, DRAWN_AMPLITUDE = range(3)
#: Uniform random numbers that a point takes. It also takes one from Student's t.
UNIFORMS = 4
AMPLITUDE_DEGREES = 7
#: The peak of that distribution's density.
STUDENT_PEAK = 0.38499145083226727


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
def phase_table(width: float, count: int, orders: Integers) -> Floats:
    """(multiples, 2, count): cosines and sines of the multiples of a grid of phases."""
    table = np.empty((max(orders.max(), 0) - min(orders.min(), 0) + 1, 2, count))
    for order in range(len(table)):
        for j in range(count):
            turned = phasor(-order * j * width / (count * TURN))
            table[order, 0, j], table[order, 1, j] = turned.real, turned.imag
    return table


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
def integrand(
    responses: Floats,
    density: Floats,
    series: Series,
    terms: Complexes,
    table: Floats,
    network: Network,
    uniform: Floats,
    student: Floats,
) -> tuple[Floats, Floats, Floats]:
    """ln of the estimate times `density`, ln L at the best phase and distance, and the draws.

    responses, density: from `locate`. terms: the `fourier_terms`. table: the `phase_table`.
    uniform, student: (points, UNIFORMS) and (points,) random numbers.
    """
    values = series.d_inner_h
    orders = series.orders
    bounds = network.bounds
    count = table.shape[2]
    phase_cdf = network.cdfs[PHASE]
    cdf = network.cdfs[LOG_AMPLITUDE]
    first_phase, last_phase = bounds[PHASE, 0], bounds[PHASE, 1]
    low, high = bounds[LOG_AMPLITUDE, 0], bounds[LOG_AMPLITUDE, 1]
    farthest = math.exp(low)
    nearest = math.exp(high)
    patterns = responses.shape[2] - 1
    signs = 2 if network.half_turn else 1
    spacing = (last_phase - first_phase) / count
    earliest = series.start + (REACH - 1) * series.step
    latest = series.start + (values.shape[1] - REACH) * series.step
    circle = last_phase - first_phase > TURN - 1e-9
    logs = np.full(len(density), -math.inf)
    peaks = np.full(len(density), -math.inf)
    draws = np.ones((len(density), 3))
    x_terms = np.empty(len(orders), np.complex128)
    y_terms = np.empty(terms.shape[2], np.complex128)
    turns = np.ones(len(table), np.complex128)
    x = np.empty(count)
    y = np.empty(count)
    best = np.empty(count)
    weight = np.empty(count)
    for n in range(len(density)):
        inside = density[n] > 0
        for d in range(len(values)):
            inside = inside and earliest <= responses[n, d, ARRIVAL] <= latest
        if not inside:
            continue
        for k in range(len(x_terms)):
            x_terms[k] = 0
        for k in range(len(y_terms)):
            y_terms[k] = 0
        for d in range(len(values)):
            place = (responses[n, d, ARRIVAL] - series.start) / series.step
            row = min(max(int(place), REACH - 1), values.shape[1] - REACH - 1)
            w = spline_weights(place - row)
            row -= REACH - 1
            for k in range(len(orders)):
                real = imag = 0.0
                for p in range(patterns):
                    column = 2 * (patterns * k + p)
                    pattern = responses[n, d, np.uint64(p)]
                    real += pattern * interpolated(values, d, row, column, w)
                    imag += pattern * interpolated(values, d, row, column + 1, w)
                x_terms[k] += complex(real, imag)
            for k in range(len(y_terms)):
                real = imag = 0.0
                for p in range(patterns):
                    for q in range(p + 1):
                        product = responses[n, d, np.uint64(p)] * responses[n, d, np.uint64(q)]
                        term = terms[d, np.uint64(p * (p + 1) // 2 + q), k]
                        real += product * term.real
                        imag += product * term.imag
                y_terms[k] += complex(real, imag)

        offset = first_phase + spacing * uniform[n, 0]
        turn = phasor(-offset / TURN)
        for k in range(1, len(turns)):
            turns[k] = turns[k - 1] * turn
        constant = y_terms[0].real + 1e-200
        for j in range(count):
            x[j] = 0.0
            y[j] = constant
        for k in range(len(orders)):
            order = np.uint64(abs(orders[k]))
            term = (x_terms[k] if orders[k] >= 0 else x_terms[k].conjugate()) * turns[order]
            for j in range(count):
                x[j] += term.real * table[order, 0, j] - term.imag * table[order, 1, j]
        for k in range(1, len(y_terms)):
            term = y_terms[k] * turns[k]
            for j in range(count):
                y[j] += term.real * table[k, 0, j] - term.imag * table[k, 1, j]
        for j in range(count):
            size = abs(x[j]) if signs == 2 else x[j]
            a = min(max(size / y[j], farthest), nearest)
            best[j] = a * (size - 0.5 * a * y[j])
        top = 0
        peak = best[0]
        for j in range(count):
            if best[j] > peak:
                top = j
                peak = best[j]
        peaks[n] = peak
        if count > 2 and (circle or 0 < top < count - 1):  # The top of a parabola is smooth.
            before = best[top - 1]
            after = best[top + 1 if top + 1 < count else 0]
            peaks[n] += (after - before) ** 2 / (8 * (2 * peak - before - after) + 1e-9)

        # Averaged over distance, L is about exp(best) times the prior mass near the best distance,
        # plus its value for a source too far to see.
        mass = 1.0
        if high > low:
            a = min(max(abs(x[top]) / y[top], farthest * 1.0001), nearest * 0.9999)
            mass = min(
                cell_density(cdf, low, high, math.log(a)) / a * math.sqrt(TURN / y[top]), 1.0
            )
        unseen = math.exp(min(-0.5 * constant * farthest**2 - peak, 0.0)) if high > low else 0.0
        floor = min(unseen / (mass + 1e-300), 1.0) + 1e-12
        total = 0.0
        for j in range(count):
            value = max(1 + (best[j] - peak) / 256, 0.0)
            for _ in range(8):  # Close to the exponential, and much quicker.
                value *= value
            weight[j] = value
            total += value
        total += floor * count * signs
        remaining = uniform[n, 1] * total
        chosen = top
        sign = 1.0
        for j in range(count):
            remaining -= weight[j] + floor * signs
            if remaining < 0:
                chosen = j
                break
        chance = weight[chosen] + floor
        if signs == 2:
            sign = 1.0 if x[chosen] >= 0 else -1.0
            if uniform[n, 2] * (chance + floor) < floor:
                sign = -sign
                chance = floor
        phase = offset + spacing * chosen
        factor = density[n] * total / (chance * count * signs)
        if spacing > 0:
            factor *= cell_density(phase_cdf, first_phase, last_phase, phase) * spacing * count
        a = nearest
        overlap = sign * x[chosen]
        if high > low:
            share = min(max(floor / chance, mass * mass, 0.03), 0.9)
            a, ratio = _amplitude(
                overlap,
                y[chosen],
                cdf,
                low,
                high,
                nearest,
                farthest,
                share,
                uniform[n, 3],
                student[n],
            )
            factor *= ratio
        draws[n, DRAWN_PHASE] = phase
        draws[n, DRAWN_SIGN] = sign
        draws[n, DRAWN_AMPLITUDE] = a
        logs[n] = a * (overlap - 0.5 * a * y[chosen]) + math.log(factor)
    return logs, peaks, draws
