"""One binary's inner products by harmonic, pattern, detector and arrival time.

(d|h) is stored against time as the coefficients of a quintic B-spline. The spline's own smoothing
has been divided out of the data, as in a non-uniform FFT, so that only aliasing is left as an
error, and that falls as the sixth power of frequency.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.compiling import compiled, vectorized
from .._support.types import Complexes, Floats, Integers

#: The spline reaches this many coefficients to either side.
REACH = 3
#: The error in ln L that aliasing may cause at the reference.
ALIASING = 0.005
#: A pattern's signal adds nothing to those before it if it has only this share of its power left.
DEPENDENT = 1e-9
#: Takes a detector's `inner_products` to its ln L.
LOG_LIKELIHOOD = np.array([1.0, 0.0, -0.5])


class Series(NamedTuple):
    """All that the extrinsic integral needs of a waveform, which is at 1 Mpc if distance is free.

    d_inner_h: (detectors, times, columns), float32. The last axis runs over harmonics, then
        over the response's patterns, then over the real and imaginary part.
    start, step: the first coefficient's arrival time and their spacing, in seconds.
    h_inner_h: (detectors, harmonics, patterns, harmonics, patterns), with the left conjugated.
    moments: (detectors, harmonics, 2), the mean and the spread of the frequency of the power.
    orders: (harmonics,). Each goes as exp(1j order phase), and the first is the strongest.
    """

    d_inner_h: NDArray[np.float32]
    start: float
    step: float
    h_inner_h: Complexes
    moments: Floats
    orders: Integers


def tempered_series(series: Series, exponent: float) -> Series:
    """The series whose likelihood is that of `series` raised to this power."""
    if exponent == 1:
        return series
    d_inner_h = np.float32(exponent) * series.d_inner_h
    return series._replace(d_inner_h=d_inner_h, h_inner_h=exponent * series.h_inner_h)


@vectorized
def frequency_moments(
    slow: Complexes, power: Floats, frequencies: Floats, offsets: Integers
) -> Floats:
    """Find `Series.moments`, where `power`, (detectors, nodes), weights the squared slow terms."""
    moments = np.empty((len(power), len(offsets) - 1, 2))
    for d in range(len(power)):
        for harmonic in range(len(offsets) - 1):
            total = 1e-300
            first = 0.0
            second = 0.0
            for node in range(offsets[harmonic], offsets[harmonic + 1]):
                z = slow[0, d, node]
                f = frequencies[node]
                weight = power[d, node] * (z.real * z.real + z.imag * z.imag)
                total = total + weight
                first = first + weight * f
                second = second + weight * f * f
            mean = first / total
            moments[d, harmonic, 0] = mean
            moments[d, harmonic, 1] = math.sqrt(max(second / total - mean * mean, 0.0))
    return moments


def sharpening(frequencies: Floats, step: float) -> Floats:
    """The factor on the data that turns samples of (d|h) into the spline's coefficients."""
    angles = np.pi * step * frequencies + 1e-100
    squares = (angles / np.sin(angles)) ** 2
    return squares * squares * squares


def time_step(frequencies: Floats, power: Floats) -> float:
    """The longest spacing for a signal with this squared SNR at each frequency."""
    step = 0.5 / frequencies[-1]
    while True:
        alias = (frequencies * step / (1 - frequencies * step)) ** (2 * REACH)
        # The signal's own aliases add in phase, and the noise's at random.
        if power @ alias + np.sqrt(power @ alias**2) < ALIASING:
            return float(step)
        step *= 0.9


@compiled
def spline_weights(t: float) -> tuple[float, float, float, float, float, float]:
    """The weights of the six coefficients around a time that is the fraction `t` past the third."""
    s = 1 - t
    t2 = t * t
    s2 = s * s
    return (
        s2 * s2 * s / 120,
        (1 + s * (5 + s * (10 + s * (10 + s * (5 - 5 * s))))) / 120,
        (66 + t2 * (-60 + t2 * (30 - 10 * t))) / 120,
        (66 + s2 * (-60 + s2 * (30 - 10 * s))) / 120,
        (1 + t * (5 + t * (10 + t * (10 + t * (5 - 5 * t))))) / 120,
        t2 * t2 * t / 120,
    )


@compiled
def interpolated(
    values: NDArray[np.float32], detector: int, row: int, column: int, w: tuple
) -> float:
    """The spline with weights `w` of the rows from `row` on."""
    d = np.uint64(detector)
    r = np.uint64(row)
    c = np.uint64(column)
    low = w[0] * values[d, r, c] + w[1] * values[d, r + np.uint64(1), c]
    middle = w[2] * values[d, r + np.uint64(2), c] + w[3] * values[d, r + np.uint64(3), c]
    return (
        low + middle + w[4] * values[d, r + np.uint64(4), c] + w[5] * values[d, r + np.uint64(5), c]
    )


@compiled
def inner_products(series: Series, patterns: Floats, arrivals: Floats, phase: float) -> Floats:
    """(detectors, 3): the real and imaginary parts of sum(conj(d) h), and (h|h).

    patterns: (detectors, patterns), times the amplitude. arrivals: (detectors,).
    """
    values = series.d_inner_h
    orders = series.orders
    turns = np.exp(1j * phase * orders)
    count = patterns.shape[1]
    products = np.zeros((len(values), 3))
    for d in range(len(values)):
        place = (arrivals[d] - series.start) / series.step
        row = min(max(int(place), REACH - 1), values.shape[1] - REACH - 1)
        w = spline_weights(place - row)
        for left in range(count * len(orders)):
            m, p = divmod(left, count)
            factor = patterns[d, p] * turns[m]
            real = interpolated(values, d, row + 1 - REACH, 2 * left, w)
            imag = interpolated(values, d, row + 1 - REACH, 2 * left + 1, w)
            overlap = factor * complex(real, imag)
            products[d, 0] += overlap.real
            products[d, 1] += overlap.imag
            for right in range(count * len(orders)):
                n, q = divmod(right, count)
                other = patterns[d, q] * turns[n]
                power = series.h_inner_h[d, m, p, n, q]
                products[d, 2] += (factor.conjugate() * power * other).real
    return products


@compiled
def orthogonal_parts(gram: Complexes) -> Complexes:
    """(detectors, harmonics, parts, patterns): each pattern's share in orthogonal unit signals.

    They are the Cholesky factors of each harmonic's own `Series.h_inner_h`.
    """
    detectors, harmonics, patterns = gram.shape[:3]
    parts = np.zeros((detectors, harmonics, patterns, patterns), dtype=np.complex128)
    for d in range(detectors):
        for m in range(harmonics):
            for p in range(patterns):
                size = 0.0
                for q in range(p, patterns):
                    rest = gram[d, m, p, m, q]
                    for k in range(p):
                        rest -= parts[d, m, k, p].conjugate() * parts[d, m, k, q]
                    if q == p:
                        if not rest.real > DEPENDENT * gram[d, m, p, m, p].real:
                            break
                        size = math.sqrt(rest.real)
                    parts[d, m, p, q] = rest / size
    return parts
