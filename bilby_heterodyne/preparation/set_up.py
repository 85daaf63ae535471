"""The steps of set-up, in order."""

import contextlib
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from bilby.core.prior import PriorDict
from bilby.core.utils import logger

from .._support.types import Point, Stored
from ..detectors.routes import FullRoute, count_harmonics, is_one_call
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..extrinsic.integrability import NotIntegrableError
from ..marginalization.marginalized import Marginalization, read_marginalization
from ..parameters.space import make_space
from .checking import RefinementInputs, checked_hierarchy
from .drifting import Drifts, whitened_along_reference, whitened_for_search
from .extrinsic_keys import ExtrinsicKeys
from .findings import Findings, as_tried, describe_problem, fitting_findings
from .grid_builder import GridBuilder
from .grid_inputs import GridInputs, reference_anchor
from .integrated_search import Found, can_search, integrated_search
from .pilot import better_of, explore, find_peaks
from .probes import fisher_probes
from .rough import guide_builder
from .route_choice import make_builder
from .search_priors import SearchPriors, read_search_priors
from .settings import Settings
from .single_grid import NO_GAIN, checked_single_grid
from .summary import SetupSummary
from .verdict import Verdict, judge_plan


@dataclass(frozen=True)
class SetupResult:
    """What set-up found out about the problem, apart from the grids.

    seconds: how long it took, by the clock.
    """

    summary: SetupSummary
    search_priors: SearchPriors
    marginalization: Marginalization
    extrinsic: ExtrinsicKeys
    findings: Findings
    guess: Point
    seconds: float

    @property
    def reference(self) -> Point:
        return self.findings.reference

    @property
    def pilot_points(self) -> list[Point]:
        return self.findings.pilot_points


def _search(
    builder: GridBuilder,
    exact: ExactTransient,
    search_priors: SearchPriors,
    marginalization: Marginalization,
    update: bool,
    plain: bool,
    rng: np.random.Generator,
) -> Found:
    """By the marginalized likelihood where that is better, unless `plain`."""
    climbed = partial(find_peaks, builder, search_priors, marginalization, update, rng)
    if not plain and can_search(builder, exact, search_priors):
        kept = None if update else search_priors.space.point(climbed()[0])
        with contextlib.suppress(NotIntegrableError):
            return integrated_search(builder, exact, search_priors, kept, rng)
    return Found(climbed(), [], None)


def _explorer(
    exact: ExactTransient, builder: GridBuilder, search_priors: SearchPriors,
    rng: np.random.Generator,
) -> tuple[ExactTransient, GridBuilder]:  # fmt: skip
    """What to search and explore with: a guide for a model that takes one costly call."""
    if is_one_call(builder.route):
        with contextlib.suppress(NotIntegrableError):
            return guide_builder(exact.unmarginalized(), search_priors, None, rng)
    return exact, builder


def _refine(
    inputs: RefinementInputs, problem: Stored, explorer: GridBuilder, update: bool
) -> tuple[Findings, Verdict | None]:
    """`explorer` is the builder that made the pilot chain."""
    pilot, space = inputs.pilot, inputs.search_priors.space
    vector = space.vector(pilot.reference)
    fisher = pilot.objective.fisher(vector)
    vectors = fisher_probes(pilot.objective, vector, fisher, inputs.settings.chi_squared)
    probes = list(map(space.point, vectors))
    some = np.concatenate(pilot.chain[:: -max(len(pilot.chain) // 7, 1)])
    if is_one_call(inputs.route):
        reference, verdict = checked_single_grid(inputs, explorer, update)
    else:
        reference = reference_anchor(inputs.exact, pilot.reference)[0]
        verdict = checked_hierarchy(inputs, reference, probes)
    findings = Findings(
        problem, reference.point, float(reference.values.sum()), inputs.search_priors.guess, fisher,
        probes, list(map(space.point, some)), verdict.plan if verdict else None,
    )  # fmt: skip
    return findings, verdict


def set_up(
    exact: ExactTransient, priors: PriorDict | None, guess: Point, settings: Settings,
    drifts: Drifts, obstacles: list[str], as_released: bool = False, earlier: Stored | None = None,
) -> tuple[Evaluator, SetupResult]:  # fmt: skip
    """Find the reference, and make and check the grids.

    `obstacles` are the reasons, if any are known already, why the exact route must be taken.
    `as_released` repeats the choices of release 0.1, on whose reference its checkpoints depend.
    `earlier` are the stored findings of another set-up, which are used if they fit.
    """
    began, rng = time.perf_counter(), np.random.default_rng(settings.seed)
    marginalization = read_marginalization(exact)
    search_priors = read_search_priors(exact, priors, guess)
    space = search_priors.space
    if drifts:
        exact = whitened_for_search(exact, drifts, space)
    tried = as_tried(search_priors, earlier)
    builder, reasons = make_builder(exact, marginalization, tried, rng, as_released, bool(drifts))
    if marginalization.phase and count_harmonics(exact.waveform_generator) > 1:
        logger.warning(
            "Phase marginalization is not valid for a waveform with higher harmonics. The values "
            "are Bilby's, but the posterior will be biased: set phase_marginalization=False"
        )
    route = builder.route
    sparse = None if isinstance(route, FullRoute) or obstacles else route
    update = search_priors.has_priors and (
        settings.update_fiducial_parameters or not search_priors.guess
    )
    problem, verdict = describe_problem(exact, builder, bool(sparse), search_priors, settings), None
    if findings := fitting_findings(earlier, problem, exact) if earlier and not drifts else None:
        logger.info("Heterodyned likelihood: reusing the set-up of the generation job")
        if sparse and findings.plan:
            inputs = GridInputs(exact, builder, sparse, search_priors, marginalization, settings)
            verdict = judge_plan(inputs, findings.plan)
    else:
        plain = as_released or bool(drifts or obstacles)
        explored, explorer = _explorer(exact, builder, search_priors, rng)
        found = _search(explorer, explored, search_priors, marginalization, update, plain, rng)
        point = space.point(found.peaks[0])
        if drifts:
            exact, builder = whitened_along_reference(exact, drifts, builder, space, point)
            explored, explorer = exact, builder
        if sparse:
            pilot = found.pilot or explore(
                explorer, explored, search_priors, found.peaks, update, rng
            )
            refinement = RefinementInputs(
                exact, builder, sparse, search_priors, marginalization, settings, pilot, rng
            )
            findings, verdict = _refine(refinement, problem, explorer, update)
        else:
            point = better_of(exact, search_priors, point) if update else point
            value = float(reference_anchor(exact, point)[0].values.sum())
            fisher = np.zeros((len(space.keys), len(space.keys)))
            findings = Findings(
                problem, point, value, search_priors.guess, fisher, [], found.points, None
            )
    reference, snr = reference_anchor(exact, findings.reference)
    hierarchy, errors = (verdict.hierarchy, verdict.errors) if verdict else (None, np.zeros(0))
    if sparse:
        obstacles = verdict.obstacles if verdict else [NO_GAIN]
    if obstacles:
        hierarchy, errors, reasons = None, np.zeros(0), obstacles
        route = FullRoute(exact.waveform_generator, exact.interferometers)

    jitter = {"time_jitter": 0.0} if marginalization.times and marginalization.times.jitter else {}
    summary = SetupSummary(
        route=route.name,
        route_description=route.description,
        fallback_reasons=reasons,
        dynamic_spectra=list(drifts),
        harmonics=list(route.harmonics),
        fiducial_parameters={
            key: float(value) for key, value in (reference.point | jitter).items()
        },
        reference_snr=snr,
        reference_log_likelihood_ratio=float(reference.values.sum()),
        frequency_bins=len(builder.data.frequencies),
        nodes=[level.grid.size for level in hierarchy.levels] if hierarchy else [],
        checked_points=len(errors),
        mean_error=float(errors.mean()) if hierarchy else 0.0,
        max_error=float(errors.max(initial=0.0)),
        settings=replace(settings, update_fiducial_parameters=update),
    )
    result = SetupResult(
        summary, search_priors, marginalization, builder.extrinsic, findings, guess,
        time.perf_counter() - began,
    )  # fmt: skip
    return Evaluator(exact, hierarchy), result


def skipped_set_up(
    exact: ExactTransient, priors: PriorDict | None, guess: Point, settings: Settings, reason: str
) -> SetupResult:
    """With no reference, for a subclass whose parameters Bilby's own methods cannot use."""
    given = dict(priors or {}) | {
        key: exact.priors[key] for key in exact.marginalized_parameters if key in exact.priors
    }
    given.pop("time_jitter", None)
    search_priors = SearchPriors(make_space(given), make_space({}), guess, bool(given))
    summary = SetupSummary(
        FullRoute.name, FullRoute.description, [reason], [], list(FullRoute.harmonics), guess,
        np.nan, np.nan, len(exact.interferometers.frequency_array), [], 0, 0.0, 0.0, settings,
    )  # fmt: skip
    findings = Findings({}, guess, np.nan, guess, np.zeros((0, 0)), [], [], None)
    keys = ExtrinsicKeys(None, None, None)
    return SetupResult(summary, search_priors, read_marginalization(exact), keys, findings, {}, 0.0)
