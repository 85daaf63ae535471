"""The search's first level: a cheap model's matched filter, with each detector's amplitude free."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from ..._support.types import Floats, Point
from ...heterodyne.frequency_grid import FrequencyGrid
from ...heterodyne.summary_data import WhitenedData, time_weights
from ...heterodyne.sums import fitted_delay
from ...parameters.coordinates import BinaryCoordinates
from ...parameters.space import Space
from ...sampler.protocol import Estimates
from ..grid_builder import GridBuilder

#: A filter's grid follows its templates to this fraction of their norm, if MOST_NODES allow.
#: Beyond that it loses the lowest frequencies first, which only broadens the peak.
ACCURACY = 0.1
MOST_NODES = 2500
#: It leaves out this share of the squared SNR at either end of the band.
LEFT_OUT = 0.02
#: Its arrival times are this many to a cycle of its highest frequency.
TIMES_PER_CYCLE = 3.0

Templates = NDArray[np.complex64]


@dataclass(frozen=True)
class MatchedFilter:
    """The data, heterodyned for the templates of one part of the prior.

    low, high: (size,), that part's corners in the cube.
    weights: (detectors, times, nodes), of (d|h).
    """

    low: Floats
    high: Floats
    builder: GridBuilder
    grid: FrequencyGrid
    weights: Templates

    @property
    def reach(self) -> int:
        """By how many of its times the arrivals in two detectors can differ."""
        return int(np.ceil(2 * self.builder.light_time / self.builder.step))

    def of(self, data: WhitenedData) -> "MatchedFilter":
        """The filter of other strain, over the same band or a wider one."""
        own = self.builder.data
        first = own.origin - data.origin
        own = replace(own, strain=data.strain[:, first : first + len(own.frequencies)])
        weights = time_weights(self.grid, own, self.grid.rows.shifts)
        return replace(self, weights=weights.astype(np.complex64))

    def templates(self, points: Sequence[Point]) -> Templates:
        """(detectors, points, nodes) slow terms of unit norm, or zero where the model fails."""
        terms = self.builder.slow_terms(self.grid, points, demodulate=False).swapaxes(0, 1)
        norms = np.sqrt((terms.real**2 + terms.imag**2) @ self.grid.node_power[..., np.newaxis])
        return (terms / np.maximum(norms, 1e-100)).astype(np.complex64)

    def snr_squared(self, templates: Templates) -> Floats:
        """(detectors, points, times)."""
        overlaps = templates @ self.weights.swapaxes(1, 2)
        return overlaps.real**2 + overlaps.imag**2

    def coincident(self, snr_squared: Floats) -> Floats:
        """(points, times), the network's squared SNR against the first detector's time."""
        return snr_squared[0] + maximum_filter1d(snr_squared[1:], 2 * self.reach + 1).sum(axis=0)

    def scores(self, templates: Templates) -> Floats:
        """(points,), the network's highest squared SNR."""
        return self.coincident(self.snr_squared(templates)).max(axis=1).astype(float)

    def shapes(self, templates: Templates) -> Templates:
        """(points, nodes) unit vectors, whose products are the templates' matches."""
        grid = self.grid
        own = templates[:1].astype(complex).swapaxes(0, 1)
        delays = [fitted_delay(each, grid.frequencies, *grid.demodulation[2:4]) for each in own]
        turns = np.outer(np.nan_to_num(delays), 2 * np.pi * grid.frequencies).astype(np.float32)
        scale = np.sqrt(grid.node_power[0])
        return (templates[0] * scale * (np.cos(turns) + 1j * np.sin(turns))).astype(np.complex64)


def _trimmed(builder: GridBuilder, points: Sequence[Point]) -> GridBuilder:
    """With the band that holds these templates' SNR, and a time step to suit."""
    data = builder.data
    pilot = data.pilot(200)
    signals = map(builder.sampler([data.frequencies[pilot]] * len(builder.route.harmonics)), points)
    shares = np.zeros(len(pilot))
    for strain, _ in filter(None, signals):
        power = np.sum(abs(strain[:, : len(pilot)] * data.whitening[:, pilot]) ** 2, axis=0)
        shares += np.cumsum(power * np.gradient(pilot)) / (power @ np.gradient(pilot) + 1e-300)
    ends = np.searchsorted(shares, shares[-1] * np.array([LEFT_OUT, 1 - LEFT_OUT]))
    first = pilot[max(ends[0] - 1, 0)]
    last = pilot[min(ends[1] + 1, len(pilot) - 1)]
    band = slice(first, last + 1) if last - first > 16 else slice(None)
    data = WhitenedData(data.frequencies[band], data.strain[:, band], data.whitening[:, band])
    step = max(1 / (TIMES_PER_CYCLE * data.frequencies[-1]), builder.step)
    return replace(builder, data=data, step=float(step))


def make_filter(
    builder: GridBuilder, space: Space, low: Floats, high: Floats, points: Sequence[Point]
) -> MatchedFilter | None:
    """For a part of the prior, from some of its `points`. None if the model fails at them all."""
    builder = _trimmed(builder, points)
    if not (points := builder.with_waveforms(points)):
        return None
    grid = builder.starting_grid(space, points[0], 24)
    most = builder.scaled(MOST_NODES, 100)
    grid = builder.resolve(grid, points, lambda snr: ACCURACY * snr, most, 0.85, demodulate=False)
    weights = time_weights(grid, builder.data, grid.rows.shifts)
    return MatchedFilter(low, high, builder, grid, weights.astype(np.complex64))


@dataclass(frozen=True)
class FilterLevel:
    """See `protocol.Level`. Its ln L is half the squared SNR times `power`."""

    filters: list[MatchedFilter]
    coordinates: BinaryCoordinates
    power: float
    name = "the matched filter"
    cost = 1.0
    batch = 400

    def nearest(self, cube: Floats) -> NDArray[np.intp]:
        """(points,), the index of the filter that suits each."""
        gaps = [np.maximum(each.low - cube, cube - each.high).clip(0) for each in self.filters]
        return np.argmin(np.sum(gaps, axis=-1), axis=0)

    def features(self, cube: Floats) -> Floats:
        return cube

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        values = np.zeros(len(cube))
        owners = self.nearest(cube)
        for index in np.unique(owners):
            own = self.filters[index]
            points = self.coordinates.points(cube[owners == index])
            values[owners == index] = own.scores(own.templates(points))
        return Estimates(self.power * values / 2, cube[:, :0])
