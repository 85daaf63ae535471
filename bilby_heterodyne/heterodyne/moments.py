"""Legendre coefficients of the fast terms: equations (7) and (8) of Cornish (2021).

These are the only sums that run over every frequency bin. The normalization alpha of equation (8)
is left out, because equation (9) multiplies by it again.
"""

import numpy as np

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers
from .sums import TURN, phasor

#: Bins are taken in blocks of at most this many, which stay in the processor's cache.
BLOCK = 2048
#: The most radians for its power series. Wider blocks are quicker, but lose more digits.
WIDEST_ANGLE = 4.0


@vectorized
def _fill_basis(basis: Floats, centred: int, count: int, rising: Floats, falling: Floats) -> None:
    """The polynomials at `count` successive bins, of which the first has N - 2k = `centred`."""
    basis[0, :count] = 1.0
    for n in range(len(rising)):
        new = basis[n + 1]
        old = basis[n]
        older = basis[max(n - 1, 0)]
        for k in range(count):
            new[k] = rising[n] * (centred - 2.0 * k) * old[k] - falling[n] * older[k]


@vectorized
def _weighted_sum(real: Floats, imag: Floats, left: Floats, right: Floats, count: int) -> complex:
    real_sum = imag_sum = 0.0
    for k in range(count):
        real_sum += real[k] * left[k] * right[k]
        imag_sum += imag[k] * left[k] * right[k]
    return complex(real_sum, imag_sum)


@vectorized
def time_moments(
    data: Complexes,
    whitening: Floats,
    carrier: Complexes,
    frequencies: Floats,
    times: Floats,
    edges: Integers,
    rising: Floats,
    falling: Floats,
) -> Complexes:
    """sum(conj(data) whitening carrier exp(-2j pi f t) P_n), as (bands, order + 1, times).

    Across a short block of bins, the exponential is a short power series in f t. Summing each
    power once makes the cost bins plus blocks times times, in place of bins times times.
    """
    size = rising.shape[1] + 1
    width = (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    centre = (times[0] + times[-1]) / 2
    span = times[-1] - times[0]
    block = int(max(min(BLOCK, 4 * WIDEST_ANGLE / (TURN * width * span)), 1)) if span > 0 else BLOCK
    reach = TURN * width * span * (block - 1) / 4
    terms = 0
    remainder = 1.0
    while remainder > 1e-13:
        terms += 1
        remainder *= reach / terms
    in_frequency = np.ones((terms, block))
    in_time = np.ones((terms, len(times)))
    for term in range(1, terms):
        for k in range(block):
            in_frequency[term, k] = in_frequency[term - 1, k] * (k - (block - 1) / 2) / block
        for row in range(len(times)):
            angle = TURN * width * block * (times[row] - centre)
            in_time[term, row] = in_time[term - 1, row] * angle / term

    moments = np.zeros((len(edges) - 1, size, len(times)), dtype=np.complex128)
    basis = np.empty((size, block))
    real = np.empty(block)
    imag = np.empty(block)
    real_rows = np.empty(len(times))
    imag_rows = np.empty(len(times))
    turns = np.empty(len(times), dtype=np.complex128)
    for band in range(len(edges) - 1):
        low = edges[band]
        high = edges[band + 1]
        end = high + 1 if band == len(edges) - 2 else high
        for start in range(low, end, block):
            count = min(block, end - start)
            here = slice(start, start + block)
            _fill_basis(basis, high + low - 2 * start, count, rising[band], falling[band])
            d = data[here]
            w = whitening[here]
            c = carrier[here]
            f = frequencies[here]
            for k in range(count):
                fast = d[k].conjugate() * c[k] * phasor(f[k] * centre)
                real[k] = fast.real * w[k]
                imag[k] = fast.imag * w[k]
            middle = frequencies[start] + width * (block - 1) / 2
            for row in range(len(times)):
                turns[row] = phasor(middle * (times[row] - centre))
            for n in range(size):
                real_rows[:] = 0.0
                imag_rows[:] = 0.0
                rotation = 1 + 0j
                for term in range(terms):
                    value = rotation * _weighted_sum(
                        real, imag, basis[n], in_frequency[term], count
                    )
                    rotation *= -1j
                    for row in range(len(times)):
                        real_rows[row] += value.real * in_time[term, row]
                        imag_rows[row] += value.imag * in_time[term, row]
                for row in range(len(times)):
                    moments[band, n, row] += complex(real_rows[row], imag_rows[row]) * turns[row]
    return moments


@vectorized
def pair_moments(
    cuts: Integers,
    whitening: tuple[Floats, ...],
    carriers: tuple[Complexes, ...],
    centred: tuple[Integers, ...],
    rising: tuple[Floats, ...],
    falling: tuple[Floats, ...],
) -> Complexes:
    """sum(conj(first whitened carrier) second P_n P_m), as (segments, order + 1, order + 1).

    Segments lie between `cuts`, each within one band of either harmonic. `centred` is N - 2k at a
    segment's first bin, and `rising` and `falling` are its bands' recursion coefficients.
    """
    size = rising[0].shape[1] + 1
    moments = np.zeros((len(cuts) - 1, size, size), dtype=np.complex128)
    bases = np.empty((2, size, BLOCK))
    real = np.empty(BLOCK)
    imag = np.empty(BLOCK)
    for segment in range(len(cuts) - 1):
        low = cuts[segment]
        end = cuts[segment + 1] + (segment == len(cuts) - 2)
        for start in range(low, end, BLOCK):
            count = min(BLOCK, end - start)
            here = slice(start, start + BLOCK)
            for side in range(2):
                position = centred[side][segment] - 2 * (start - low)
                up = rising[side][segment]
                down = falling[side][segment]
                _fill_basis(bases[side], position, count, up, down)
            left = carriers[0][here]
            right = carriers[1][here]
            left_scale = whitening[0][here]
            right_scale = whitening[1][here]
            for k in range(count):
                fast = left[k].conjugate() * right[k]
                scale = left_scale[k] * right_scale[k]
                real[k] = fast.real * scale
                imag[k] = fast.imag * scale
            for n in range(size):
                for m in range(size):
                    moments[segment, n, m] += _weighted_sum(
                        real, imag, bases[0, n], bases[1, m], count
                    )
    return moments


@vectorized
def add_polynomials(
    strain: Complexes,
    carrier: Complexes,
    coefficients: Complexes,
    edges: Integers,
    rising: Floats,
    falling: Floats,
) -> None:
    """Add the carrier, times the (bands, order + 1) Legendre series, to the (bins,) strain."""
    basis = np.empty((coefficients.shape[1], BLOCK))
    for band in range(len(edges) - 1):
        low = edges[band]
        high = edges[band + 1]
        end = high + 1 if band == len(edges) - 2 else high
        for start in range(low, end, BLOCK):
            count = min(BLOCK, end - start)
            _fill_basis(basis, high + low - 2 * start, count, rising[band], falling[band])
            part = strain[start:]
            own = carrier[start:]
            for n, coefficient in enumerate(coefficients[band]):
                for k in range(count):
                    part[k] += coefficient * own[k] * basis[n, k]
