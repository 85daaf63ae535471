"""The matched filter: many templates' overlaps with the data at many times, by one product."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._support.types import Complexes, Floats, Integers
from .frequency_grid import FrequencyGrid
from .summary_data import WhitenedData, time_weights
from .sums import TURN, fitted_delay

#: Slow terms in single precision, with the nodes on the last axis.
Templates: TypeAlias = NDArray[np.complex64]


@dataclass(frozen=True)
class MatchedFilter:
    """The data, heterodyned on a grid. `weights`, (detectors, times, nodes), are those of (d|h)."""

    grid: FrequencyGrid
    weights: Templates

    def overlaps(self, templates: Templates) -> Templates:
        """(detectors, points, times), for templates with or without an axis for the detectors."""
        return templates @ self.weights.swapaxes(1, 2)

    def undelayed(self, terms: Complexes) -> Templates:
        """(points, parts, nodes) slow terms, each point's without its delay from the carrier."""
        grid = self.grid
        each_point = np.ascontiguousarray(terms, dtype=complex)
        delays = [
            fitted_delay(own, grid.frequencies, *grid.demodulation[2:4]) for own in each_point
        ]
        turns = np.outer(np.nan_to_num(delays), TURN * grid.frequencies).astype(np.float32)
        return (terms * (np.cos(turns) + 1j * np.sin(turns))[:, np.newaxis]).astype(np.complex64)


def matched_filter(grid: FrequencyGrid, data: WhitenedData) -> MatchedFilter:
    return MatchedFilter(grid, time_weights(grid, data, grid.rows.shifts).astype(np.complex64))


def trimmed(data: WhitenedData, bins: Integers, power: Floats, left_out: float) -> WhitenedData:
    """Cut this share of the squared SNR from each end. `power` is that near the `bins`."""
    shares = np.cumsum(power)
    low, high = np.searchsorted(shares, shares[-1] * np.array([left_out, 1 - left_out]))
    first = bins[max(low - 1, 0)]
    last = bins[min(high + 1, len(bins) - 1)]
    band = slice(first, last + 1) if last - first > 16 else slice(None)
    return WhitenedData(data.frequencies[band], data.strain[:, band], data.whitening[:, band])
