"""Parting the few samples that resampling repeated, by Metropolis steps that keep the posterior."""

import numpy as np

from ..._support.types import Floats, Integers
from ..method import RunAll
from ..protocol import IntegratedTarget
from ..values import usable
from .estimates import estimate
from .state import ImportanceState

#: Every copy takes this many steps. One that has still not moved goes on, up to the second number.
STEPS, MOST_STEPS = 12, 60
#: A step is the difference of two samples, times a factor whose logarithm lies in this range.
LOG_SCALES = (-1.3, -0.2)


def parted(
    target: IntegratedTarget,
    state: ImportanceState,
    rows: Integers,
    precision: float,
    run_all: RunAll,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, int]:
    """For these rows of the pool: distinct points, their draws, and the calls that it took.

    Each point keeps its own noisy estimate of ln L, as in any pseudo-marginal sampler.
    """
    cube, drawn, values, log_prior = (
        state.pool(name)[rows] for name in ("cube", "drawn", "values", "log_prior")
    )
    copies = np.setdiff1d(np.arange(len(rows)), np.unique(rows, return_index=True)[1])
    samples, stuck, calls = cube.copy(), np.isin(np.arange(len(rows)), copies), 0
    for step in range(MOST_STEPS):
        if not len(moving := copies if step < STEPS else np.flatnonzero(stuck)):
            break
        jumps = np.subtract(*samples[rng.integers(len(samples), size=(2, len(moving)))])
        jumps -= np.rint(jumps) * target.periodic
        # Every column moves, but the many of calibration so little that none leaves the cube.
        jumps[:, target.hints.calibration] *= 0.05
        trials = cube[moving] + jumps * 10 ** rng.uniform(*LOG_SCALES, (len(moving), 1))
        trials = np.where(target.periodic, trials % 1, trials)
        inside = np.all((trials > 0) & (trials < 1), axis=1)
        priors = np.full(len(moving), -np.inf)
        priors[inside] = target.log_prior(trials[inside]) if inside.any() else 0.0
        allowed = priors > -np.inf
        moving, trials, priors = moving[allowed], trials[allowed], priors[allowed]
        # The precision must not depend on the point that the step starts from.
        found = estimate(run_all, trials, np.full(len(trials), -np.inf), precision, rng)
        gain = usable(found.values) + priors - values[moving] - log_prior[moving]
        taken, calls = gain > -rng.exponential(size=len(gain)), calls + len(gain)
        moved = moving[taken]
        cube[moved], drawn[moved], stuck[moved] = trials[taken], found.drawn[taken], False
        values[moved], log_prior[moved] = found.values[taken], priors[taken]
    return cube[~stuck], drawn[~stuck], calls
