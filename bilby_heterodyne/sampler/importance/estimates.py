"""Estimating ln L at many points, in tasks that a pool can share."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._support.types import Floats, Point
from ..method import RunAll
from ..protocol import Estimates, IntegratedTarget

#: Points in one task. It is fixed, so that the samples do not depend on the pool.
TASK_POINTS = 25

#: Points, the ln L at which each would have an average weight, the precision, the seed, and
#: whether they are for the guide.
EstimateTask: TypeAlias = tuple[Floats, Floats, float, int, bool]


@dataclass(frozen=True)
class Estimator:
    """Does the tasks of a round, and those of `ordinary_values`."""

    target: IntegratedTarget
    guide: IntegratedTarget | None = None

    def __call__(self, task: EstimateTask | list[Point]) -> Estimates | Floats:
        if isinstance(task, list):
            return self.target.ordinary_values(task)
        cube, typical, precision, seed, guided = task
        target = self.guide if guided and self.guide else self.target
        return target.estimate(cube, typical, precision, np.random.default_rng(seed))


def estimate(
    run_all: RunAll,
    cube: Floats,
    typical: Floats,
    precision: float,
    rng: np.random.Generator,
    guided: bool = False,
) -> Estimates:
    """See `IntegratedTarget.estimate`. `run_all` applies an `Estimator`."""
    parts = [slice(at, at + TASK_POINTS) for at in range(0, max(len(cube), 1), TASK_POINTS)]
    tasks = [
        (cube[part], typical[part], precision, int(rng.integers(2**62)), guided) for part in parts
    ]
    return Estimates(*(np.concatenate(each) for each in zip(*run_all(tasks), strict=True)))


def ordinary_values(run_all: RunAll, points: list[Point]) -> Floats:
    """See `IntegratedTarget.ordinary_values`."""
    tasks = [points[at : at + TASK_POINTS] for at in range(0, len(points), TASK_POINTS)]
    return np.concatenate(run_all(tasks))
