"""Parting the few samples that resampling repeated, by Metropolis steps that keep the posterior."""

import numpy as np

from ..._support.types import Floats, Integers
from ..protocol import Domain, Level
from ..values import usable
from .engine import PRECISION
from .population import Population

#: Every copy takes this many steps. One that has still not moved goes on, up to the second number.
STEPS = 4
MOST_STEPS = 60
#: A step is the difference of two samples, times a factor whose logarithm lies in this range.
LOG_SCALES = (-1.3, -0.4)


def parted(
    population: Population, rows: Integers, domain: Domain, level: Level, rng: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """For these rows of the population: distinct points, their draws, and the calls that it took.

    Each point keeps its own noisy estimate of ln L, as in any pseudo-marginal sampler.
    """
    names = "cube", "drawn", "values", "log_prior"
    cube, drawn, values, log_prior = (population.joined(name)[rows] for name in names)
    samples = cube.copy()
    # The precision must not depend on the point that a step starts from.
    typical = np.quantile(values, 0.1)
    stuck = np.ones(len(rows), dtype=bool)
    stuck[np.unique(rows, return_index=True)[1]] = False
    copies = np.flatnonzero(stuck)
    calls = 0
    for step in range(MOST_STEPS):
        if not len(moving := copies if step < STEPS else np.flatnonzero(stuck)):
            break
        jumps = np.subtract(*samples[rng.integers(len(samples), size=(2, len(moving)))])
        jumps -= np.rint(jumps) * domain.periodic
        trials = cube[moving] + jumps * 10 ** rng.uniform(*LOG_SCALES, (len(moving), 1))
        trials = np.where(domain.periodic, trials % 1, trials)
        inside = np.all((trials > 0) & (trials < 1), axis=1) & jumps.any(axis=1)
        priors = np.full(len(moving), -np.inf)
        priors[inside] = domain.log_prior(trials[inside]) if inside.any() else 0.0
        allowed = priors > -np.inf
        moving = moving[allowed]
        trials = trials[allowed]
        priors = priors[allowed]
        found = level.estimate(trials, np.full(len(trials), typical), PRECISION, rng)
        calls += len(trials)
        gain = usable(found.values) + priors - values[moving] - log_prior[moving]
        taken = gain > -rng.exponential(size=len(gain))
        moved = moving[taken]
        cube[moved] = trials[taken]
        drawn[moved] = found.drawn[taken]
        values[moved] = found.values[taken]
        log_prior[moved] = priors[taken]
        stuck[moved] = False
    return cube[~stuck], drawn[~stuck], calls
