"""The search and the pilot points for a model with harmonics, by the marginalized likelihood.

A precessing binary's highest peak often has little prior volume, and the posterior lies elsewhere.
A short run of the importance sampler from the prior finds where, which climbing cannot.
"""

import math
from dataclasses import replace

import numpy as np

from .._support.progress import Progress
from .._support.types import Floats, Point
from ..detectors.routes import SparseRoute
from ..evaluation.budget import Budget
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..evaluation.extrinsic import NotIntegrableError, make_extrinsic_likelihood
from ..evaluation.hierarchy import GridHierarchy
from ..evaluation.integrated_target import make_extrinsic_target
from ..evaluation.level import GridLevel
from ..evaluation.signals import GridSignals
from ..evaluation.sums import NO_CURVES, NO_LAST_BIN
from ..heterodyne.summary_data import make_summary_data
from ..marginalization.extrinsic.tables import TIME
from ..marginalization.marginalized import NOTHING_MARGINALIZED
from ..parameters.frames import Frame
from ..sampler.importance.method import Estimator, ImportanceSampling
from ..sampler.importance.weights import choose_distinct, effective_size, inclusion
from ..target.protocol import IntegratedTarget
from .grid_builder import GridBuilder
from .objective import Objective
from .pilot import WALKERS, PilotChain, better_of
from .search import climb_all, placed_in_sky, working_objective
from .search_priors import SearchPriors
from .survey import survey

#: The run ends once the posterior has this many effective points, or after this many calls.
EFFECTIVE, MOST_CALLS = 40, 7000
#: The pilot chain's steps. With more points than are effective, it reaches well into the tail.
PILOT_STEPS = 12
#: So the first grid need not resolve all of them.
COVERAGE = 0.85
#: Bands for each harmonic in the first working grid, and the most nodes after refining it.
BANDS, MOST_NODES = 12, 350
#: The best points are climbed from, to find the reference.
CLIMBS = 4


def can_search(builder: GridBuilder, search_priors: SearchPriors) -> bool:
    route = builder.route
    tuned = isinstance(route, SparseRoute) and route.name == "tuned"
    return (
        tuned
        and len(route.harmonics) > 1
        and search_priors.has_priors
        and builder.extrinsic.time is not None
    )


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
            if state.rounds:
                logs = state.pool("values") + state.pool("log_prior") - state.pool("log_total")
    return state.pool("cube"), state.pool("drawn"), logs


def integrated_pilot(
    builder: GridBuilder, exact: ExactTransient, search_priors: SearchPriors, start: Point | None,
    rng: np.random.Generator,
) -> PilotChain | Floats:  # fmt: skip
    """The pilot chain, or else, if the run did not reach the posterior, the peaks to walk from.

    start: the reference, if it is to be kept. Raises a `NotIntegrableError` if nothing can be.
    """
    assert isinstance(builder.route, SparseRoute)
    space, everything = search_priors.space, list(range(len(search_priors.space.keys)))
    rough = (
        _rough_points(builder, search_priors, rng)
        if start is None
        else space.vector(start)[np.newaxis]
    )
    points = [start] if start else list(map(space.point, rough))
    spread = rough[0] + space.difference(space.draw(rng, 16), rough[0]) * 0.3
    masses = space.indices(["chirp_mass", builder.extrinsic.time, builder.extrinsic.distance])
    spread[:, masses] = rough[0, masses]
    grid = builder.starting_grid(space, points[0], BANDS)
    probes = [*points[:16], *map(space.point, space.confine(spread))]
    grid = builder.resolve(grid, probes, lambda snr: 0.015 * snr, MOST_NODES, coverage=0.7)
    level = GridLevel(
        make_summary_data(grid, builder.data),
        np.zeros(len(builder.data.strain)),
        NO_LAST_BIN,
        NO_CURVES,
    )
    signals = GridSignals(builder.route, [grid], Frame.of(exact), None)
    hierarchy = GridHierarchy(signals, [level], NOTHING_MARGINALIZED, Budget(None, 0.0))
    plain = Evaluator(exact.unmarginalized(), hierarchy)
    likelihood = make_extrinsic_likelihood(plain, space, points[:1])
    if TIME not in likelihood.priors.integrated or len(likelihood.priors.integrated) == len(
        everything
    ):
        raise NotIntegrableError("the time cannot be integrated out, or nothing else is sampled")
    target = make_extrinsic_target(likelihood, space, points, dict, plain.log_likelihood_ratio)
    cube, drawn, logs = _cool(target, int(rng.integers(2**31)))

    rows = choose_distinct(inclusion(logs, PILOT_STEPS * WALKERS)[0], rng)
    vectors = np.array([space.vector(point) for point in target.points(cube[rows], drawn[rows])])
    objective = Objective(builder, space, level.summary, vectors[logs[rows].argmax()])
    values = np.array([objective.value(vector) for vector in vectors])
    tops = vectors[np.argsort(-values)[:CLIMBS]]
    if complete := set(space.keys) <= set(search_priors.guess):
        tops[-1] = space.confine(space.vector(search_priors.guess))
    peaks = rough if start else climb_all(objective, tops, everything, 15).vectors
    objective = working_objective(builder, space, np.r_[peaks[:1], vectors], 2 * BANDS)
    if not start:
        peaks = climb_all(objective, peaks[:2], everything, 30).vectors
    if effective_size(logs) < EFFECTIVE / 2 or len(rows) < PILOT_STEPS * WALKERS:
        return peaks
    reference = start or space.point(peaks[0])
    if complete and not start:
        reference = better_of(exact, search_priors, reference)
    shape = PILOT_STEPS, WALKERS
    values = np.array([objective.value(vector) for vector in vectors[: math.prod(shape)]])
    return PilotChain(
        reference,
        objective,
        vectors[: len(values)].reshape(*shape, -1),
        values.reshape(shape),
        COVERAGE,
    )
