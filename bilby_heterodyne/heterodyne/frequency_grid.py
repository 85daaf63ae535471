"""Where a grid's nodes lie, how it is refined, and what turns a waveform there into slow terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.types import Complexes, Floats, Integers, Signal
from . import sums
from .legendre import Bands, add_polynomials, error_stencils, make_bands, recursion_coefficients
from .spacing import split_bands

#: Each round splits the bands that hold this share of the remaining error.
SHARE = 0.75


@dataclass(frozen=True)
class Carriers:
    """The reference waveform, one carrier a harmonic, with the dominant harmonic first.

    frequencies: (bins,), evenly spaced.
    strain: (harmonics, bins), nowhere zero, without the detectors' time shifts.
    cumulative_power: (harmonics, detectors, bins + 1), running sums of the whitened |strain|^2.
    arrival: (detectors,), the reference's arrival times after the start of the data.
    """

    frequencies: Floats
    strain: Complexes
    cumulative_power: Floats
    arrival: Floats


@dataclass(frozen=True)
class TimeRows:
    """The tabulated shifts from the reference's arrival times: `step` times `first`..`last`."""

    step: float
    first: int
    last: int

    @property
    def shifts(self) -> Floats:
        return self.step * np.arange(self.first, self.last + 1)

    def __len__(self) -> int:
        return self.last - self.first + 1


@dataclass(frozen=True)
class FrequencyGrid:
    """Bands for each harmonic. Arrays over nodes run through the harmonics one after another.

    origin: see `make_bands`.
    """

    carriers: Carriers
    bands: tuple[Bands, ...]
    rows: TimeRows
    origin: int | None = None

    @property
    def edges(self) -> list[Integers]:
        return [bands.edges for bands in self.bands]

    @cached_property
    def offsets(self) -> Integers:
        """(harmonics + 1,), where each harmonic's nodes start."""
        return np.cumsum([0] + [len(bands.nodes) for bands in self.bands])

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def harmonic_frequencies(self) -> tuple[Floats, ...]:
        return tuple(self.carriers.frequencies[bands.nodes] for bands in self.bands)

    @cached_property
    def frequencies(self) -> Floats:
        return np.concatenate(self.harmonic_frequencies)

    @cached_property
    def inverse_carrier(self) -> Complexes:
        pairs = zip(self.carriers.strain, self.bands, strict=True)
        return 1 / np.concatenate([strain[bands.nodes] for strain, bands in pairs])

    @cached_property
    def node_power(self) -> Floats:
        """(detectors, nodes), the carrier's squared SNR in the bins nearest to each node."""
        parts = []
        for cumulative, bands in zip(self.carriers.cumulative_power, self.bands, strict=True):
            cuts = np.r_[0, (bands.nodes[:-1] + bands.nodes[1:] + 1) // 2, bands.edges[-1] + 1]
            parts.append(np.diff(cumulative[:, cuts]))
        return np.ascontiguousarray(np.concatenate(parts, axis=1))

    @cached_property
    def demodulation(self) -> tuple:
        """The arguments of `sums.slow_terms` that belong to the grid."""
        frequencies = self.harmonic_frequencies[0]
        power = self.node_power[:, : len(frequencies)].sum(axis=0)
        lever = frequencies - np.average(frequencies, weights=power)
        delay_weights = -power * lever / (2 * np.pi * max(power @ lever**2, np.finfo(float).tiny))
        # Each phase step is predicted from a stretch below it that is at least as wide.
        lookback = np.searchsorted(frequencies, frequencies[:-1] - np.diff(frequencies), "right")
        return (
            self.frequencies,
            self.inverse_carrier,
            delay_weights,
            np.maximum(lookback - 1, 0),
            self.carriers.arrival,
            self.rows.step,
            self.rows.first,
            self.rows.last,
        )

    @cached_property
    def stencils(self) -> tuple[Integers, Floats, Floats, Floats]:
        """The arguments of `sums.error_norm`: `bands.error_stencils`, joined over the harmonics."""
        nodes, values, power = zip(
            *map(error_stencils, self.bands, self.carriers.cumulative_power), strict=True
        )
        return (
            np.concatenate([each + at for each, at in zip(nodes, self.offsets[:-1], strict=True)]),
            np.concatenate(values),
            np.ascontiguousarray(np.concatenate(power, axis=1)),
            self.node_power,
        )

    def slow_terms(self, signal: Signal, count: int = 1) -> tuple[Complexes, Integers, bool]:
        """Divide a signal by the carriers, as `sums.slow_terms` does."""
        return sums.slow_terms(*signal, count, *self.demodulation)

    def slow_terms_at(self, signal: Signal, rows: Integers | None = None) -> Complexes:
        """Slow terms for given table rows, so that two waveforms can be subtracted.

        Without `rows`, all of the time shift from the reference stays in the slow terms.
        """
        strain, arrival = signal
        shift = arrival - self.carriers.arrival
        if rows is not None:
            shift = shift - self.rows.step * (rows + self.rows.first)
        return sums.shifted(strain * self.inverse_carrier, shift, self.frequencies)

    def in_every_bin(self, slow_terms: Complexes, rows: Integers) -> Complexes:
        """The (detectors, bins) strain that has these slow terms at these rows of the table."""
        carriers = self.carriers
        strain = np.zeros((len(rows), len(carriers.frequencies)), dtype=complex)
        harmonics = np.split(slow_terms, self.offsets[1:-1], axis=1)
        for bands, carrier, terms in zip(self.bands, carriers.strain, harmonics, strict=True):
            recursion = recursion_coefficients(np.diff(bands.edges), bands.order)
            for row, own in zip(strain, terms, strict=True):
                coefficients = np.einsum("bns,bs->bn", bands.fit, own[bands.members], order="C")
                add_polynomials(row, carrier, coefficients, bands.edges, *recursion)
        arrival = carriers.arrival + self.rows.shifts[rows]
        return sums.shifted(strain, arrival, carriers.frequencies)

    def band_errors(self, slow_terms: Complexes) -> Floats:
        """(probes, bands) squared norms of the error, from (probes, detectors, nodes)."""
        nodes, values, power, _ = self.stencils
        omitted = np.einsum("pdsk,sk->pds", slow_terms[..., nodes], values)
        errors = np.einsum("pds,ds->ps", abs(omitted) ** 2, power)
        return errors[:, ::2] + errors[:, 1::2]

    def with_edges(self, edges: list[Integers]) -> "FrequencyGrid":
        first = self.bands[0]
        samples = first.members.shape[1]
        return make_grid(self.carriers, edges, self.rows, first.order, samples, self.origin)

    def halved(self) -> "FrequencyGrid":
        """The grid with every band cut in two."""
        return self.with_edges([split_bands(each) for each in self.edges])


def make_grid(
    carriers: Carriers,
    edges: list[Integers],
    rows: TimeRows,
    order: int,
    samples: int,
    origin: int | None = None,
) -> FrequencyGrid:
    bands = tuple(make_bands(each, order, samples, origin) for each in edges)
    return FrequencyGrid(carriers, bands, rows, origin)


def refine(
    grid: FrequencyGrid,
    excess: Callable[[FrequencyGrid, Integers], Floats],
    probes: int,
    max_nodes: int,
    coverage: float = 1.0,
) -> FrequencyGrid:
    """Refine until the share `coverage` of the probes is resolved, or `max_nodes` is reached.

    `excess` gives (rows, bands) squared errors for some rows of the probes, each in units of what
    its probe is allowed. A probe that has once been resolved is not tried again.
    """
    rows = np.arange(probes)
    spared = probes - int(np.ceil(coverage * probes))
    while (room := (max_nodes - grid.size) // (grid.bands[0].members.shape[1] - 1)) > 0:
        errors = excess(grid, rows)
        total = errors.sum(axis=1)
        failing = np.argsort(total)[: max(len(rows) - spared, 0)]
        failing = failing[total[failing] > 1]
        if not len(failing):
            break
        rows = rows[total > 1]
        score = (errors[failing] / total[failing, np.newaxis]).sum(axis=0)
        worst = np.argsort(-score, kind="stable")
        count = np.searchsorted(np.cumsum(score[worst]), SHARE * score.sum()) + 1
        chosen = np.zeros(len(score), dtype=bool)
        chosen[worst[: min(int(count), room)]] = True
        by_harmonic = np.split(chosen, np.cumsum([len(each) - 1 for each in grid.edges])[:-1])
        edges = list(map(split_bands, grid.edges, by_harmonic))
        if sum(map(len, edges)) == sum(map(len, grid.edges)):
            break
        grid = grid.with_edges(edges)
    return grid
