"""Settling on the reference, and gathering probes from the posterior around it."""

from dataclasses import dataclass

import numpy as np

from ..aliases import Floats, Point
from ..exact import ExactTransient
from ..marginalization.scheme import Scheme
from ..reference.objective import Objective
from ..reference.probes import wander
from ..reference.search import climb_all, search, working_objective
from ..reference.workshop import DOMAIN_ERRORS, Workshop
from .problem import Problem

WALKERS, STEPS = 32, 80
#: Above 1, so that the probes reach further than the posterior does.
TEMPERATURE = 1.5
#: Peaks this far below the highest in ln L still get walkers.
PEAK_DEPTH = 8.0


@dataclass(frozen=True)
class Posterior:
    """The reference, and (steps, walkers, keys) vectors around the peak with their ln L."""

    reference: Point
    objective: Objective
    chain: Floats
    values: Floats


def _complete(
    workshop: Workshop, problem: Problem, scheme: Scheme, rng: np.random.Generator
) -> Point:
    """The guess as it stands, with whatever it lacks fitted to the data."""
    space, guess = problem.space, dict(problem.guess)
    if scheme.times and guess.get("geocent_time") == scheme.stand_ins["geocent_time"]:
        # These are the stand-ins of a marginalized sample, not a fit.
        guess = {key: value for key, value in guess.items() if key not in scheme.stand_ins}
    if set(space.keys) <= set(guess):
        return space.fixed | guess
    rest = space.holding(guess)
    return rest.point(search(workshop, rest, {}, rng).vectors[0])


def find_peaks(
    workshop: Workshop, problem: Problem, scheme: Scheme, update: bool, rng: np.random.Generator
) -> Floats:
    """(peaks, keys), with the highest first. Without `update`, only the completed guess."""
    space = problem.space
    if not space.keys or (problem.guess and not update):
        return space.vector(_complete(workshop, problem, scheme, rng))[np.newaxis]
    peaks = search(workshop, space, problem.guess, rng)
    return peaks.vectors[peaks.values >= peaks.values[0] - PEAK_DEPTH]


def better_of(exact: ExactTransient, problem: Problem, found: Point) -> Point:
    """`found`, unless the exact likelihood prefers the caller's own complete guess."""
    if not set(problem.space.keys) <= set(problem.guess):
        return found
    guess = problem.space.fixed | problem.guess
    try:
        keep = exact.detector_values(guess).sum() > exact.detector_values(found).sum()
    except DOMAIN_ERRORS:
        keep = False
    return guess if keep else found


def explore(
    workshop: Workshop,
    exact: ExactTransient,
    problem: Problem,
    peaks: Floats,
    update: bool,
    rng: np.random.Generator,
) -> Posterior:
    """Walk from the peaks. With `update`, a higher point met on the way becomes the reference."""
    space, everything = problem.space, list(range(len(problem.space.keys)))
    best, walkers = peaks[0], space.confine(np.resize(peaks, (WALKERS, len(everything))))
    temperatures, steps = np.full(WALKERS, TEMPERATURE), workshop.scaled(STEPS, 32)
    objective = working_objective(workshop, space, np.r_[[best], walkers])
    for _ in range(3):
        chain, values = wander(objective, walkers, temperatures, steps, rng)
        walkers, start = chain[-1], objective.value(best)
        if update:
            tops = chain[values.argmax(axis=0), np.arange(WALKERS)][np.argsort(-values.max(axis=0))]
            climbed = climb_all(objective, np.r_[[best], tops[:3]], everything, 40)
            best = climbed.vectors[0]
            lost = values[-1] < climbed.values[0] - PEAK_DEPTH - TEMPERATURE * len(everything)
            walkers[lost] = best
        # The grid that the first walk had may have hidden part of the posterior from it.
        objective = working_objective(workshop, space, np.r_[[best], walkers])
        if not update or objective.value(best) < start + PEAK_DEPTH / 2:
            break
    chain, values = wander(objective, walkers, temperatures, steps, rng)
    reference = space.point(best)
    if update:
        reference = better_of(exact, problem, reference)
    return Posterior(reference, objective, chain[steps // 4 :], values[steps // 4 :])
