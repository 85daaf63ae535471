"""All that depends on the data and the PSD, summed once into weights on the nodes of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._support.types import Complexes, Floats, Integers
from . import sums
from .frequency_grid import FrequencyGrid
from .legendre import Bands, pair_moments, recursion_coefficients, time_moments
from .spacing import band_of, pilot_bins


class HarmonicDrift(NamedTuple):
    """Factors for noise that drifts, since each harmonic passes a frequency at its own time.

    template, data: (harmonics, detectors, bins), on a harmonic and on the strain that it meets.
    """

    template: Floats
    data: Complexes


@dataclass(frozen=True)
class WhitenedData:
    """The data over the analysed band, scaled so that an inner product is a plain sum.

    frequencies: (bins,), evenly spaced.
    strain: (detectors, bins), whitened.
    whitening: (detectors, bins), sqrt(4 / (duration PSD)), and zero outside a detector's band.
    """

    frequencies: Floats
    strain: Complexes
    whitening: Floats
    drift: HarmonicDrift | None = None

    @property
    def origin(self) -> int:
        """The number of the first bin, among all bins from zero frequency."""
        return band_of(self.frequencies).start

    def pilot(self, count: int) -> Integers:
        """Choose at most `count` bins, evenly spaced in log frequency, both ends among them."""
        first, second = self.frequencies[:2]
        return pilot_bins(len(self.frequencies), first / (second - first), count)

    def pilot_weights(self, bins: Integers) -> Floats:
        """(detectors, bins): the whitening for a norm that is summed over only these bins."""
        return self.whitening[:, bins] * np.sqrt(np.gradient(bins))

    def scale(self, harmonic: int, detector: int) -> Floats:
        """What whitens this harmonic of a template."""
        whitening = self.whitening[detector]
        return whitening * self.drift.template[harmonic, detector] if self.drift else whitening

    def strain_for(self, harmonic: int, detector: int) -> Complexes:
        """What this harmonic of a whitened template is multiplied by."""
        strain = self.strain[detector]
        return strain * self.drift.data[harmonic, detector] if self.drift else strain


@dataclass(frozen=True)
class SummaryData:
    """The weights of the sums in `sums`, for one frequency grid.

    d_h_weights: (detectors, time rows, nodes), for (d|h) at each tabulated time shift.
    pairs: (2, pairs), the nodes i <= j whose polynomials overlap.
    h_h_weights: (detectors, pairs), for (h|h), with the entries off the diagonal doubled.
    """

    grid: FrequencyGrid
    d_h_weights: Complexes
    pairs: Integers
    h_h_weights: Complexes

    def series(self, terms: Complexes, rows: Integers, count: int) -> tuple[Complexes, Floats]:
        return sums.series(terms, rows, count, self.d_h_weights, self.pairs, self.h_h_weights)

    def row_weights(self, rows: Integers) -> Complexes:
        """(detectors, nodes), each detector's own row of the table."""
        return self.d_h_weights[np.arange(len(rows)), rows]

    def inner_products(self, terms: Complexes) -> Floats:
        """The matrix of (a|b) among (waveforms, detectors, nodes) slow terms of the same rows."""
        left = (terms[..., self.pairs[0]].conj() * self.h_h_weights).reshape(len(terms), -1)
        half = (left @ terms[..., self.pairs[1]].reshape(len(terms), -1).T).real
        return (half + half.T) / 2


def _fit_matrix(bands: Bands, nodes: int) -> csr_array:
    """(nodes, bands times (order + 1)): each node's part in each band's Legendre coefficients."""
    count, size, _ = bands.fit.shape
    coefficients = np.arange(count * size).reshape(count, size, 1)
    rows, columns = np.broadcast_arrays(bands.members[:, np.newaxis], coefficients)
    return csr_array((bands.fit.ravel(), (rows.ravel(), columns.ravel())), (nodes, count * size))


def time_weights(
    grid: FrequencyGrid,
    data: WhitenedData,
    shifts: Floats,
    detectors: Sequence[int] | None = None,
    factor: Floats | None = None,
) -> Complexes:
    """(detectors, len(shifts), nodes) weights of (d|h), at those shifts from the reference.

    Any `factor`, (bins,), multiplies the data.
    """
    carriers = grid.carriers
    detectors = detectors or range(len(carriers.arrival))
    d_h_weights = np.zeros((len(detectors), len(shifts), grid.size), dtype=complex)
    for harmonic, bands in enumerate(grid.bands):
        recursion = recursion_coefficients(np.diff(bands.edges), bands.order)
        nodes = slice(*grid.offsets[harmonic : harmonic + 2])
        fit = _fit_matrix(bands, nodes.stop - nodes.start)
        for own, detector in zip(d_h_weights, detectors, strict=True):
            scale = data.scale(harmonic, detector)
            moments = time_moments(
                data.strain_for(harmonic, detector),
                scale if factor is None else scale * factor,
                carriers.strain[harmonic],
                data.frequencies,
                carriers.arrival[detector] + shifts,
                bands.edges,
                *recursion,
            )
            own[:, nodes] = (fit @ moments.reshape(-1, len(shifts))).T
    return d_h_weights


def _h_h_block(
    grid: FrequencyGrid, data: WhitenedData, harmonics: tuple[int, int]
) -> tuple[Integers, Integers, Complexes]:
    """Node indices i and j, (entries,), and their weights, (detectors, entries), unsummed."""
    both = [grid.bands[harmonic] for harmonic in harmonics]
    cuts = np.union1d(both[0].edges, both[1].edges)
    centred = []
    rising = []
    falling = []
    fits = []
    nodes = []
    for harmonic, bands in zip(harmonics, both, strict=True):
        band = np.searchsorted(bands.edges, cuts[:-1], side="right") - 1
        low = bands.edges[band]
        high = bands.edges[band + 1]
        up, down = recursion_coefficients(high - low, bands.order)
        centred.append(low + high - 2 * cuts[:-1])
        rising.append(up)
        falling.append(down)
        fits.append(bands.fit[band])
        nodes.append(bands.members[band] + grid.offsets[harmonic])
    carriers = tuple(grid.carriers.strain[harmonic] for harmonic in harmonics)
    arguments = carriers, tuple(centred), tuple(rising), tuple(falling)
    scales = (tuple(data.scale(each, d) for each in harmonics) for d in range(len(data.strain)))
    moments = np.array([pair_moments(cuts, pair, *arguments) for pair in scales])
    weights = fits[0].transpose(0, 2, 1) @ moments @ fits[1]
    left, right = np.broadcast_arrays(nodes[0][:, :, np.newaxis], nodes[1][:, np.newaxis])
    upper = left <= right
    return left[upper], right[upper], (weights * np.where(left < right, 2, 1))[:, upper]


def h_h_weights_of(grid: FrequencyGrid, data: WhitenedData) -> tuple[Integers, Complexes]:
    """The weights of (h|h), with the cross terms between harmonics."""
    couples = combinations_with_replacement(range(len(grid.bands)), 2)
    blocks = [_h_h_block(grid, data, couple) for couple in couples]
    left, right, weights = (np.concatenate(part, axis=-1) for part in zip(*blocks, strict=True))
    keys, pair = np.unique(left * grid.size + right, return_inverse=True)
    h_h_weights = np.zeros((len(weights), len(keys)), dtype=complex)
    for row, own in zip(h_h_weights, weights, strict=True):
        np.add.at(row, pair, own)
    return np.array(np.divmod(keys, grid.size)), h_h_weights


def make_summary_data(grid: FrequencyGrid, data: WhitenedData) -> SummaryData:
    return SummaryData(
        grid, time_weights(grid, data, grid.rows.shifts), *h_h_weights_of(grid, data)
    )
