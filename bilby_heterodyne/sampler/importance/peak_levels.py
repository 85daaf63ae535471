"""One level that is made of several, each of which is accurate and quick about its own peak."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support.types import Floats
from ..protocol import Cloud, Domain, Estimates, Level
from .engine import enter
from .proposal import Proposal


@dataclass(frozen=True)
class PeakLevels:
    """See `protocol.Level`. A point goes to the level of its nearest peak in `partition`."""

    levels: dict[int, Level]
    partition: Proposal
    domain: Domain

    @property
    def _first(self) -> Level:
        return next(iter(self.levels.values()))

    @property
    def name(self) -> str:
        return self._first.name

    @property
    def cost(self) -> float:
        return self._first.cost

    @property
    def batch(self) -> int:
        return self._first.batch

    def features(self, cube: Floats) -> Floats:
        return self._first.features(cube)

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        if not len(cube):
            return self._first.estimate(cube, typical, precision, rng)
        peaks = self.partition.nearest_peaks(self.partition.log_terms(cube, self.domain))
        parts = [
            self.levels[peak].estimate(cube[peaks == peak], typical[peaks == peak], precision, rng)
            for peak in np.unique(peaks)
        ]
        rows = np.argsort(np.argsort(peaks, kind="stable"))
        return Estimates(*(np.concatenate(each)[rows] for each in zip(*parts, strict=True)))


def level_by_peak(levels: dict[int, Level], clouds: Sequence[Cloud], domain: Domain) -> Level:
    """The level for these peaks, from at least one cloud about each."""
    if len(levels) == 1:
        return next(iter(levels.values()))
    firsts = [next(each for each in clouds if each.peak == peak) for peak in levels]
    return PeakLevels(levels, enter(domain, firsts, np.random.default_rng(0)).start, domain)
