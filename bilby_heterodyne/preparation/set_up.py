"""The steps of set-up, in order: find the signal, place the nodes, and check them."""

import time
from dataclasses import dataclass, replace

import numpy as np
from bilby.core.prior import PriorDict
from bilby.core.utils import logger

from .._support.progress import Progress
from .._support.types import Point, Stored
from ..detectors.routes import FullRoute, count_harmonics, is_one_call
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..marginalization.marginalized import Marginalization, read_marginalization
from ..parameters.space import make_space
from ..smc.protocol import NamedParticles
from .check import Verdict, check_grid, make_checks
from .drifting import Drifts, whitened_along_reference, whitened_for_search
from .findings import Findings, describe_problem, fitting_findings, search_findings
from .grid_builder import ExtrinsicKeys
from .nodes import NO_GAIN, Placement, beat_grid
from .response_checks import check_injection, check_response
from .route_choice import Models, choose_models, guess_on_route, make_builder
from .search_priors import SearchPriors, read_search_priors
from .settings import Settings
from .summary import SetupSummary, summarize

FULL_GRID_ONLY = "the model gives the reference's waveform only on the full grid"

#: The levels are tried at so many points of the posterior.
KNOWN_POINTS = 32


@dataclass(frozen=True)
class Request:
    """What the user asked of set-up.

    obstacles: the reasons, if any are known already, why the exact route must be taken.
    earlier: the stored findings of another set-up, which are used if they fit.
    npool: the processes that the search may use.
    """

    priors: PriorDict | None
    guess: Point
    settings: Settings
    drifts: Drifts
    obstacles: list[str]
    earlier: Stored | None
    npool: int


@dataclass(frozen=True)
class SetupResult:
    """What set-up found out about the problem.

    placement, verdict: None where no grid was tried. seconds: how long it took, by the clock.
    """

    summary: SetupSummary
    search_priors: SearchPriors
    marginalization: Marginalization
    extrinsic: ExtrinsicKeys
    findings: Findings
    placement: Placement | None = None
    verdict: Verdict | None = None
    seconds: float = 0.0

    @property
    def reference(self) -> Point:
        return self.findings.reference

    @property
    def pilot_points(self) -> list[Point]:
        return self.findings.pilot_points

    @property
    def known_points(self) -> list[Point]:
        """The reference and a few more points of the posterior, for trials."""
        return [self.reference, *self.pilot_points[: KNOWN_POINTS - 1]]

    @property
    def sampled_particles(self) -> list[NamedParticles]:
        """The search's points, as a sampler would hold them under the user's marginalizations."""
        as_sampled = self.marginalization.as_sampled
        named_sets = self.findings.named_sets
        return [replace(each, points=list(map(as_sampled, each.points))) for each in named_sets]

    def announce(self) -> str | None:
        """Log the outcome. A warning that does not concern our own sampler is returned instead."""
        logger.info(str(self.summary))
        for doubt in filter(None, [self.summary.search_doubt, self.findings.doubt]):
            logger.warning(f"Heterodyned likelihood: {doubt}")
        if not self.summary.fallback:
            return None
        text = f"Heterodyned likelihood: {self.summary.fallback}"
        # That sampler keeps these grids, and corrects its own samples.
        if self.verdict and self.verdict.is_unseen:
            return text
        logger.warning(text)
        return None


def _find_signal(models: Models, request: Request, settings: Settings) -> Findings:
    problem = describe_problem(models.builder, models.search_priors, settings)
    if findings := fitting_findings(request.earlier, problem, models.exact):
        logger.info("Heterodyned likelihood: reusing the search of the generation job")
        return findings
    return search_findings(models, problem, settings, request.npool)


def _place_and_check(placement: Placement, models: Models, exact: ExactTransient) -> Verdict | None:
    """Place the nodes and check them.

    None if no grid would be quicker than the exact likelihood.
    """
    max_error = placement.settings.max_error
    if is_one_call(placement.builder.route):
        only = beat_grid(placement, models)
        return check_grid(make_checks(placement, exact, is_final=True), only) if only else None
    grid = placement.paper_grid()
    grid = placement.posterior_grid(grid, max_error) if max_error else grid
    return check_grid(make_checks(placement, exact, is_final=False), grid)


def set_up(exact: ExactTransient, request: Request) -> tuple[Evaluator, SetupResult]:
    with Progress("Setting up", 3) as report:
        return _set_up(exact, request, report)


def _set_up(
    exact: ExactTransient, request: Request, report: Progress
) -> tuple[Evaluator, SetupResult]:
    began = time.perf_counter()
    exact = exact.remembering()
    marginalization = read_marginalization(exact)
    priors = read_search_priors(exact, request.priors, request.guess, marginalization)
    update = request.settings.update_fiducial_parameters or not priors.guess
    settings = replace(request.settings, update_fiducial_parameters=update and priors.has_priors)
    if marginalization.phase and count_harmonics(exact.waveform_generator) > 1:
        logger.warning(
            "Phase marginalization is not valid for a waveform with higher harmonics. The values "
            "are Bilby's, but the posterior will be biased: set phase_marginalization=False"
        )
    drifts = request.drifts
    searched = whitened_for_search(exact, drifts, priors.space) if drifts else exact
    rng = np.random.default_rng(settings.seed)
    builder, reasons = make_builder(searched, marginalization, priors, rng)
    check_injection(searched, builder, settings)

    if priors.guess and not isinstance(builder.route, FullRoute):
        guess = guess_on_route(builder, priors)
        if guess or settings.update_fiducial_parameters:
            priors = replace(priors, guess=guess or {})
        else:
            builder = replace(builder, route=searched.full_route)
            reasons = [FULL_GRID_ONLY]
    models = choose_models(searched, builder, priors)
    report.reach(1, "steps; searching for the signal")
    findings = _find_signal(models, request, settings)
    report.reach(2, "steps; placing and checking the nodes")
    check_response(models.exact, builder, findings, settings)
    if drifts:
        exact, builder = whitened_along_reference(
            exact, drifts, builder, priors.space, findings.reference
        )

    placement = verdict = None
    obstacles = request.obstacles
    is_sparse = not isinstance(builder.route, FullRoute)
    if is_sparse and not (obstacles or builder.with_waveforms([findings.reference])):
        obstacles = [FULL_GRID_ONLY]
    if is_sparse and not obstacles:
        placement = Placement(builder, priors, marginalization, settings, findings)
        verdict = _place_and_check(placement, models, exact)
        obstacles = verdict.obstacles if verdict else [NO_GAIN]

    summary = summarize(exact, builder, findings, verdict, obstacles or reasons, settings)
    summary = replace(summary, dynamic_spectra=list(drifts))
    seconds = time.perf_counter() - began
    result = SetupResult(
        summary, priors, marginalization, builder.extrinsic, findings, placement, verdict, seconds
    )
    return Evaluator(exact, verdict.hierarchy if verdict else None), result


def skipped_set_up(exact: ExactTransient, request: Request, reason: str) -> SetupResult:
    """A set-up with no reference, for a subclass whose parameters Bilby cannot use."""
    given = exact.with_marginalized_priors(request.priors or {})
    priors = SearchPriors(make_space(given), make_space({}), request.guess, bool(given))
    summary = SetupSummary(
        settings=request.settings,
        fallback_reasons=[reason],
        fiducial_parameters=request.guess,
        frequency_bins=len(exact.interferometers.frequency_array),
    )
    keys = ExtrinsicKeys()
    return SetupResult(
        summary,
        priors,
        read_marginalization(exact),
        keys,
        Findings([], problem={}, reference=request.guess),
    )
