"""A new PSD for finished grids: the same nodes and carriers, with new summary data.

A table over time is costly, and a sampler may change the PSD thousands of times. So each binning
is weighted when a point first reaches it, and its rows are filled when they are first asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from .._support.types import Booleans, Complexes, Floats
from ..detectors.response import Response
from ..heterodyne.carriers import make_carriers
from ..heterodyne.frequency_grid import Carriers, FrequencyGrid
from ..heterodyne.summary_data import SummaryData, WhitenedData, h_h_weights_of, time_weights
from ..marginalization.marginalized import Marginalization, TimeWindow
from ..noise.data import Noise
from .binning import AnyBinning, Binning, BinningSums, after_response, last_bin_weights
from .call import Budget
from .hierarchy import GridHierarchy

#: Rows this near the reference are filled singly, and all others together. A row is always
#: filled in the same way, so that a value does not depend on the calls that came before it.
CENTRE = 2


@dataclass(frozen=True)
class UpdatedLevel:
    """The binning `base`, as set-up made it, under the PSDs with which `data` is whitened."""

    base: Binning
    data: WhitenedData
    carriers: Carriers
    times: TimeWindow | None

    @cached_property
    def grid(self) -> FrequencyGrid:
        return replace(self.base.grid, carriers=self.carriers)

    @property
    def residual(self) -> Floats:
        return self.base.residual

    @cached_property
    def _weighted(self) -> tuple[Binning, Booleans]:
        """The binning, and which of its (detectors, rows) are filled."""
        grid = self.grid
        empty = np.empty_like(self.base.summary.d_h_weights)
        summary = SummaryData(grid, empty, *h_h_weights_of(grid, self.data))
        last_bin = last_bin_weights(grid, self.data, self.times)
        binning = replace(self.base, data=self.data, summary=summary, last_bin=last_bin)
        return binning, np.zeros(empty.shape[:2], bool)

    def ready(self, strain: Complexes, arrival: Floats, count: int) -> Binning:
        binning, filled = self._weighted
        _, firsts, inside = binning.grid.slow_terms((strain, arrival), count)
        for detector, first in enumerate(firsts.tolist() if inside else []):
            if count > 1 or not filled[detector, first]:
                self._fill(detector, first, count)
        return binning

    def _fill(self, detector: int, first: int, count: int) -> None:
        binning = self._weighted[0]
        filled = self._weighted[1][detector]
        shifts = binning.grid.rows.shifts
        central = abs(np.arange(len(shifts)) + binning.grid.rows.first) <= CENTRE
        for row in first + np.flatnonzero(~filled[first : first + count]):
            if not filled[row]:
                rows = np.flatnonzero(~central) if not central[row] else np.array([row])
                weights = time_weights(binning.grid, self.data, shifts[rows], [detector])
                binning.summary.d_h_weights[detector, rows] = weights[0]
                filled[rows] = True

    def sums(
        self, marginalization: Marginalization, respond: Response, geometry: Floats | None
    ) -> BinningSums:
        made = lru_cache(1)(lambda: self._weighted[0].signal_sums(marginalization))

        def sums(
            strain: Complexes, arrival: Floats, times: Floats, distance: float
        ) -> tuple[float, float]:
            self.ready(strain, arrival, len(times))
            return made()(strain, arrival, times, distance)

        return after_response(respond, sums)


def under_noise(
    hierarchy: GridHierarchy, noise: Noise, waveform: tuple[float, float]
) -> GridHierarchy | None:
    """The same grids with summary data for other noise.

    None if the noise reaches frequencies of the `waveform` that the grids do not cover.
    """
    hierarchy.complete()
    old = hierarchy.binnings[0].grid.carriers
    marginalization = hierarchy.marginalization
    if noise.sees_beyond(old.frequencies, waveform):
        return None
    data = noise.whitened(old.frequencies)
    carriers = make_carriers(old.strain, old.arrival, data)
    bases = [each.base if isinstance(each, UpdatedLevel) else each for each in hierarchy.binnings]
    binnings = [
        UpdatedLevel(cast(Binning, each), data, carriers, marginalization.times) for each in bases
    ]

    def at_reference(binning: AnyBinning) -> float:
        plain = GridHierarchy(
            hierarchy.signals, [binning], marginalization.keeping(), Budget(None, 0)
        )
        answer = plain.evaluate(hierarchy.typical[0])
        return answer[0] if isinstance(answer, tuple) else 0.0

    # The error budget is measured from the peak, which the reference tracks.
    rise = at_reference(binnings[0]) - at_reference(hierarchy.binnings[0])
    budget = replace(hierarchy.budget, peak=hierarchy.budget.peak + rise)
    return GridHierarchy(hierarchy.signals, binnings, marginalization, budget, hierarchy.typical)
