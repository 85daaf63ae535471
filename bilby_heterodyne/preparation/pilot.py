"""Settling on the reference, and a short pilot chain that spreads like the posterior around it."""

from dataclasses import dataclass

import numpy as np

from .._support.types import DOMAIN_ERRORS, Floats, Point
from ..evaluation.exact import ExactTransient
from ..marginalization.marginalized import Marginalization
from .grid_builder import GridBuilder
from .objective import Objective
from .probes import wander
from .search import climb_all, search, working_objective
from .search_priors import SearchPriors

#: Enough for a few hundred probes that differ, in a second or two.
WALKERS, STEPS = 32, 80
#: Above 1, so that the probes reach further than the posterior does.
TEMPERATURE = 1.5
#: Peaks this far below the highest in ln L still get walkers.
PEAK_DEPTH = 8.0


@dataclass(frozen=True)
class PilotChain:
    """The reference, and (steps, walkers, keys) vectors around the peak with their ln L."""

    reference: Point
    objective: Objective
    chain: Floats
    values: Floats
    #: The share of its points that the first grid must resolve.
    coverage: float = 1.0


def _complete(
    builder: GridBuilder,
    search_priors: SearchPriors,
    marginalization: Marginalization,
    rng: np.random.Generator,
) -> Point:
    """The guess as it stands, with whatever it lacks fitted to the data."""
    space, guess = search_priors.space, dict(search_priors.guess)
    if (
        marginalization.times
        and guess.get("geocent_time") == marginalization.stand_ins["geocent_time"]
    ):
        # These are the stand-ins of a marginalized sample, not a fit.
        guess = {key: value for key, value in guess.items() if key not in marginalization.stand_ins}
    if set(space.keys) <= set(guess):
        return space.fixed | guess
    rest = space.holding(guess)
    return rest.point(search(builder, rest, {}, rng).vectors[0])


def find_peaks(
    builder: GridBuilder,
    search_priors: SearchPriors,
    marginalization: Marginalization,
    update: bool,
    rng: np.random.Generator,
) -> Floats:
    """(peaks, keys), with the highest first. Without `update`, only the completed guess."""
    space = search_priors.space
    if not space.keys or (search_priors.guess and not update):
        return space.vector(_complete(builder, search_priors, marginalization, rng))[np.newaxis]
    peaks = search(builder, space, search_priors.guess, rng)
    return peaks.vectors[peaks.values >= peaks.values[0] - PEAK_DEPTH]


def better_of(exact: ExactTransient, search_priors: SearchPriors, found: Point) -> Point:
    """`found`, unless the exact likelihood prefers the caller's own complete guess."""
    if not set(search_priors.space.keys) <= set(search_priors.guess):
        return found
    guess = search_priors.space.fixed | search_priors.guess
    try:
        keep = exact.detector_values(guess).sum() > exact.detector_values(found).sum()
    except DOMAIN_ERRORS:
        keep = False
    return guess if keep else found


def explore(
    builder: GridBuilder,
    exact: ExactTransient,
    search_priors: SearchPriors,
    peaks: Floats,
    update: bool,
    rng: np.random.Generator,
) -> PilotChain:
    """Walk from the peaks. With `update`, a higher point met on the way becomes the reference."""
    space, everything = search_priors.space, list(range(len(search_priors.space.keys)))
    best, walkers = peaks[0], space.confine(np.resize(peaks, (WALKERS, len(everything))))
    temperatures, steps = np.full(WALKERS, TEMPERATURE), builder.scaled(STEPS, 32)
    objective = working_objective(builder, space, np.r_[[best], walkers])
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
        objective = working_objective(builder, space, np.r_[[best], walkers])
        if not update or objective.value(best) < start + PEAK_DEPTH / 2:
            break
    chain, values = wander(objective, walkers, temperatures, steps, rng)
    reference = space.point(best)
    if update:
        reference = better_of(exact, search_priors, reference)
    return PilotChain(reference, objective, chain[steps // 4 :], values[steps // 4 :])
