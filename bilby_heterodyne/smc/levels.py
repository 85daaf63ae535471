"""Levels that are made of others: one that a pool shares, and one with a part for each peak."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, TypeAlias

import numpy as np

from .._support.types import Floats
from .proposal import Proposal
from .protocol import Domain, Estimates, Level, Particles
from .rounds import enter

#: Applies a `Worker` to a list of tasks, perhaps in other processes.
RunAll: TypeAlias = Callable[[Sequence[Any]], list[Any]]
#: The points in one task: of making samples, and of finding features.
TASK_POINTS = 25
FEATURE_POINTS = 400


def task_rows(count: int, size: int = TASK_POINTS) -> list[slice]:
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


@dataclass(frozen=True)
class Worker:
    """What a pool's process keeps. A task names one of the `objects`, and a function of it."""

    objects: Sequence[object]

    def __call__(self, task: tuple[int, Callable[[Any], Any]]) -> Any:
        index, function = task
        return function(self.objects[index])


@dataclass(frozen=True)
class SharedLevel:
    """A `Level` whose work is done by `run_all`. It is that `Worker`'s object of this `index`."""

    level: Level
    index: int
    run_all: RunAll

    @property
    def name(self) -> str:
        return self.level.name

    @property
    def cost(self) -> float:
        return self.level.cost

    @property
    def batch(self) -> int:
        return self.level.batch

    def _map(self, calls: list[methodcaller]) -> list[Any]:
        return self.run_all([(self.index, call) for call in calls])

    def features(self, cube: Floats) -> Floats:
        parts = task_rows(len(cube), FEATURE_POINTS)
        return np.concatenate(self._map([methodcaller("features", cube[rows]) for rows in parts]))

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        calls = []
        for rows in task_rows(len(cube), self.batch):
            own = np.random.default_rng(rng.integers(2**62))
            calls.append(methodcaller("estimate", cube[rows], typical[rows], precision, own))
        return Estimates(*(np.concatenate(each) for each in zip(*self._map(calls), strict=True)))


@dataclass(frozen=True)
class PeakLevels:
    """A `Level` with a part for each peak.

    A point goes to the level of its nearest peak in `partition`.
    """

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


def level_by_peak(
    levels: dict[int, Level], particle_sets: Sequence[Particles], domain: Domain
) -> Level:
    """The level for these peaks, from at least one set of particles about each."""
    if len(levels) == 1:
        return next(iter(levels.values()))
    firsts = [next(each for each in particle_sets if each.peak == peak) for peak in levels]
    return PeakLevels(levels, enter(domain, firsts, np.random.default_rng(0)).start, domain)
