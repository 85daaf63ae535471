"""The compiled sums of one call: equations (2) and (3) of Cornish (2021).

The slow term z is the waveform divided by the carrier, which is the paper's zeta. With z at the
nodes, and for each detector the row of its weights that is nearest to its arrival time,

    (d|h) = sum(d_h_weights[row] * z)                      equations (2) and (9)
    (h|h) = Re sum(h_h_weights * conj(z[i]) * z[j])        equation (3)

Both are exact for the piecewise-polynomial waveform through the nodes. So the error in ln L is
(d - h|error) to first order, and an estimate of the norm of that error controls it.

Throughout the package `d_inner_h` is sum(conj(d) h), the conjugate of Bilby's value.
"""

import math

import numpy as np

from .._support.compiling import compiled, vectorized
from .._support.types import Complexes, Floats, Integers

TURN = 2 * math.pi
#: The relative error from which an estimate is doubted.
ROUGH = 0.04


@compiled
def phasor(turns: float) -> complex:
    """exp(-2j pi turns) to rounding, in a form that a loop can vectorize."""
    x = -0.25 * TURN * (turns - np.rint(turns))
    s = x * x
    sine = 1 - s * (1 / 156) * (1 - s * (1 / 210))
    for divisor in (1 / 110, 1 / 72, 1 / 42, 1 / 20, 1 / 6):
        sine = 1 - s * divisor * sine
    cosine = 1 - s * (1 / 182) * (1 - s * (1 / 240))
    for divisor in (1 / 132, 1 / 90, 1 / 56, 1 / 30, 1 / 12, 1 / 2):
        cosine = 1 - s * divisor * cosine
    quarter = complex(cosine, x * sine)
    half = quarter * quarter
    return half * half


@vectorized
def shifted(terms: Complexes, shift: Floats, frequencies: Floats) -> Complexes:
    """Delay (detectors, nodes) `terms` by each detector's `shift`, in place."""
    for detector in range(terms.shape[0]):
        row = terms[detector]
        delay = shift[detector]
        for node in range(len(row)):
            row[node] *= phasor(frequencies[node] * delay)
    return terms


@vectorized
def divided(strain: Complexes, inverse_carrier: Complexes) -> Complexes:
    terms = np.empty_like(strain)
    for detector in range(strain.shape[0]):
        for node in range(strain.shape[1]):
            terms[detector, node] = strain[detector, node] * inverse_carrier[node]
    return terms


@vectorized
def _angles(real: Floats, imag: Floats) -> None:
    """Overwrite `real` with the arguments in turns, to 1e-7, or with NaN where there is none."""
    for index in range(len(real)):
        x = real[index]
        y = imag[index]
        # The tangent of a quarter of the angle from the real axis is small enough for a series.
        t = y / (math.sqrt(x * x + y * y) + abs(x))
        t /= 1 + math.sqrt(1 + t * t)
        s = t * t
        series = 1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11 - s / 13)))))
        turns = (4 / TURN) * t * series
        real[index] = 0.5 - turns if x < 0 else turns


@compiled
def fitted_delay(
    terms: Complexes, frequencies: Floats, weights: Floats, lookback: Integers
) -> float:
    """The delay that best fits the unwrapped phase of the dominant harmonic's slow terms."""
    count = len(weights) - 1
    work = np.zeros((3, count + 1))
    angles = work[0, :count]
    imag = work[1, :count]
    phase = work[2]
    for row in terms:
        for node in range(count):
            change = row[node + 1] * row[node].conjugate()
            angles[node] += change.real
            imag[node] += change.imag
    _angles(angles, imag)
    delay = 0.0
    anchor = 0
    for node in range(count):
        step = 0.0
        back = max(lookback[node], anchor)
        if back < node:
            ahead = frequencies[node + 1] - frequencies[node]
            step = (phase[node] - phase[back]) * (ahead / (frequencies[node] - frequencies[back]))
        if not math.isnan(angles[node]):
            miss = step - angles[node]
            step = angles[node] + np.rint(miss)
            # An unresolved stretch must not lead the rest astray, so start afresh after it.
            if abs(miss - np.rint(miss)) > 0.2:
                step = angles[node] - np.rint(angles[node])
                anchor = node
        phase[node + 1] = phase[node] + step
        delay += weights[node + 1] * phase[node + 1]
    return TURN * delay


@compiled
def slow_terms(
    strain: Complexes,
    arrival: Floats,
    count: int,
    frequencies: Floats,
    inverse_carrier: Complexes,
    delay_weights: Floats,
    lookback: Integers,
    origin: Floats,
    step: float,
    first: int,
    last: int,
) -> tuple[Complexes, Integers, bool]:
    """Slow terms, (detectors, nodes), with most of each time shift moved into a table row.

    Also returns those rows, chosen so that `count` consecutive rows exist from each, and whether
    the arrival times lie within the table. If they do not, nothing from this grid can be trusted.
    """
    terms = divided(strain, inverse_carrier)
    delay = fitted_delay(terms, frequencies, delay_weights, lookback)
    rows = np.zeros(len(arrival), dtype=np.int64)
    remainder = np.zeros(len(arrival))
    last -= count - 1
    inside = math.isfinite(delay)
    for detector in range(len(arrival)):
        shift = arrival[detector] - origin[detector]
        row = float(first)
        inside = inside and first <= shift / step <= last
        if inside:
            row = min(max(np.rint((shift + delay) / step), first), last)
        rows[detector] = int(row) - first
        remainder[detector] = shift - row * step
    return shifted(terms, remainder, frequencies), rows, inside


@vectorized
def dot(left: Complexes, right: Complexes) -> complex:
    real = imag = 0.0
    for node in range(len(left)):
        product = left[node] * right[node]
        real += product.real
        imag += product.imag
    return complex(real, imag)


@compiled
def _at(terms: Complexes, node: int) -> complex:
    """An unsigned index spares the test for a negative one, a fifth of these sums' time."""
    return terms[np.uint64(node)]


@vectorized
def norm(terms: Complexes, pairs: Integers, h_h_weights: Complexes) -> float:
    """(h|h) in one detector."""
    total = 0.0
    for pair in range(len(h_h_weights)):
        left = _at(terms, pairs[0, pair])
        right = _at(terms, pairs[1, pair])
        total += (h_h_weights[pair] * left.conjugate() * right).real
    return total


@compiled
def with_aliasing(error: float, size: float) -> float:
    """A squared error norm, raised towards twice the waveform's own as their ratio grows.

    Once the phase turns by more than half a cycle between nodes, the estimate stops growing and
    may even fall. A rough slow term must therefore be taken for one that is wholly lost.
    """
    if not error > 0:
        return error
    return max(min(error * (1 + (error / (ROUGH**2 * size)) ** 2), 2 * size), error)


@vectorized
def error_norm(
    terms: Complexes, nodes: Integers, values: Floats, power: Floats, node_power: Floats
) -> float:
    """The estimated squared norm of the interpolation error, summed over the detectors."""
    total = size = 0.0
    for detector in range(terms.shape[0]):
        row = terms[detector]
        for node, term in enumerate(row):
            size += node_power[detector, node] * (term.real * term.real + term.imag * term.imag)
        for stencil in range(nodes.shape[0]):
            real = imag = 0.0
            for member in range(nodes.shape[1]):
                term = _at(row, nodes[stencil, member])
                real += values[stencil, member] * term.real
                imag += values[stencil, member] * term.imag
            total += power[detector, stencil] * (real * real + imag * imag)
    return with_aliasing(total, size)


@compiled
def series(
    terms: Complexes,
    rows: Integers,
    count: int,
    d_h_weights: Complexes,
    pairs: Integers,
    h_h_weights: Complexes,
) -> tuple[Complexes, Floats]:
    """Each detector's overlaps at `count` successive rows, (detectors, count), and its (h|h)."""
    d_inner_h = np.empty((len(rows), count), dtype=np.complex128)
    h_inner_h = np.empty(len(rows))
    for detector in range(len(rows)):
        h_inner_h[detector] = norm(terms[detector], pairs, h_h_weights[detector])
        for row in range(count):
            d_inner_h[detector, row] = dot(
                d_h_weights[detector, rows[detector] + row], terms[detector]
            )
    return d_inner_h, h_inner_h
