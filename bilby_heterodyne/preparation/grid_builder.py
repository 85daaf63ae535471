"""Making frequency grids and carriers from the data and the waveform model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._support.types import Complexes, Floats, Parameters, Signal, View
from ..detectors.routes import FullRoute, Route
from ..heterodyne.carriers import make_carriers, polar_form, smooth_carrier
from ..heterodyne.frequency_grid import Carriers, FrequencyGrid, TimeRows, make_grid
from ..heterodyne.refinement import refine
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import with_aliasing
from ..marginalization.calibration import Curves
from ..parameters.space import Space
from .extrinsic_keys import ExtrinsicKeys
from .sampling import SignalOfPoint, signal_sampler

#: The most memory that one grid's table over time may take, in bytes.
TABLE_BYTES = 256e6
#: A table must have room for this many nodes, or else it covers less of the time prior.
FEWEST_NODES = 100
#: The reference is evaluated on this many bins at a time.
CHUNK = 1 << 17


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
        return signal_sampler(self.route, self.view, self.curves, frequencies)

    def _polar_form(self, point: Parameters) -> tuple[Floats, Floats, Floats]:
        frequencies, view = self.data.frequencies, self.view(point)

        def signal_at(nodes: list[Floats]) -> Signal:
            signal = self.route.carrier_at(nodes)(point, view) or self.route.at(nodes)(point, view)
            if signal is None:
                raise ValueError(
                    f"The source model gives no waveform at the reference, {dict(point)}"
                )
            return signal

        chunk = len(frequencies) if isinstance(self.route, FullRoute) else CHUNK
        return polar_form(signal_at, frequencies, len(self.route.harmonics), chunk)

    def carriers(self, space: Space, point: Parameters) -> Carriers:
        amplitude, steps, arrival = self._polar_form(point)
        if (faint := amplitude.max(axis=1) <= 1e-12 * amplitude.max()).any():
            # A symmetry of the reference hides a harmonic. A step off it gives the phase.
            vector = space.vector(point)
            step = 1e-5 * space.width * np.linspace(1, 2, len(vector))
            beside = self._polar_form(
                space.point(vector + np.where(vector + step < space.high, step, -step))
            )
            amplitude[faint], steps[faint] = beside[0][faint], beside[1][faint]
        strain = np.empty(amplitude.shape, dtype=complex)
        for harmonic, row in enumerate(strain):
            row[:] = smooth_carrier(amplitude[harmonic], steps[harmonic], self.data.frequencies)
        return make_carriers(strain, arrival, self.data)

    def time_range(self, space: Space, point: Parameters) -> tuple[float, float]:
        """The time prior, relative to the point's time."""
        for index in space.indices([self.extrinsic.time]):
            time, width = point[space.keys[index]], space.width[index]
            if self.window:
                return self.window[0] - time, self.window[1] - time
            low, high = space.low[index] - time, space.high[index] - time
            return (low if np.isfinite(low) else -width), (high if np.isfinite(high) else width)
        return 0.0, 0.0

    def rows(self, space: Space, point: Parameters) -> TimeRows:
        """Rows for the whole time prior and any sky position, with room for the fitted delay."""
        low, high = self.time_range(space, point)
        margin = 2 * self.light_time + min(max((high - low) / 4, 32 * self.step), 512 * self.step)
        first = int(np.floor((min(low, 0) - margin) / self.step))
        last = int(np.ceil((max(high, 0) + margin) / self.step))
        most = int(TABLE_BYTES / (16 * len(self.data.strain) * FEWEST_NODES))
        if last - first >= most:
            first, last = max(first, -most // 2), min(last, most // 2)
        return TimeRows(self.step, first, last)

    def affordable_nodes(self, rows: TimeRows) -> int:
        return int(TABLE_BYTES / (16 * len(self.data.strain) * len(rows)))

    def starting_grid(self, space: Space, point: Parameters, bands: int) -> FrequencyGrid:
        """Quadratic bands, even in log frequency, with `point` as the reference."""
        edges = [self.data.pilot(bands + 1)] * len(self.route.harmonics)
        return make_grid(self.carriers(space, point), edges, self.rows(space, point), 2, 3)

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

    def excess(
        self,
        grid: FrequencyGrid,
        points: Sequence[Parameters],
        allowed: Callable[[Floats], Floats],
        demodulate: bool = True,
    ) -> Floats:
        """(points, bands) squared errors, in units of `allowed`, a function of the points' SNRs."""
        terms = self.slow_terms(grid, points, demodulate)
        snr = np.sqrt(np.einsum("pdn,dn->p", abs(terms) ** 2, grid.node_power))
        errors = grid.band_errors(terms)
        if demodulate:  # As a call would judge them.
            totals = errors.sum(axis=1) + 1e-300
            errors *= (list(map(with_aliasing, totals, snr**2)) / totals)[:, np.newaxis]
        return errors / allowed(np.maximum(snr, 1e-30))[:, np.newaxis] ** 2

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
        excess = partial(self.excess, points=points, allowed=allowed, demodulate=demodulate)
        return refine(grid, excess, min(max_nodes, self.affordable_nodes(grid.rows)), coverage)
