"""Levenberg-Marquardt ascent to the nearest peak, within the priors."""

import numpy as np

from ..._support.types import Floats
from .objective import FIRST_STEP, Objective, finite_steps


def _bounded_step(gradient: Floats, matrix: Floats, below: Floats, above: Floats) -> Floats:
    """Newton's step. Parameters that reach a bound stay there, and the rest make up for it."""
    step = np.zeros(len(gradient))
    loose = np.ones(len(gradient), dtype=bool)
    while loose.any():
        pull = gradient[loose] - matrix[np.ix_(loose, ~loose)] @ step[~loose]
        scale = np.sqrt(np.diag(matrix)[loose])
        balanced = matrix[np.ix_(loose, loose)] / np.outer(scale, scale)
        step[loose] = np.linalg.lstsq(balanced, pull / scale, rcond=1e-15)[0] / scale
        beyond = np.maximum(below - step, step - above)
        if beyond.max() <= 0:
            break
        worst = beyond.argmax()
        step[worst] = np.clip(step[worst], below[worst], above[worst])
        loose[worst] = False
    return step


def climb(
    objective: Objective, vector: Floats, free: list[int], iterations: int
) -> tuple[Floats, float]:
    """The best vector found by moving the `free` parameters, and its ln L."""
    space = objective.space
    value = objective.value(vector)
    damping = 30.0
    steps = np.full(len(free), FIRST_STEP)
    width = space.width[free]
    slow = 0
    for _ in range(iterations if free else 0):
        if (found := objective.linearize(vector, free, steps)) is None:
            break
        gradient, fisher, snr = found
        steps = finite_steps(fisher, snr)
        before = value
        below, above = (
            np.where(space.periodic, sign * np.inf, bound - vector)[free] / width
            for sign, bound in ((-1, space.low), (1, space.high))
        )
        for _ in range(12):
            trial = vector.copy()
            matrix = fisher + damping * np.eye(len(free))
            trial[free] += width * _bounded_step(gradient, matrix, below, above)
            trial = space.confine(trial)
            if space.log_prior(trial[np.newaxis])[0] > -np.inf:
                # The valley curves in time, phase and distance, which can be put right at once.
                trials = [trial, objective.align(trial)[0]]
                values = [objective.value(each) for each in trials]
                if max(values) > value:
                    vector = trials[int(np.argmax(values))]
                    value = max(values)
                    damping = max(damping / 4, 0.1)
                    break
            damping *= 6
        slow = slow + 1 if value < before + 0.01 else 0
        if slow == 2 or value == before:
            break
    return vector, value
