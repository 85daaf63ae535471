"""The steps of set-up in order, ending in a ladder that has been checked against the exact value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bilby.core.utils import logger

from ..aliases import Floats, Point
from ..exact import ExactTransient
from ..ladder import Budget, Ladder, Reference, Rung, allowed_error, make_rung
from ..marginalization.scheme import Scheme, read_scheme
from ..options import Settings
from ..progress import progress
from ..quadrature.layout import Layout
from ..quadrature.spacing import split_bands
from ..reference.probes import fisher_probes, wander
from ..reference.workshop import Workshop
from ..signal.routes import FullRoute
from .grids import outer_layouts, paper_layout, posterior_layout
from .peak import Posterior, better_of, explore, find_peaks
from .problem import Problem, open_workshop, pose_problem
from .summary import Summary

PROBES, PRIOR_PROBES, ROUNDS = 160, 96, 4
#: The exact likelihood is called at this many points a round, or fewer for millions of bins.
CHECKS = 64
#: The margin: the check points' worst and mean errors must be within these shares of `max_error`.
WORST_SHARE, MEAN_SHARE = 0.4, 0.07


@dataclass(frozen=True)
class Built:
    """`ladder` is None where the exact likelihood answers everything. `probes` are the paper's."""

    ladder: Ladder | None
    summary: Summary
    problem: Problem
    scheme: Scheme
    probes: list[Point]
    typical: list[Point]


@dataclass(frozen=True)
class Job:
    """The inputs that the steps after the search share."""

    exact: ExactTransient
    workshop: Workshop
    problem: Problem
    scheme: Scheme
    settings: Settings
    reference: Reference
    rng: np.random.Generator

    def points(self, vectors: Floats) -> list[Point]:
        """Whole points, with calibration drawn from its prior."""
        space, calibration = self.problem.space, self.problem.calibration
        drawn = calibration.draw(self.rng, len(vectors))
        points = [space.point(a) | calibration.point(b) for a, b in zip(vectors, drawn, strict=True)]
        if self.scheme.curves:
            for point in points:
                point["recalib_index"] = int(self.rng.integers(len(self.scheme.curves)))
        return points

    def rung(self, layout: Layout) -> Rung:
        return make_rung(layout, self.workshop.data, self.workshop.route, self.scheme, self.reference)

    def ladder(self, rungs: Sequence[Rung], budget: Budget) -> Ladder:
        view = None if self.exact.is_geocentric else self.exact.view
        return Ladder(self.workshop.route, rungs, self.scheme, budget, view)


def _pick(job: Job, posterior: Posterior, walkers: slice, count: int) -> tuple[list[Point], Floats]:
    """Points of these walkers and their ln L. Building and checking use different walkers."""
    chain, values = posterior.chain[:, walkers], posterior.values[:, walkers].ravel()
    chosen = job.rng.choice(len(values), count, replace=False)
    vectors = chain.reshape(len(values), -1)[chosen]
    return job.points(vectors), values[chosen]


def _between_rows(job: Job, points: list[Point], drops: Floats, posterior: Posterior) -> None:
    """With time marginalized, the best time is rarely on Bilby's grid. Move some probes off it."""
    space, objective = job.problem.space, posterior.objective
    for index in range(0, len(points), 2):
        point = points[index]
        before = objective.value(space.vector(point))
        point["geocent_time"] += job.workshop.step * job.rng.uniform(-0.5, 0.5)
        if (found := objective.terms(space.vector(point))) is not None:
            overlaps, norms = objective.grid.series(*found, 1)
            drops[index] += max(before - (abs(overlaps.sum()) - norms.sum() / 2), 0)


def _errors(job: Job, ladder: Ladder, points: Sequence[Point], exact: Floats) -> Floats:
    errors = np.zeros(len(points))
    for index, point in enumerate(points):
        if (found := ladder.inner_products(point, job.exact.view(point))) is not None:
            errors[index] = abs(np.sum(found[0].real - found[1] / 2 + found[2]) - exact[index])
    return errors


def _checked_rung(
    job: Job, posterior: Posterior, layout: Layout, peak: float
) -> tuple[Rung, list[Point], Floats]:
    """The first rung, and the last check points with their exact ln L."""
    max_error, bins = job.settings.max_error, len(job.workshop.data.frequencies)
    count = int(np.clip(4e7 / bins, 8, CHECKS))
    probes, values = _pick(job, posterior, slice(0, None, 2), PROBES)
    drops, target, history = peak - values, max_error, []
    if job.scheme.times:
        _between_rows(job, probes, drops, posterior)
    for _ in range(ROUNDS):
        if target is not None:
            layout = posterior_layout(job.workshop, layout, probes, drops, target)
        rung = job.rung(layout)
        checks, values = _pick(job, posterior, slice(1, None, 2), count)
        steps = progress(checks, "Checking against the exact likelihood")
        exact = np.array([job.exact.detector_values(point).sum() for point in steps])
        if target is None or max_error is None:
            break
        errors = _errors(job, job.ladder([rung], Budget(None, peak, peak)), checks, exact)
        allowed = [allowed_error(peak - value, max_error) for value in np.maximum(exact, values)]
        shares = errors / allowed
        history.append(max(shares.max() / WORST_SHARE, shares.mean() / MEAN_SHARE))
        # An error that two refinements do not shrink is the route's own.
        if history[-1] <= 1 or (len(history) > 2 and history[-1] > 0.7 * history[-3]):
            break
        probes, drops = probes + checks, np.r_[drops, peak - values]
        finer = posterior_layout(job.workshop, layout, probes, drops, target := target / 2)
        if finer.size == layout.size:  # The estimate sees nothing, so the fault lies between nodes.
            finer = layout.with_edges([split_bands(each) for each in layout.edges])
        layout = finer
    return rung, checks, exact


def _outer_rungs(job: Job, posterior: Posterior, layout: Layout, peak: float) -> list[Rung]:
    assert job.settings.max_error is not None
    walkers = posterior.chain[-1]
    temperatures = np.geomspace(3, max(peak / 15, 4), len(walkers))
    chain, values = wander(posterior.objective, walkers, temperatures, 48, job.rng)
    tail = job.points(np.concatenate(chain[23::8])), peak - values[23::8].ravel()
    prior = job.points(job.problem.space.draw(job.rng, PRIOR_PROBES))
    layouts = outer_layouts(job.workshop, layout, job.scheme, tail, prior, peak, job.settings.max_error)
    return [job.rung(each) for each in progress(layouts, "Weighting the finer grids")]


def _ladder(job: Job, posterior: Posterior, probes: list[Point]) -> tuple[Ladder, Floats, list[str]]:
    """The ladder, its errors at the check points, and the reason if it must not be used."""
    settings, scheme, reference = job.settings, job.scheme, job.reference
    peak = max(float(reference.values.sum()), float(posterior.values.max()))
    layout = paper_layout(job.workshop, job.problem.space, reference.point, probes, settings)
    first, checks, exact = _checked_rung(job, posterior, layout, peak)
    rungs = [first]
    if settings.max_error is not None:
        rungs += _outer_rungs(job, posterior, first.grid.layout, peak)

    budget, reasons = Budget(settings.max_error, peak, peak), []
    if scheme.stand_ins or scheme.curves:
        uncontrolled = job.ladder(rungs[:1], Budget(None, peak, peak))
        samples = [scheme.as_sampled(point) for point in [reference.point, *checks[:16]]]
        values = [uncontrolled.log_likelihood_ratio(sample) for sample in samples]
        if known := [value for value in values if value is not None]:
            budget = replace(budget, marginal_peak=max(known))
        else:
            reasons.append("the geocent_time prior is too wide to tabulate: narrow it")
    ladder = job.ladder(rungs, budget)
    errors = _errors(job, ladder, checks, exact)
    if settings.max_error is not None:
        allowed = [allowed_error(peak - value, settings.max_error) for value in exact]
        if not np.all(errors <= allowed):
            reasons.append(
                f"refinement could not reach max_error={settings.max_error:g}: with "
                f"{first.grid.layout.size} nodes the error in ln L is still up to "
                f"{errors.max():.2g}. To accept that error, raise max_error"
            )
    return ladder, errors, reasons


def build(exact: ExactTransient, priors: Any, guess: Point, settings: Settings) -> Built:
    rng = np.random.default_rng(settings.seed)
    scheme, problem = read_scheme(exact), pose_problem(exact, priors, guess)
    workshop, reasons = open_workshop(exact, scheme, problem, rng)
    space = problem.space
    update = problem.has_priors and (settings.update_fiducial_parameters or not problem.guess)
    # Its own stream, so that later steps are the same whether or not the search ran.
    peaks = find_peaks(workshop, problem, scheme, update, np.random.default_rng([settings.seed, 1]))
    ladder, errors, probes, typical = None, np.zeros(0), [], []
    if isinstance(workshop.route, FullRoute):
        point = better_of(exact, problem, space.point(peaks[0])) if update else space.point(peaks[0])
    else:
        posterior = explore(workshop, exact, problem, peaks, update, rng)
        point = posterior.reference
    if (products := exact.inner_products(point)) is None:
        raise ValueError(f"The source model gives no waveform at fiducial_parameters, {point}")
    reference = Reference(point, exact.view(point), products[0].real - products[1] / 2)
    if not isinstance(workshop.route, FullRoute):
        job = Job(exact, workshop, problem, scheme, settings, reference, rng)
        vectors = fisher_probes(posterior.objective, space.vector(point), settings.chi_squared)
        probes = [space.point(vector) for vector in vectors]
        typical = [space.point(vector) for vector in posterior.chain[-1]]
        ladder, errors, failures = _ladder(job, posterior, probes)
        if failures:
            ladder, reasons = None, failures

    route = ladder.route if ladder else FullRoute(exact.waveform_generator, exact.interferometers)
    jitter = {"time_jitter": 0.0} if scheme.times and scheme.times.jitter else {}
    summary = Summary(
        route=route.name,
        route_description=route.description,
        fallback_reasons=reasons,
        harmonics=list(route.harmonics),
        fiducial_parameters={key: float(value) for key, value in (point | jitter).items()},
        reference_snr=float(np.sqrt(products[1].sum())),
        reference_log_likelihood_ratio=float(reference.values.sum()),
        frequency_bins=len(workshop.data.frequencies),
        nodes=[rung.grid.layout.size for rung in ladder.rungs] if ladder else [],
        checked_points=len(errors) if ladder else 0,
        mean_error=float(errors.mean()) if ladder else 0.0,
        max_error=float(errors.max()) if ladder else 0.0,
        settings=replace(settings, update_fiducial_parameters=update),
    )
    if reasons:
        logger.warning(f"Heterodyned likelihood: taking the slower {route.name} route, because " + "; ".join(reasons))
    logger.info(str(summary))
    return Built(ladder, summary, problem, scheme, probes, typical)
