"""Making the ladder, and checking it against the exact likelihood at points it was not built on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..aliases import Floats, Point
from ..exact import ExactTransient
from ..ladder import Anchor, Budget, Ladder, Rung, allowed_error, anchored, make_rung
from ..marginalization.scheme import Scheme
from ..options import Settings
from ..progress import progress
from ..quadrature.layout import Layout
from ..quadrature.spacing import split_bands
from ..reference.probes import wander
from ..reference.workshop import Workshop
from ..signal.lal_source import LalSource
from ..signal.routes import SparseRoute
from .grids import outer_layouts, paper_layout, posterior_layout
from .peak import Posterior
from .problem import Problem

PROBES, PRIOR_PROBES, ROUNDS = 160, 96, 4
#: The exact likelihood is called at this many points a round, or fewer for millions of bins.
CHECKS = 64
#: The margin: the check points' worst and mean errors must be within these shares of `max_error`.
WORST_SHARE, MEAN_SHARE = 0.4, 0.07
#: Probes come from the even walkers, and check points from the odd ones.
BUILDERS, CHECKERS = slice(0, None, 2), slice(1, None, 2)


@dataclass(frozen=True)
class Job:
    """The inputs that the steps after the search share. `anchors` starts as the reference."""

    exact: ExactTransient
    workshop: Workshop
    route: SparseRoute
    problem: Problem
    scheme: Scheme
    settings: Settings
    posterior: Posterior
    anchors: list[Anchor]
    rng: np.random.Generator

    def points(self, vectors: Floats) -> list[Point]:
        """Whole points, with calibration drawn from its prior."""
        space, calibration = self.problem.space, self.problem.calibration
        drawn = calibration.draw(self.rng, len(vectors))
        points = [
            space.point(a) | calibration.point(b) for a, b in zip(vectors, drawn, strict=True)
        ]
        if self.scheme.curves:
            for point in points:
                point["recalib_index"] = int(self.rng.integers(len(self.scheme.curves)))
        return points

    def anchor(self, point: Point) -> Anchor:
        return Anchor(point, self.exact.view(point), self.exact.detector_values(point))

    def rung(self, layout: Layout) -> Rung:
        return make_rung(layout, self.workshop.data, self.route, self.scheme, self.anchors)

    def ladder(self, rungs: Sequence[Rung], budget: Budget) -> Ladder:
        view = None if self.exact.is_geocentric else self.exact.view
        return Ladder(self.route, rungs, self.scheme, budget, view)


def _pick(job: Job, walkers: slice, count: int) -> tuple[list[Point], Floats]:
    """Points of these walkers, and their ln L on the working grid."""
    chain, values = job.posterior.chain[:, walkers], job.posterior.values[:, walkers].ravel()
    chosen = job.rng.choice(len(values), count, replace=False)
    vectors = chain.reshape(len(values), chain.shape[-1])[chosen]
    return job.points(vectors), values[chosen]


def _between_rows(job: Job, points: list[Point], drops: Floats) -> None:
    """With time marginalized, the best time is rarely on Bilby's grid. Move some probes off it."""
    space, objective = job.problem.space, job.posterior.objective
    for index in range(0, len(points), 2):
        point = points[index]
        before = objective.value(space.vector(point))
        point["geocent_time"] += job.workshop.step * job.rng.uniform(-0.5, 0.5)
        if (found := objective.terms(space.vector(point))) is not None:
            overlaps, norms = objective.grid.series(*found, 1)
            drops[index] += max(before - (abs(overlaps.sum()) - norms.sum() / 2), 0)


def _errors(ladder: Ladder, checks: Sequence[Anchor]) -> Floats:
    """The ladder's ln L less the exact one. Where it gives none, the exact one is used."""
    errors = np.zeros(len(checks))
    for index, check in enumerate(checks):
        if (found := ladder.inner_products(check.point, check.view)) is not None:
            errors[index] = np.sum(found[0].real - found[1] / 2 + found[2] - check.values)
    return errors


def _advice(job: Job) -> str:
    advice = "To accept that error, raise max_error"
    if (
        isinstance(job.route.source, LalSource)
        and "PhenomX" in job.route.source.approximant
        and job.route.source.groups
    ):
        advice += (
            ". The usual cause is that LAL interpolates this model on the full grid: the waveform "
            "arguments PhenomXHMThresholdMband=0 and PhenomXPHMThresholdMband=0 turn that off"
        )
    return advice


def _checked_rung(job: Job, layout: Layout, peak: float) -> tuple[Rung, list[Anchor]]:
    """The first rung, and the points at which it was last checked."""
    max_error = job.settings.max_error
    count = int(np.clip(4e7 / len(job.workshop.data.frequencies), 8, CHECKS))

    def exactly(walkers: slice, size: int) -> tuple[list[Anchor], Floats]:
        points, values = _pick(job, walkers, size)
        steps = progress(points, "Checking against the exact likelihood")
        return [job.anchor(point) for point in steps], peak - values

    if max_error is None:
        return job.rung(layout), exactly(CHECKERS, count)[0]

    def shares(trial: Rung) -> Floats:
        errors = _errors(job.ladder([trial], Budget(None, peak, peak)), checks)
        return errors / [allowed_error(drop, max_error) for drop in check_drops]

    def shortfall(errors: Floats) -> float:
        return float(max(abs(errors).max() / WORST_SHARE, abs(errors).mean() / MEAN_SHARE))

    probes, values = _pick(job, BUILDERS, PROBES)
    drops, target = peak - values, max_error
    if job.scheme.times:
        _between_rows(job, probes, drops)
    rung = job.rung(posterior_layout(job.workshop, layout, probes, drops, target))
    for rounds_left in reversed(range(ROUNDS)):
        checks, check_drops = exactly(CHECKERS, count)
        errors = shares(rung)
        if len(job.anchors) == 1 and abs(errors.mean()) > MEAN_SHARE / 2:
            # The reference's own error is not typical of the posterior's, so average over more.
            job.anchors.extend(exactly(BUILDERS, count // 2)[0])
            rung = anchored(rung, job.route, job.scheme, job.anchors)
            errors = shares(rung)
        if shortfall(errors) <= 1 or not rounds_left:
            break
        probes, drops = probes + [check.point for check in checks], np.r_[drops, check_drops]
        layout, target = rung.grid.layout, target / 3
        finer = posterior_layout(job.workshop, layout, probes, drops, target)
        if finer.size == layout.size:  # The estimate sees nothing, so the fault lies between nodes.
            finer = layout.with_edges([split_bands(each) for each in layout.edges])
        candidate = job.rung(finer)
        # An error that more nodes do not shrink is the model's own, between its two interfaces.
        if abs(errors).max() < 0.7 and shortfall(shares(candidate)) > 0.75 * shortfall(errors):
            break
        rung = candidate
    return rung, checks


def _outer_rungs(job: Job, layout: Layout, peak: float, max_error: float) -> list[Rung]:
    walkers = job.posterior.chain[-1]
    temperatures = np.geomspace(3, max(peak / 15, 4), len(walkers))
    chain, values = wander(job.posterior.objective, walkers, temperatures, 48, job.rng)
    tail = job.points(np.concatenate(chain[23::8])), peak - values[23::8].ravel()
    prior = job.points(job.problem.space.draw(job.rng, PRIOR_PROBES))
    layouts = outer_layouts(job.workshop, layout, job.scheme, tail, prior, peak, max_error)
    return [job.rung(each) for each in progress(layouts, "Weighting the finer grids")]


def checked_ladder(job: Job, probes: list[Point]) -> tuple[Ladder, Floats, list[str]]:
    """The ladder, its errors at the check points, and the reasons if it must not be used.

    `probes` are the paper's.
    """
    max_error, scheme, reference = job.settings.max_error, job.scheme, job.posterior.reference
    peak = max(float(job.anchors[0].values.sum()), float(job.posterior.values.max()))
    layout = paper_layout(job.workshop, job.problem.space, reference, probes, job.settings)
    first, checks = _checked_rung(job, layout, peak)
    rungs = [first]
    if max_error is not None:
        rungs += _outer_rungs(job, first.grid.layout, peak, max_error)

    ladder, reasons = job.ladder(rungs, Budget(max_error, peak, peak)), []
    if scheme.stand_ins or scheme.curves:
        measured = ladder.for_scheme(scheme, [reference, *(each.point for each in checks[:16])])
        if measured is None:
            reasons.append("the geocent_time prior is too wide to tabulate")
        ladder = measured or ladder
    errors = abs(_errors(ladder, checks))
    if max_error is not None:
        allowed = [allowed_error(peak - check.values.sum(), max_error) for check in checks]
        if not np.all(errors <= allowed):
            reasons.append(
                f"refinement could not reach max_error={max_error:g}: with "
                f"{first.grid.layout.size} nodes the error in ln L is still up to "
                f"{errors.max():.2g}. {_advice(job)}"
            )
    lost = np.mean([ladder.inner_products(check.point, check.view) is None for check in checks])
    if lost > 0.5:
        reasons.append(
            f"{rungs[-1].grid.layout.size} nodes leave {lost:.0%} of the posterior unresolved. "
            "Check that the signal fits in the data, and that the reference is near the peak"
        )
    return ladder, errors, reasons
