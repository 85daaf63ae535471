"""Making frequency grids and carriers from the data and the waveform model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._support.types import (
    DOMAIN_ERRORS,
    Complexes,
    Floats,
    Integers,
    Parameters,
    Point,
    Signal,
    View,
)
from ..detectors.routes import FullRoute, Route, SparseRoute, needs_even_grids
from ..heterodyne.carriers import make_carriers, polar_form, smooth_carrier
from ..heterodyne.frequency_grid import Carriers, FrequencyGrid, TimeRows, make_grid, refine
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import shifted, with_aliasing
from ..marginalization.marginalized import Curves, signal_with_curves
from ..parameters.space import Space
from ..waveforms.symmetries import Trial

SignalOfPoint: TypeAlias = Callable[[Parameters], Signal | None]

#: The most memory that one grid's table over time may take, in bytes.
TABLE_BYTES = 256e6
#: A table must have room for this many nodes, or else it covers less of the time prior.
FEWEST_NODES = 100
#: The reference is evaluated on this many bins at a time.
CHUNK = 1 << 17
#: Carriers have no precession and no beats, so they are interpolated from this many bins.
CARRIER_BINS = 2048


@dataclass(frozen=True)
class ExtrinsicKeys:
    """The parameters, if any, that only shift, turn or scale the signal."""

    time: str | None = None
    phase: str | None = None
    distance: str | None = None


@dataclass(frozen=True)
class GridBuilder:
    """What every step of set-up shares, with the ways to make a grid from it.

    step: seconds between tabulated time shifts.
    light_time: the most that an arrival time can differ from the time parameter, in seconds.
    effort: scales the number of waveforms that the search may use, for costly models.
    window: the GPS times to tabulate, where they are fewer than the time prior allows.
    """

    data: WhitenedData
    route: Route
    view: View
    curves: Curves | None
    extrinsic: ExtrinsicKeys
    step: float
    light_time: float
    effort: float = 1.0
    window: tuple[float, float] | None = None

    def scaled(self, count: int, least: int) -> int:
        return max(round(count * self.effort), least)

    def sampler(self, frequencies: Sequence[Floats]) -> SignalOfPoint:
        """The signal at these nodes, or None wherever the model fails."""
        signal_at = signal_with_curves(self.route, self.curves, frequencies)

        def sample(point: Parameters) -> Signal | None:
            try:
                signal = signal_at(point, self.view(point))
            except DOMAIN_ERRORS:
                return None
            return signal if signal is not None and np.isfinite(signal[0].sum()) else None

        return sample

    def trial(self, bins: Integers) -> Trial:
        """Gives a point's (detectors, bins) signal, scaled so that its norm is about the SNR."""
        frequencies = self.data.frequencies[bins]
        sample = self.sampler([frequencies] * len(self.route.harmonics))
        weights = self.data.pilot_weights(bins)

        def whitened(point: Parameters) -> Complexes | None:
            if (signal := sample(point)) is None:
                return None
            whole = signal[0].reshape(len(weights), -1, len(bins)).sum(axis=1)
            return shifted(whole * weights, signal[1], frequencies)

        return whitened

    def with_waveforms(self, points: Sequence[Point]) -> list[Point]:
        """The points at which the model has a waveform."""
        ends = [self.data.frequencies[self.data.pilot(4)]] * len(self.route.harmonics)
        return list(filter(self.sampler(ends), points))

    def _polar_form(self, point: Parameters, bins: Integers) -> tuple[Floats, Floats, Floats]:
        frequencies = self.data.frequencies
        view = self.view(point)

        def signal_at(nodes: list[Floats]) -> Signal:
            signal = self.route.carrier_at(nodes)(point, view) or self.route.at(nodes)(point, view)
            if signal is None:
                raise ValueError(
                    f"The source model gives no waveform at the reference, {dict(point)}"
                )
            return signal

        chunk = len(frequencies) if isinstance(self.route, FullRoute) else CHUNK
        return polar_form(signal_at, frequencies, bins, len(self.route.harmonics), chunk)

    def carriers(self, space: Space, point: Parameters) -> Carriers:
        bins = np.arange(len(self.data.frequencies) - 1)
        if isinstance(self.route, SparseRoute):
            bins = np.unique(self.data.pilot(CARRIER_BINS).clip(0, bins[-1]))
        amplitude, steps, arrival = self._polar_form(point, bins)
        if (faint := amplitude.max(axis=1) <= 1e-12 * amplitude.max()).any():
            # A symmetry of the reference hides a harmonic. A step off it gives the phase.
            beside = self._polar_form(space.point(space.beside(space.vector(point), 1e-5)), bins)
            amplitude[faint] = beside[0][faint]
            steps[faint] = beside[1][faint]
        strain = np.empty((len(amplitude), len(self.data.frequencies)), dtype=complex)
        for harmonic, row in enumerate(strain):
            row[:] = smooth_carrier(
                amplitude[harmonic], steps[harmonic], bins, self.data.frequencies
            )
        return make_carriers(strain, arrival, self.data)

    def time_window(self, space: Space, point: Parameters) -> tuple[float, float] | None:
        """The times to tabulate about this point, or None if the time is fixed."""
        if self.window or not (columns := space.indices([self.extrinsic.time])):
            return self.window
        time = point[space.keys[columns[0]]]
        width = space.width[columns[0]]
        low = space.low[columns[0]]
        high = space.high[columns[0]]
        earliest = low if np.isfinite(low) else time - width
        latest = high if np.isfinite(high) else time + width
        return earliest, latest

    def rows(self, space: Space, point: Parameters) -> TimeRows:
        """Rows for the whole time prior and any sky position, with room for the fitted delay."""
        low = high = 0.0
        if self.extrinsic.time and (window := self.time_window(space, point)):
            low, high = (each - point[self.extrinsic.time] for each in window)
        margin = 2 * self.light_time + min(max((high - low) / 4, 32 * self.step), 512 * self.step)
        first = int(np.floor((min(low, 0) - margin) / self.step))
        last = int(np.ceil((max(high, 0) + margin) / self.step))
        most = int(TABLE_BYTES / (16 * len(self.data.strain) * FEWEST_NODES))
        if last - first >= most:
            first = max(first, -most // 2)
            last = min(last, most // 2)
        return TimeRows(self.step, first, last)

    def affordable_nodes(self, rows: TimeRows) -> int:
        return int(TABLE_BYTES / (16 * len(self.data.strain) * len(rows)))

    def starting_grid(self, space: Space, point: Parameters, bands: int) -> FrequencyGrid:
        """Quadratic bands, even in log frequency, with `point` as the reference."""
        edges = [self.data.pilot(bands + 1)] * len(self.route.harmonics)
        origin = self.data.origin if needs_even_grids(self.route) else None
        return make_grid(self.carriers(space, point), edges, self.rows(space, point), 2, 3, origin)

    def slow_terms(
        self, grid: FrequencyGrid, points: Sequence[Parameters], demodulate: bool = True
    ) -> Complexes:
        """(points, detectors, nodes), with zeros where the model fails."""
        sample = self.sampler(grid.harmonic_frequencies)
        terms = np.zeros((len(points), len(self.data.strain), grid.size), dtype=complex)
        for row, point in zip(terms, points, strict=True):
            if (signal := sample(point)) is not None:
                row[:] = grid.slow_terms(signal)[0] if demodulate else signal[0]
        return terms if demodulate else terms * grid.inverse_carrier

    def errors(
        self, grid: FrequencyGrid, points: Sequence[Parameters], demodulate: bool = True
    ) -> tuple[Floats, Floats]:
        """(points, bands), the squared norms of the points' errors, and (points,), their SNRs."""
        terms = self.slow_terms(grid, points, demodulate)
        squares = np.einsum("pdn,dn->p", abs(terms) ** 2, grid.node_power)
        errors = grid.band_errors(terms)
        if demodulate:  # As a call would judge them.
            totals = errors.sum(axis=1) + 1e-300
            errors *= (list(map(with_aliasing, totals, squares)) / totals)[:, np.newaxis]
        return errors, np.sqrt(np.maximum(squares, 1e-60))

    def resolve(
        self,
        grid: FrequencyGrid,
        points: Sequence[Parameters],
        allowed: Callable[[Floats], Floats],
        max_nodes: int,
        coverage: float = 1.0,
        demodulate: bool = True,
    ) -> FrequencyGrid:
        """Refine until the points' errors have norms within `allowed`, a function of their SNRs."""
        snr = np.ones(len(points))

        def excess(grid: FrequencyGrid, rows: Integers) -> Floats:
            errors, snr[rows] = self.errors(grid, [points[row] for row in rows], demodulate)
            return errors / allowed(snr)[rows, np.newaxis] ** 2

        most = min(max_nodes, self.affordable_nodes(grid.rows))
        return refine(grid, excess, len(points), most, coverage)
