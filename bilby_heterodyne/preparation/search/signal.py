"""Finding the signal: from the priors and a guess to a reference, and points about it."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..._support.progress import progress
from ..._support.types import DOMAIN_ERRORS, Floats, Point
from ...detectors.routes import FullRoute, SparseRoute
from ...evaluation.exact import ExactTransient
from ...extrinsic.integrability import (
    NotIntegrableError,
    check_detectors,
    make_extrinsic_likelihood,
)
from ...extrinsic.level import make_level, sampled_coordinates
from ...extrinsic.series import LOG_LIKELIHOOD
from ...parameters.space import Space
from ...smc.protocol import NamedParticles
from ...waveforms.dephasing import Dephasing
from ...waveforms.guides import is_stock_model
from ..grid_builder import GridBuilder
from ..route_choice import Models
from .bank import COVERAGE, Bank
from .exploring import (
    HANDOVER,
    Evaluated,
    Explored,
    Survey,
    explore,
    joined_evaluations,
    search_bank,
    survey,
)
from .objective import Objective, climb, working_objective
from .own_parameters import dephased, own_dephasing, own_keys, search_own_parameters
from .rivals import MOST_RIVALS, Peak, find_peaks, on_other_peaks, peak_numbers
from .walk import PEAK_DEPTH, SHARPNESS, Images, Peaks, all_views, climbed_peaks, walked

#: The points that spread like the posterior, of which the grids' probes and checks are made.
PILOT_POINTS = 192
#: The best few of them are climbed from, by at most so many steps.
CLIMBS = 2
CLIMB_STEPS = 15
#: A slow model is tried at this many of its guide's points.
TRIED = 40
#: Where only a peak's height is known, its ln evidence is taken to be this much lower.
OCCAM_FACTOR = 30.0
UNCOVERED = (
    "the search covered only {:.0%} of the priors of {}, and may have missed a narrow peak. Narrow "
    "those priors, or say where the peak is in fiducial_parameters"
)
TOO_MANY_PEAKS = (
    f"the data hold more than {MOST_RIVALS + 1} separate candidates within the priors. Narrow the "
    "prior of the time or of the chirp mass"
)


@dataclass(frozen=True)
class Found:
    """The outcome of a search.

    peaks: the greatest first. pilot_points: they spread like its posterior, but are not samples.
    drops: how far below the peak each of those lies in ln L.
    named_sets: particles for the sampler to start from, each with the index of one of `peaks`.
    doubt: why a peak that matters may be missing, if one may be.
    coverage: see `Bank`. evaluated: the points from which the sampler's emulator first learns.
    """

    peaks: list[Point]
    pilot_points: list[Point] = field(default_factory=list)
    drops: Floats = field(default_factory=lambda: np.zeros(0))
    named_sets: list[NamedParticles] = field(default_factory=list)
    coverage: float = 1.0
    evaluated: Evaluated | None = None
    doubt: str = ""


def _in_own_conventions(
    exact: ExactTransient, space: Space, points: list[Point], rng: np.random.Generator
) -> list[tuple[float, Point]]:
    """A guide's points with their extrinsic parameters drawn under the user's model, and ln L."""
    known = next((each for each in points if exact_value(exact, each) > -np.inf), points[0])
    likelihood = make_extrinsic_likelihood(exact, None, space, [known], whole_phase=True)
    level = make_level(likelihood, sampled_coordinates(likelihood, space), [])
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


def _with_own_parameters(
    models: Models, space: Space, found: Found, rng: np.random.Generator
) -> Found:
    """Add the peaks in the parameters of the user's own model. The highest of all comes first."""
    if not (keys := own_keys(models.builder, space)):
        return found
    own = search_own_parameters(models.builder, space, found.peaks[0], rng)
    found = replace(
        found, peaks=found.peaks + own.peaks, coverage=min(found.coverage, own.coverage)
    )
    if own.coverage < COVERAGE and not set(keys) <= set(models.search_priors.guess):
        found = replace(found, doubt=found.doubt or UNCOVERED.format(own.coverage, ", ".join(keys)))
    values = [exact_value(models.exact, each) for each in [found.peaks[0], *own.peaks[:1]]]
    if values[-1] <= values[0]:
        return found
    named_sets = [replace(each, peak=each.peak + 1) for each in found.named_sets]
    others = [each for each in found.peaks if each is not own.peaks[0]]
    return replace(found, peaks=[own.peaks[0], *others], named_sets=named_sets)


def _with_walk(
    builder: GridBuilder, space: Space, found: Found, count: int, rng: np.random.Generator
) -> Found:
    """Add pilot points from a walk about the first `count` peaks."""
    tops = np.array(list(map(space.vector, found.peaks[:count])))
    best, vectors, drops = walked(builder, space, tops, PILOT_POINTS, rng)
    peaks = [space.point(best), *found.peaks[1:]]
    return replace(found, peaks=peaks, pilot_points=list(map(space.point, vectors)), drops=drops)


def _top(models: Models, space: Space, starts: list[Point]) -> Point:
    """The top of a peak under the user's model, from some of its points, the best first."""
    if not models.is_guided:
        return _climbed(models.builder, space, starts, CLIMBS)[0]
    # A stock model's peak is worth less than the slow calls that it would take.
    stock = is_stock_model(models.exact.waveform_generator)
    return starts[0] if stock else _climbed(models.builder, space, starts[:4], 1)[0]


def _apart(builder: GridBuilder, peaks: list[Peak[Explored]]) -> list[Peak[Explored]]:
    """The peaks, each without its points on the others, and the greatest first."""
    if len(peaks) == 1:
        return peaks
    apart = []
    for peak in peaks:
        others = [each.point for each in peaks if each is not peak]
        own = peak.details.without(partial(on_other_peaks, builder, own=peak.point, others=others))
        change = own.log_evidence - peak.details.log_evidence
        apart.append(Peak(peak.point, peak.log_evidence + change, own))
    return sorted(apart, key=lambda each: -each.log_evidence)


def _guide_bank(
    models: Models, space: Space, rng: np.random.Generator
) -> tuple[Bank, Dephasing | None]:
    """The search's bank, and the dephasing that it has if a guide lacks some parameters."""
    exact, builder = models.explorer
    bank = search_bank(models.searcher, exact, space, rng)
    if not (models.is_guided and own_keys(builder, space)):
        return bank, None
    best = survey(bank.candidates, bank.coordinates, HANDOVER, rng).at_its_distance(builder)
    if dephasing := own_dephasing(models.exact.waveform_generator, builder, space, best):
        # The search is far quicker if the distance only scales the signal.
        dephasing = replace(dephasing, distance=None)
        wider = search_bank(dephased(models.searcher, dephasing), exact, space, rng)
        if wider.coverage >= min(bank.coverage, COVERAGE):
            return wider, dephasing
    return bank, None


def _by_levels(models: Models, space: Space, npool: int, rng: np.random.Generator) -> Found:
    """The engine's search. It may raise a `NotIntegrableError`."""
    exact, builder = models.explorer
    check_detectors(exact)
    if not (isinstance(builder.route, SparseRoute) and builder.extrinsic.time):
        raise NotIntegrableError("no model is quick enough, or the time is fixed")

    def follow(data: GridBuilder, surveyed: Survey) -> Peak[Explored]:
        explored = explore(data, exact, space, surveyed, npool, rng)
        return Peak(explored.typical, explored.log_evidence, explored)

    bank, dephasing = _guide_bank(models, space, rng)
    builder = dephased(builder, dephasing)
    peaks, is_cut_short = find_peaks(bank, space, builder, HANDOVER, follow, rng)
    peaks = _apart(builder, peaks)
    explored = peaks[0].details
    pilot, values = explored.pilot(PILOT_POINTS, rng)
    starts = [pilot[row] for row in np.argsort(-values)[:CLIMBS]] + pilot[:12]
    others = [each.point for each in peaks[1:]]
    if models.is_guided:
        # The grids take their probes from the guide, and their checks from the first of these.
        own = _in_own_conventions(models.exact, space, pilot[:TRIED], rng)
        starts = [point for _, point in sorted(own, key=lambda pair: -pair[0])]
        pilot = [point for _, point in own] + pilot[TRIED:]
        others = [_in_own_conventions(models.exact, space, [each], rng)[0][1] for each in others]
    found = Found(
        peaks=[_top(models, space, each) for each in [starts, *([point] for point in others)]],
        pilot_points=pilot,
        drops=values.max() + 1 - values[: len(pilot)],
        named_sets=[
            replace(s, peak=n) for n, p in enumerate(peaks) for s in p.details.named_sets()
        ],
        coverage=bank.coverage,
        evaluated=joined_evaluations([each.details for each in peaks]),
        doubt=TOO_MANY_PEAKS if is_cut_short else "",
    )
    explored_top = found.peaks[0]
    found = _with_own_parameters(models, space, found, rng)
    keys = set(own_keys(models.builder, space)) - set(dephasing.bounds if dephasing else ())
    if models.is_guided and keys:
        # Deviations that are drawn from their priors would put the checks far below the peak.
        fitted = [point | {key: found.peaks[0][key] for key in keys} for point in pilot[:TRIED]]
        own = _in_own_conventions(models.exact, space, fitted, rng)
        return replace(found, pilot_points=[point for _, point in own] + pilot[TRIED:])
    if models.is_guided:
        return found
    # The model's own parameters may have led to another peak, which needs points of its own.
    if peak_numbers(builder, [explored_top, found.peaks[0]])[1]:
        return _with_walk(builder, space, found, 1, rng)
    return found


def _mirror_images(models: Models) -> Images | None:
    return getattr(models.exact.interferometers[0], "mirror_images", None)


def _climbed_from_bank(models: Models, space: Space, rng: np.random.Generator) -> tuple[Found, int]:
    """The peaks that climbing finds, and how many of the first are views of the greatest."""

    def follow(data: GridBuilder, surveyed: Survey) -> Peak[list[Point]]:
        vectors, height = climbed_peaks(data, space, surveyed, _mirror_images(models), rng)
        tops = list(map(space.point, vectors))
        return Peak(tops[0], height - OCCAM_FACTOR, tops)

    bank = search_bank(models.searcher, models.exact, space, rng)
    data = models.builder
    peaks, is_cut_short = find_peaks(bank, space, data, SHARPNESS, follow, rng, OCCAM_FACTOR / 2)
    tops = [top for each in peaks for top in each.details]
    doubt = TOO_MANY_PEAKS if is_cut_short else ""
    found = Found(tops, coverage=bank.coverage, doubt=doubt)
    found = _with_own_parameters(models, space, found, rng)
    is_moved = peak_numbers(models.builder, [tops[0], found.peaks[0]])[1]
    return found, 1 if is_moved else len(peaks[0].details) + (found.peaks[0] is not tops[0])


def _walked_in_all_views(
    models: Models, space: Space, found: Found, views: int, rng: np.random.Generator
) -> Found:
    """Walk about the first `views` peaks, and again if that leads to a higher one."""
    climbed = exact_value(models.exact, found.peaks[0])
    found = _with_walk(models.builder, space, found, views, rng)
    height = exact_value(models.exact, found.peaks[0])
    if height > climbed + PEAK_DEPTH / 2:
        # The walk has left a lower peak, on which the other views still stand.
        top = Peaks(space.vector(found.peaks[0])[np.newaxis], np.array([height]))
        tops, _ = all_views(models.builder, space, top, _mirror_images(models))
        found = replace(found, peaks=[*map(space.point, tops), *found.peaks[views:]])
        found = _with_walk(models.builder, space, found, len(tops), rng)
    return found


def _by_climbing(
    models: Models, space: Space, start: Point | None, rng: np.random.Generator
) -> Found:
    """Search by climbing, which works for any detectors and any model.

    With a `start`, nothing else is searched for.
    """
    found = Found([space.point(space.vector(start or {}))] if start or not space.keys else [])
    views = 1
    if not found.peaks:
        found, views = _climbed_from_bank(models, space, rng)
    if isinstance(models.builder.route, FullRoute):  # There will be no grids to probe.
        return found
    if start:
        found = _with_walk(models.builder, space, found, views, rng)
    else:
        found = _walked_in_all_views(models, space, found, views, rng)
    return replace(
        found, named_sets=[NamedParticles(found.pilot_points, np.zeros(len(found.pilot_points)))]
    )


def search(models: Models, space: Space, npool: int, rng: np.random.Generator) -> Found:
    """Search for the signal over the whole of `space`."""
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
    tops = peaks[:1]
    if space.keys and (complete or not update):
        # The user may know of a peak that no search would find.
        slow = models.is_guided and is_stock_model(models.exact.waveform_generator)
        with contextlib.suppress(*DOMAIN_ERRORS):
            peaks += [guess] if slow else _climbed(models.builder, space, [guess], 1)
            tops += peaks[-1:]
    if update:
        guess = max(tops + [guess] * complete, key=lambda point: exact_value(models.exact, point))
    return guess, replace(found, peaks=peaks)


def surroundings(
    objective: Objective, peak: Point, rng: np.random.Generator
) -> list[NamedParticles]:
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
    return [NamedParticles(list(map(space.point, vectors)), np.zeros(len(vectors)))]
