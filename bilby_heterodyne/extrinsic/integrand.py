"""The likelihood averaged over phase and distance, at given antenna patterns and arrival times.

One phase is drawn from about the likelihood's peaks, and one amplitude, or inverse distance, from
near the best. The exact likelihood there is divided by the chance of drawing them. That is
unbiased, and has little scatter.
"""

import math

import numpy as np

from .._support.compiling import compiled
from .._support.types import Booleans, Complexes, Floats, Integers
from ..heterodyne.sums import TURN
from .geometry import ARRIVAL, Network
from .phases import GRID, draw_phase, find_peaks, fourier_sums, grid_values
from .series import REACH, Series, spline_weights
from .tables import LOG_AMPLITUDE, PHASE, cell_density, quantile

# Columns of the draws.
DRAWN_PHASE, DRAWN_SIGN, DRAWN_AMPLITUDE = range(3)
#: Uniform random numbers that a point takes. It also takes one from Student's t.
UNIFORMS = 3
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
