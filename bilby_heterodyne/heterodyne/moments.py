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


@vectorized
def _fill_basis(basis: Floats, centred: int, count: int, rising: Floats, falling: Floats) -> None:
    """The polynomials at `count` successive bins, of which the first has N - 2k = `centred`."""
    basis[0, :count] = 1.0
    for n in range(len(rising)):
        new, old, older = basis[n + 1], basis[n], basis[max(n - 1, 0)]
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
    size, width = rising.shape[1] + 1, (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    centre, span = (times[0] + times[-1]) / 2, times[-1] - times[0]
    block = int(max(min(BLOCK, 4 / (TURN * width * span)), 1)) if span > 0 else BLOCK
    reach, terms, remainder = TURN * width * span * (block - 1) / 4, 0, 1.0
    while remainder > 1e-13:
        terms += 1
        remainder *= reach / terms
    in_frequency, in_time = np.ones((terms, block)), np.ones((terms, len(times)))
    for term in range(1, terms):
        for k in range(block):
            in_frequency[term, k] = in_frequency[term - 1, k] * (k - (block - 1) / 2) / block
        for row in range(len(times)):
            angle = TURN * width * block * (times[row] - centre)
            in_time[term, row] = in_time[term - 1, row] * angle / term

    moments = np.zeros((len(edges) - 1, size, len(times)), dtype=np.complex128)
    basis, real, imag = np.empty((size, block)), np.empty(block), np.empty(block)
    real_rows, imag_rows = np.empty(len(times)), np.empty(len(times))
    turns = np.empty(len(times), dtype=np.complex128)
    for band in range(len(edges) - 1):
        low, high = edges[band], edges[band + 1]
        end = high + 1 if band == len(edges) - 2 else high
        for start in range(low, end, block):
            count, here = min(block, end - start), slice(start, start + block)
            _fill_basis(basis, high + low - 2 * start, count, rising[band], falling[band])
            d, w, c, f = data[here], whitening[here], carrier[here], frequencies[here]
            for k in range(count):
                fast = d[k].conjugate() * c[k] * phasor(f[k] * centre)
                real[k], imag[k] = fast.real * w[k], fast.imag * w[k]
            middle = frequencies[start] + width * (block - 1) / 2
            for row in range(len(times)):
                turns[row] = phasor(middle * (times[row] - centre))
            for n in range(size):
                real_rows[:], imag_rows[:], rotation = 0.0, 0.0, 1 + 0j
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
    bases, real, imag = np.empty((2, size, BLOCK)), np.empty(BLOCK), np.empty(BLOCK)
    for segment in range(len(cuts) - 1):
        low, end = cuts[segment], cuts[segment + 1] + (segment == len(cuts) - 2)
        for start in range(low, end, BLOCK):
            count, here = min(BLOCK, end - start), slice(start, start + BLOCK)
            for side in range(2):
                position = centred[side][segment] - 2 * (start - low)
                up, down = rising[side][segment], falling[side][segment]
                _fill_basis(bases[side], position, count, up, down)
            left, right = carriers[0][here], carriers[1][here]
            left_scale, right_scale = whitening[0][here], whitening[1][here]
            for k in range(count):
                fast, scale = left[k].conjugate() * right[k], left_scale[k] * right_scale[k]
                real[k], imag[k] = fast.real * scale, fast.imag * scale
            for n in range(size):
                for m in range(size):
                    moments[segment, n, m] += _weighted_sum(
                        real, imag, bases[0, n], bases[1, m], count
                    )
    return moments
