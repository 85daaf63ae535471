"""The search and the pilot points for a model with harmonics, by the marginalized likelihood.

A precessing binary's highest peak often has little prior volume, and the posterior lies elsewhere.
A short run of the importance sampler from the prior finds where, which climbing cannot.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._support.progress import Progress, progress
from .._support.types import Floats, Point
from ..detectors.routes import FullRoute, SparseRoute
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..extrinsic.integrability import NotIntegrableError, make_extrinsic_likelihood
from ..extrinsic.level import make_extrinsic_target
from ..extrinsic.tables import TIME
from ..parameters.space import Space
from ..sampler.importance.estimates import Estimator
from ..sampler.importance.method import ImportanceSampling
from ..sampler.importance.weights import effective_size, inclusion, resample
from ..sampler.protocol import IntegratedTarget
from ..waveforms.guides import is_stock_model
from .grid_builder import GridBuilder
from .pilot import WALKERS, PilotChain, better_of
from .rough import BANDS, guide_builder, rough_evaluator, wants_guide
from .search import climb_all, placed_in_sky, working_objective
from .search_priors import SearchPriors
from .survey import survey

#: The run ends once the posterior has this many effective points, or after this many calls.
EFFECTIVE, MOST_CALLS = 40, 7000
#: The pilot chain's steps. With more points than are effective, it reaches well into the tail.
PILOT_STEPS = 12
#: So the first grid need not resolve all of them.
COVERAGE = 0.85
#: The best points are climbed from, to find the reference.
CLIMBS = 4
#: Where there will be no grids, a slow model is tried at only this many of a guide's points.
TRIED = 40


def can_search(builder: GridBuilder, exact: ExactTransient, search_priors: SearchPriors) -> bool:
    """For LAL's models with harmonics, and for any stock model that a guide can stand in for."""
    route, generator = builder.route, exact.waveform_generator
    harmonics = route.name == "tuned" and len(route.harmonics) > 1
    guided = is_stock_model(generator) and wants_guide(generator, route)
    return (harmonics or guided) and search_priors.has_priors and builder.extrinsic.time is not None


def _rough_points(
    builder: GridBuilder, search_priors: SearchPriors, rng: np.random.Generator
) -> Floats:
    """Vectors of the survey's best templates, by the dominant harmonic alone."""
    assert isinstance(builder.route, SparseRoute)
    space = search_priors.space
    dominant = replace(builder, route=replace(builder.route, model=builder.route.model.dominant()))
    found = survey(dominant, space, search_priors.guess, rng)
    return placed_in_sky(replace(dominant, effort=dominant.effort / 10), space, found, rng)[0]


def _cool(target: IntegratedTarget, seed: int) -> tuple[Floats, Floats, Floats]:
    """The pool's points, their draws and their ln weights."""
    method = ImportanceSampling(Estimator(target), 1)
    state, logs = method.start(seed), np.zeros(0)
    with Progress("Searching with the marginalized likelihood", MOST_CALLS) as report:
        while state.calls < MOST_CALLS and effective_size(logs) < EFFECTIVE:
            state = method.step(state, lambda tasks: list(map(method.worker, tasks)))
            report.reach(state.calls)
            logs = state.log_weights
    return state.pool("cube"), state.pool("drawn"), logs


def _spread_points(
    builder: GridBuilder,
    exact: ExactTransient,
    search_priors: SearchPriors,
    start: Point | None,
    rng: np.random.Generator,
) -> tuple[list[Point], bool]:
    """Distinct points, the weightiest first, and whether they reach the posterior."""
    space = search_priors.space
    points = (
        [start] if start else list(map(space.point, _rough_points(builder, search_priors, rng)))
    )
    rough = rough_evaluator(builder, exact, space, points, rng)
    likelihood = make_extrinsic_likelihood(rough, space, points[:1], draw_phase=True)
    if TIME not in likelihood.priors.integrated or len(likelihood.priors.integrated) == len(
        space.keys
    ):
        raise NotIntegrableError("the time cannot be integrated out, or nothing else is sampled")
    target = make_extrinsic_target(likelihood, space, points, dict, rough.log_likelihood_ratio)
    cube, drawn, logs = _cool(target, int(rng.integers(2**31)))
    rows = resample(inclusion(logs, PILOT_STEPS * WALKERS), rng)
    rows = rows[np.argsort(-logs[rows], kind="stable")]
    reached = effective_size(logs) >= EFFECTIVE / 2 and len(rows) == PILOT_STEPS * WALKERS
    return target.points(cube[rows], drawn[rows]), reached


def in_own_conventions(
    exact: ExactTransient, space: Space, points: list[Point], rng: np.random.Generator,
    draw_phase: bool = True,
) -> list[Point]:  # fmt: skip
    """A guide's points, with their extrinsic parameters drawn again under the user's model.

    They are returned with the likeliest first. Without `draw_phase`, the guide's phase is kept if
    a new one would need a new waveform.
    """
    known = next((each for each in points if exact.inner_products(each) is not None), points[0])
    likelihood = make_extrinsic_likelihood(Evaluator(exact, None), space, [known], draw_phase)
    # These points only start the sampler, so they are not worth five waveforms each.
    likelihood = replace(likelihood, narrow_phase=False)
    estimates = [
        likelihood.estimate(each, rng, 10) for each in progress(points, "Trying the model")
    ]
    pairs = [
        (found.value, likelihood.priors.point(p, found.drawn))
        for p, found in zip(points, estimates, strict=True)
        if found and found.value > -np.inf
    ]
    if not pairs:
        raise NotIntegrableError("the model has no waveform where the guide finds the signal")
    return [point for _, point in sorted(pairs, key=lambda pair: -pair[0])]


@dataclass(frozen=True)
class Found:
    """The outcome of the search.

    peaks: (peaks, keys), the highest first. points: spread like the posterior, or a guide's.
    pilot: None if the run did not reach the posterior, or if there will be no grids.
    """

    peaks: Floats
    points: list[Point]
    pilot: PilotChain | None


def integrated_search(
    builder: GridBuilder, exact: ExactTransient, search_priors: SearchPriors, start: Point | None,
    rng: np.random.Generator,
) -> Found:  # fmt: skip
    """`start` is the reference, if it is to be kept. It may raise a `NotIntegrableError`."""
    space, exact = search_priors.space, exact.unmarginalized()
    everything, gridless = list(range(len(space.keys))), isinstance(builder.route, FullRoute)
    if start and gridless:
        return Found(space.vector(start)[np.newaxis], [], None)
    if wants_guide(exact.waveform_generator, builder.route):
        guided, cheap = guide_builder(exact, search_priors, None, rng)
        points, reached = _spread_points(cheap, guided, search_priors, start, rng)
        own = in_own_conventions(exact, space, points[: TRIED if gridless else None], rng)
        if gridless:
            best = max(own[: TRIED // 4], key=lambda point: exact.detector_values(point).sum())
            return Found(space.vector(best)[np.newaxis], points, None)
        points, reached = own, reached and len(own) == len(points)
    else:
        points, reached = _spread_points(builder, exact, search_priors, start, rng)
    vectors = np.array(list(map(space.vector, points)))
    peaks = space.vector(start)[np.newaxis] if start else vectors[:1]
    if not start:
        objective = working_objective(builder, space, vectors[:32], 2 * BANDS)
        values = [objective.value(vector) for vector in vectors[: 4 * TRIED]]
        tops = vectors[np.argsort(values)[::-1][: builder.scaled(CLIMBS, 1)]]
        if set(space.keys) <= set(search_priors.guess):
            tops = np.r_[tops, [space.confine(space.vector(search_priors.guess))]]
        peaks = climb_all(objective, tops, everything, 25).vectors
    if not reached:
        return Found(peaks, points, None)
    vectors = rng.permutation(vectors)
    objective = working_objective(builder, space, np.r_[peaks[:1], vectors], 2 * BANDS)
    chain = vectors.reshape(PILOT_STEPS, WALKERS, -1)
    heights = np.array([[objective.value(vector) for vector in step] for step in chain])
    reference = start or better_of(exact, search_priors, space.point(peaks[0]))
    return Found(peaks, points, PilotChain(reference, objective, chain, heights, COVERAGE))
