"""Asking a level about many points, in tasks that a pool can share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, TypeAlias

import numpy as np

from ..._support.types import Floats
from ..protocol import Estimates, Level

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
