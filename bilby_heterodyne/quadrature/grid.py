"""A layout with its stored coefficients: everything that a call needs of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ..aliases import Complexes, Floats, Integers, Signal
from . import sums
from .layout import Layout
from .legendre import recursion_coefficients
from .moments import pair_moments, time_moments


@dataclass(frozen=True)
class WhitenedData:
    """The data over the analysed band, scaled so that an inner product is a plain sum.

    frequencies: (bins,), evenly spaced.
    strain: (detectors, bins), whitened.
    whitening: (detectors, bins), sqrt(4 / (duration PSD)), and zero outside a detector's band.
    drift: (harmonics, detectors, bins), a further factor on each harmonic where the noise is not
        stationary, since each passes through a frequency at its own time. Otherwise empty.
    """

    frequencies: Floats
    strain: Complexes
    whitening: Floats
    drift: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def scale(self, harmonic: int, detector: int) -> Floats:
        """What whitens this harmonic of a template."""
        whitening = self.whitening[detector]
        return whitening * self.drift[harmonic, detector] if len(self.drift) else whitening


@dataclass(frozen=True)
class Grid:
    """The weights of the sums in `sums`.

    table: (detectors, time rows, nodes).
    pairs: (2, pairs), the nodes i <= j whose polynomials overlap.
    gram: (detectors, pairs), with the entries off the diagonal doubled.
    """

    layout: Layout
    table: Complexes
    pairs: Integers
    gram: Complexes

    @cached_property
    def arrays(self) -> tuple:
        """The arguments of `sums.totals` after the signal."""
        layout = self.layout
        return (*layout.demodulation, self.table, self.pairs, self.gram, *layout.stencils)

    def totals(self, signal: Signal) -> sums.Totals:
        return sums.totals(*signal, *self.arrays)

    def series(self, terms: Complexes, rows: Integers, count: int) -> tuple[Complexes, Floats]:
        return sums.series(terms, rows, count, self.table, self.pairs, self.gram)

    def row_weights(self, rows: Integers) -> Complexes:
        """(detectors, nodes), each detector's own row of the table."""
        return self.table[np.arange(len(rows)), rows]

    def inner_products(self, terms: Complexes) -> Floats:
        """The matrix of (a|b) among (waveforms, detectors, nodes) slow terms of the same rows."""
        left = (terms[..., self.pairs[0]].conj() * self.gram).reshape(len(terms), -1)
        half = (left @ terms[..., self.pairs[1]].reshape(len(terms), -1).T).real
        return (half + half.T) / 2


def time_table(
    layout: Layout, data: WhitenedData, shifts: Floats, detectors: Sequence[int] | None = None
) -> Complexes:
    """(detectors, len(shifts), nodes) weights of (d|h), at those shifts from the reference."""
    carriers = layout.carriers
    detectors = detectors or range(len(carriers.arrival))
    table = np.zeros((len(detectors), len(shifts), layout.size), dtype=complex)
    for harmonic, bands in enumerate(layout.bands):
        recursion = recursion_coefficients(np.diff(bands.edges), bands.order)
        members = bands.members + layout.offsets[harmonic]
        for own, detector in zip(table, detectors, strict=True):
            moments = time_moments(
                data.strain[detector], data.scale(harmonic, detector), carriers.strain[harmonic],
                data.frequencies, carriers.arrival[detector] + shifts, bands.edges, *recursion,
            )  # fmt: skip
            for sample in range(members.shape[1]):
                weights = np.einsum("bn,bnr->rb", bands.fit[..., sample], moments)
                _add_columns(own, members[:, sample], weights)
    return table


def _add_columns(table: Complexes, columns: Integers, values: Complexes) -> None:
    """Like ``table[:, columns] += values``, where the ascending `columns` may repeat."""
    unique, first = np.unique(columns, return_index=True)
    table[:, unique] += np.add.reduceat(values, first, axis=1)


def _gram_block(
    layout: Layout, data: WhitenedData, harmonics: tuple[int, int]
) -> tuple[Integers, Integers, Complexes]:
    """Node indices i and j, (entries,), and their weights, (detectors, entries), unsummed."""
    both = [layout.bands[harmonic] for harmonic in harmonics]
    cuts = np.union1d(both[0].edges, both[1].edges)
    centred, rising, falling, fits, nodes = [], [], [], [], []
    for harmonic, bands in zip(harmonics, both, strict=True):
        band = np.searchsorted(bands.edges, cuts[:-1], side="right") - 1
        low, high = bands.edges[band], bands.edges[band + 1]
        up, down = recursion_coefficients(high - low, bands.order)
        centred.append(low + high - 2 * cuts[:-1])
        rising.append(up)
        falling.append(down)
        fits.append(bands.fit[band])
        nodes.append(bands.members[band] + layout.offsets[harmonic])
    carriers = tuple(layout.carriers.strain[harmonic] for harmonic in harmonics)
    arguments = carriers, tuple(centred), tuple(rising), tuple(falling)
    scales = (tuple(data.scale(each, d) for each in harmonics) for d in range(len(data.strain)))
    moments = np.array([pair_moments(cuts, pair, *arguments) for pair in scales])
    weights = fits[0].transpose(0, 2, 1) @ moments @ fits[1]
    left, right = np.broadcast_arrays(nodes[0][:, :, np.newaxis], nodes[1][:, np.newaxis])
    upper = left <= right
    return left[upper], right[upper], (weights * np.where(left < right, 2, 1))[:, upper]


def gram_matrix(layout: Layout, data: WhitenedData) -> tuple[Integers, Complexes]:
    """The weights of (h|h), with the cross terms between harmonics."""
    couples = combinations_with_replacement(range(len(layout.bands)), 2)
    blocks = [_gram_block(layout, data, couple) for couple in couples]
    left, right, weights = (np.concatenate(part, axis=-1) for part in zip(*blocks, strict=True))
    keys, pair = np.unique(left * layout.size + right, return_inverse=True)
    gram = np.zeros((len(weights), len(keys)), dtype=complex)
    for row, own in zip(gram, weights, strict=True):
        np.add.at(row, pair, own)
    return np.array(np.divmod(keys, layout.size)), gram


def make_grid(layout: Layout, data: WhitenedData) -> Grid:
    return Grid(layout, time_table(layout, data, layout.rows.shifts), *gram_matrix(layout, data))
