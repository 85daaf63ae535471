"""A start for a likelihood with no reference: a large population, cooled from the prior.

A few walkers at each temperature would miss a narrow mode that a thousand particles keep.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from ..._support.types import Floats
from ..protocol import Target
from ..values import evaluate

#: Enough particles to keep a mode of 1% weight, and enough moves to part most copies.
PARTICLES = 1500
MOVES = 8
#: Each fall in temperature leaves this share of the particles effective.
SURVIVAL = 0.4


def _next_beta(values: Floats, beta: float) -> float:
    def surplus(log_step: float) -> float:
        weights = softmax(np.exp(log_step) * (values - values.max()))
        return 1 / np.sum(weights**2) - SURVIVAL * len(values)

    longest = np.log(1 - beta)
    if surplus(longest) >= 0:
        return 1.0
    return beta + np.exp(brentq(surplus, -60, longest) if surplus(-60) > 0 else longest - 30)


def anneal(
    target: Target, cube: Floats, values: Floats, rng: np.random.Generator
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """From draws of the prior to inverse temperatures, 1 to 0, and the cube and ln L at each."""
    betas = [0.0]
    stages = [(cube, values)]
    while betas[-1] < 1:
        betas.append(beta := _next_beta(values, betas[-1]))
        weights = softmax((beta - betas[-2]) * (values - values.max()))
        kept = rng.choice(len(cube), PARTICLES, p=weights)
        cube = cube[kept]
        values = values[kept]
        for _ in range(MOVES):
            one, other = cube[rng.integers(PARTICLES, size=(2, PARTICLES))]
            scale = 2 / np.sqrt(cube.shape[1]) * 10 ** rng.uniform(-1, 0, (PARTICLES, 1))
            trials = cube + scale * (one - other)
            trials = np.where(target.periodic, trials % 1, trials)
            found = evaluate(target, trials)
            moved = beta * (found - values) > -rng.exponential(size=PARTICLES)
            cube[moved] = trials[moved]
            values[moved] = found[moved]
        stages.append((cube, values))
    return np.array(betas[::-1]), stages[::-1]
