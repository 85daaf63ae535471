"""Finding the signal: from the priors and a guess to a reference, and points about it."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from ..._support.progress import progress
from ..._support.types import DOMAIN_ERRORS, Floats, Point
from ...detectors.routes import FullRoute, SparseRoute, needs_even_grids
from ...evaluation.exact import ExactTransient
from ...extrinsic.integrability import (
    NotIntegrableError,
    check_detectors,
    make_extrinsic_likelihood,
)
from ...extrinsic.level import make_level, sampled_coordinates
from ...extrinsic.series import LOG_LIKELIHOOD
from ...parameters.guess import unknown_keys
from ...parameters.space import Space
from ...waveforms.guides import is_stock_model
from ..grid_builder import GridBuilder
from ..models import Models
from .climb import climb
from .exploring import HANDOVER, Evaluated, Spread, explore, survey
from .objective import Objective, working_objective
from .walk import SHARPNESS, climbed_peaks, walked

#: The points that spread like the posterior, of which the grids' probes and checks are made.
PILOT_POINTS = 192
#: The best few of them are climbed from, by at most so many steps.
CLIMBS = 2
CLIMB_STEPS = 15
#: A slow model is tried at this many of its guide's points.
TRIED = 40


@dataclass(frozen=True)
class Found:
    """The outcome of a search.

    peaks: the highest first. pilot: points that spread like the posterior, but are not samples.
    drops: how far below the peak each of those lies in ln L.
    spreads: weighted points for the sampler to start from.
    coverage: see `Bank`. evaluated: the points from which the sampler's emulator first learns.
    """

    peaks: list[Point]
    pilot: list[Point]
    drops: Floats
    spreads: list[Spread]
    coverage: float = 1.0
    evaluated: Evaluated | None = None


def _in_own_conventions(
    exact: ExactTransient, space: Space, points: list[Point], rng: np.random.Generator
) -> list[tuple[float, Point]]:
    """A guide's points with their extrinsic parameters drawn under the user's model, and ln L."""
    known = next((each for each in points if exact_value(exact, each) > -np.inf), points[0])
    likelihood = make_extrinsic_likelihood(exact, None, space, [known], whole_phase=True)
    level = make_level(likelihood, sampled_coordinates(likelihood, space), [], 0.0)
    found = []
    for point in progress(points, "Trying the model"):
        with contextlib.suppress(*DOMAIN_ERRORS):
            if estimate := (level.phases or likelihood).estimate(point, rng, 10):
                value = estimate.products.sum(axis=0) @ LOG_LIKELIHOOD
                found.append((value, likelihood.point(point, estimate.drawn)))
    if not found:
        raise NotIntegrableError("the model has no waveform where the guide finds the signal")
    return found


def _climbed(builder: GridBuilder, space: Space, starts: list[Point], count: int) -> list[Point]:
    """The peaks above the first `count` of these points, the highest first."""
    vectors = np.array([space.confine(space.vector(point)) for point in starts])
    objective = working_objective(builder, space, vectors)
    everything = list(range(len(space.keys)))
    peaks = [climb(objective, vector, everything, CLIMB_STEPS) for vector in vectors[:count]]
    return [space.point(vector) for vector, _ in sorted(peaks, key=lambda peak: -peak[1])]


def _fitted_deviations(builder: GridBuilder, space: Space, start: Point) -> Point:
    """The parameters that a guide lacks, at their best for the masses and spins of `start`."""
    keys = unknown_keys(space.keys)
    vector = space.confine(space.vector(start))
    objective = working_objective(builder, space, vector[np.newaxis])
    free = [*space.indices(keys), *objective.aligned_keys]
    best = space.point(climb(objective, vector, free, CLIMB_STEPS)[0])
    return {key: best[key] for key in keys}


def _by_levels(models: Models, space: Space, npool: int, rng: np.random.Generator) -> Found:
    """The engine's search. It may raise a `NotIntegrableError`."""
    exact, builder = models.explorer
    check_detectors(exact)
    if not (isinstance(builder.route, SparseRoute) and builder.extrinsic.time):
        raise NotIntegrableError("no model is quick enough, or the time is fixed")
    surveyed = survey(models.searcher, exact, space, HANDOVER, rng)
    explored = explore(builder, exact, space, surveyed, npool, rng)
    pilot, values = explored.pilot(PILOT_POINTS, rng)
    if models.is_guided:
        # The grids take their probes from the guide, and their checks from the first of these.
        own = _in_own_conventions(models.exact, space, pilot[:TRIED], rng)
        starts = [point for _, point in sorted(own, key=lambda pair: -pair[0])]
        if needs_even_grids(models.builder.route):
            # Deviations that are drawn from their priors would put the checks far below the peak.
            deviations = _fitted_deviations(models.builder, space, starts[0])
            fitted = [point | deviations for point in pilot[:TRIED]]
            own = _in_own_conventions(models.exact, space, fitted, rng)
        pilot = [point for _, point in own] + pilot[TRIED:]
        # A stock model's peak is worth less than the slow calls that it would take.
        stock = is_stock_model(models.exact.waveform_generator)
        peaks = starts[:1] if stock else _climbed(models.builder, space, starts[:4], 1)
    else:
        starts = [pilot[row] for row in np.argsort(-values)]
        peaks = _climbed(builder, space, starts[:CLIMBS] + pilot[:12], CLIMBS)
    drops = values.max() + 1 - values[: len(pilot)]
    if explored.power < 1 and not models.is_guided:  # The points are too widely spread to probe.
        tops = np.array(list(map(space.vector, peaks[:1])))
        best, vectors, drops = walked(builder, space, tops, PILOT_POINTS, rng)
        peaks = [space.point(best)]
        pilot = list(map(space.point, vectors))
    coverage = surveyed.bank.coverage
    return Found(peaks[:1], pilot, drops, explored.spreads(), coverage, explored.evaluated())


def _by_climbing(
    models: Models, space: Space, start: Point | None, rng: np.random.Generator
) -> Found:
    """For any detectors and any model. With a `start`, nothing else is searched for."""
    builder = models.builder
    found = Found([], [], np.zeros(0), [])
    if start or not space.keys:
        peaks = space.vector(start or {})[np.newaxis]
    else:
        surveyed = survey(models.searcher, models.exact, space, SHARPNESS, rng)
        images = getattr(models.exact.interferometers[0], "mirror_images", None)
        peaks = climbed_peaks(builder, space, surveyed, images, rng)
        found = replace(found, coverage=surveyed.bank.coverage)
    if isinstance(builder.route, FullRoute):  # There will be no grids to probe.
        return replace(found, peaks=[space.point(peaks[0])])
    best, vectors, drops = walked(builder, space, peaks, PILOT_POINTS, rng)
    pilot = list(map(space.point, vectors))
    tops = list(map(space.point, [best, *peaks[1:]]))
    spread = Spread(pilot, np.zeros(len(pilot)))
    return replace(found, peaks=tops, pilot=pilot, drops=drops, spreads=[spread])


def search(models: Models, space: Space, npool: int, rng: np.random.Generator) -> Found:
    """Over the whole of `space`."""
    try:
        return _by_levels(models, space, npool, rng)
    except NotIntegrableError:
        return _by_climbing(models, space, None, rng)


def exact_value(exact: ExactTransient, point: Point) -> float:
    try:
        return float(exact.detector_values(point).sum())
    except DOMAIN_ERRORS:
        return -np.inf


def find_signal(
    models: Models, update: bool, npool: int, rng: np.random.Generator
) -> tuple[Point, Found]:
    """The reference, and what the search found. Without `update`, the reference is the guess."""
    priors = models.search_priors
    space = priors.space
    guess = space.fixed | priors.guess
    complete = set(space.keys) <= set(guess)
    if not (update or complete):
        guess = search(models, space.holding(priors.guess), npool, rng).peaks[0]
    if not priors.has_priors:
        return guess, replace(_by_climbing(models, space, guess, rng), peaks=[guess])
    found = search(models, space, npool, rng)
    peaks = list(found.peaks)
    if space.keys and (complete or not update):
        # The user may know of a peak that no search would find.
        slow = models.is_guided and is_stock_model(models.exact.waveform_generator)
        with contextlib.suppress(*DOMAIN_ERRORS):
            peaks += [guess] if slow else _climbed(models.builder, space, [guess], 1)
    peaks.sort(key=lambda point: -exact_value(models.exact, point))
    if update and not (
        complete and exact_value(models.exact, guess) > exact_value(models.exact, peaks[0])
    ):
        guess = peaks[0]
    return guess, replace(found, peaks=peaks)


def surroundings(objective: Objective, peak: Point, rng: np.random.Generator) -> list[Spread]:
    """Draws from the Gaussian that the Fisher matrix gives about a peak, within the priors."""
    space = objective.space
    centre = space.confine(space.vector(peak))
    curvatures, directions = np.linalg.eigh(objective.fisher(centre))
    # The prior's own curvature limits the directions that the data leave free.
    steps = rng.normal(size=(4000, len(centre))) / np.sqrt(np.maximum(curvatures, 0) + 50)
    vectors = space.wrap(centre + steps @ directions.T * space.width)
    vectors = vectors[space.log_prior(vectors) > -np.inf][:200]
    if len(vectors) <= 20:
        return []
    return [Spread(list(map(space.point, vectors)), np.zeros(len(vectors)))]
