"""Legendre expansions over bands of bins: equations (5) to (8), (10) and (11) of the paper.

The slow terms are fitted at a band's nodes. The coefficients of the fast terms are the only sums
that run over every frequency bin. Their normalization, the alpha of equation (8), is left out
because equation (9) multiplies by it again.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers
from .spacing import snapped
from .sums import TURN, phasor

#: Bins are taken in blocks of at most this many, which stay in the processor's cache.
BLOCK = 2048
#: The most radians for its power series. Wider blocks are quicker, but lose more digits.
WIDEST_ANGLE = 4.0


def recursion_coefficients(last_bin: ArrayLike, order: int) -> tuple[Floats, Floats]:
    """The (..., order) coefficients in ``P[n+1] = a[n] (N - 2k) P[n] - b[n] P[n-1]``.

    N + 1 bins carry no polynomial above order N, so both are zero from there on.
    """
    last = np.asarray(last_bin, dtype=float)[..., np.newaxis]
    n = np.arange(order)
    scale = np.where(n < last, 1 / ((n + 1) * np.maximum(last - n, 1)), 0.0)
    return (2 * n + 1) * scale, n * (last + n + 1) * scale


def discrete_legendre(bins: ArrayLike, last_bin: ArrayLike, order: int) -> Floats:
    """P_0..P_order at `bins`, on a new last axis. `bins` need not be whole, nor inside 0..N."""
    rising, falling = recursion_coefficients(last_bin, order)
    centred = np.asarray(last_bin) - 2.0 * np.asarray(bins)
    values = [np.zeros_like(centred), np.ones_like(centred)]
    for n in range(order):
        values.append(rising[..., n] * centred * values[-1] - falling[..., n] * values[-2])
    return np.stack(values[1:], axis=-1)


@dataclass(frozen=True)
class Bands:
    """Neighbouring bands share the node on their edge. That bin is summed in the upper band.

    edges: (bands + 1,) bin numbers.
    nodes: (nodes,) bin numbers, ascending.
    members: (bands, samples) each band's samples, as indices of `nodes`.
    fit: (bands, order + 1, samples) takes the samples to the Legendre coefficients.
    """

    edges: Integers
    nodes: Integers
    members: Integers
    fit: Floats

    @property
    def order(self) -> int:
        return self.fit.shape[1] - 1


def make_bands(edges: Integers, order: int, samples: int, origin: int | None = None) -> Bands:
    """Evenly sampled bands. A band with fewer bins than `samples` repeats some of them.

    With an `origin`, the inner edges and all the nodes are `snapped`.
    """
    if origin is not None:
        # A sliver at the end would have no round numbers.
        if len(edges) > 3 and 4 * (edges[-1] - edges[-2]) < edges[-2] - edges[-3]:
            edges = np.delete(edges, -2)
        edges = np.r_[edges[0], snapped(edges, origin)[1:-1], edges[-1]]
    lengths = np.diff(edges)[:, np.newaxis]
    bins = edges[:-1, np.newaxis] + np.rint(lengths * np.linspace(0, 1, samples)).astype(np.int64)
    nodes, members = np.unique(bins, return_inverse=True)
    members = members.reshape(bins.shape)
    if origin is not None:
        nodes = np.where(np.isin(nodes, edges[1:-1]), nodes, snapped(nodes, origin))
    offsets = nodes[members] - edges[:-1, np.newaxis]
    kinds, kind = np.unique(np.c_[lengths, offsets], axis=0, return_inverse=True)
    # By SVD: the plain inverse for order + 1 samples, and least squares for more.
    fit = np.linalg.pinv(discrete_legendre(kinds[:, 1:], kinds[:, :1], order))
    return Bands(edges, nodes, members, fit[kind.ravel()].astype(float))


def error_stencils(bands: Bands, cumulative_power: Floats) -> tuple[Integers, Floats, Floats]:
    """Estimate the fit's error from the nodes alone.

    How far a band's polynomial misses the next node outside it measures the first Legendre
    coefficient left out. With `cumulative_power` (detectors, bins + 1), the running sum of the
    squared whitened carrier, the squared norm of the strain's error is about
    ``sum(power * abs(sum(values * z[nodes], axis=-1)) ** 2)``.

    Returns `nodes` and `values`, (2 bands, samples + 1), and `power`, (detectors, 2 bands).
    Stencils 2b and 2b + 1 look below and above band b.
    """
    low = bands.edges[:-1, np.newaxis]
    length = np.diff(bands.edges)[:, np.newaxis]
    sampled = discrete_legendre(bands.nodes[bands.members] - low, length, bands.order + 1)

    def fit_and_miss(bins: Floats | Integers) -> tuple[Floats, Floats]:
        basis = discrete_legendre(bins - low, length, bands.order + 1)
        cardinal = basis[..., :-1] @ bands.fit
        return cardinal, basis[..., -1] - np.einsum("bks,bs->bk", cardinal, sampled[..., -1])

    outside = np.column_stack([bands.members[:, 0] - 1, bands.members[:, -1] + 1])
    outside[0, 0], outside[-1, 1] = outside[0, 1], outside[-1, 0]
    outside = outside.clip(0, len(bands.nodes) - 1)
    cardinal, miss = fit_and_miss(bands.nodes[outside])
    values = np.concatenate([-cardinal, np.ones((*miss.shape, 1))], axis=-1)
    values *= np.divide(1, miss, out=np.zeros_like(miss), where=abs(miss) > 1e-9)[..., np.newaxis]
    members = np.repeat(bands.members[:, np.newaxis], 2, axis=1)
    nodes = np.concatenate([members, outside[..., np.newaxis]], axis=-1)

    cuts = low + np.rint(length * np.linspace(0, 1, 4 * bands.order + 5)).astype(np.int64)
    _, shape = fit_and_miss((cuts[:, :-1] + cuts[:, 1:] - 1) / 2)
    power = np.sum(np.diff(cumulative_power[:, cuts]) * shape**2, axis=-1)
    width = nodes.shape[-1]
    return nodes.reshape(-1, width), values.reshape(-1, width), np.repeat(power / 2, 2, axis=1)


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
