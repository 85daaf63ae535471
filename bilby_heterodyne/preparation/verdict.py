"""Judging finished grids against the exact likelihood, at points that they never saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from bilby.core.utils import logger

from .._support.types import Floats, Integers, Point
from ..detectors.routes import is_one_call
from ..evaluation.budget import Budget, allowed_error
from ..evaluation.hierarchy import GridHierarchy
from ..evaluation.level import Anchor, GridLevel
from ..heterodyne.frequency_grid import make_grid
from ..waveforms.generators import uninterpolated
from .grid_inputs import GridInputs

#: The exact likelihood is called at this many points a round, or fewer for millions of bins.
CHECKS, CHECK_BINS, MARGINALIZED_CHECKS = 64, 4e7, 6
#: The worst of a thousand samples can be twice the worst check point, so this share gets a warning.
NARROW_MARGIN = 0.5


@dataclass(frozen=True)
class GridPlan:
    """All that set-up's trials decided, from which the same grids can be made at once.

    edges: for each level and harmonic, its bands' edges as bins.
    anchors: the points of the residual, the reference first. checks: the check points.
    peak: the highest ln L that was seen.
    """

    edges: list[list[Integers]]
    anchors: list[Point]
    checks: list[Point]
    peak: float


@dataclass(frozen=True)
class Verdict:
    """The grids, their errors at the check points, and the reasons if they must not be used."""

    hierarchy: GridHierarchy
    errors: Floats
    obstacles: list[str]
    plan: GridPlan


def _errors(hierarchy: GridHierarchy, points: Sequence[Point], exact: Sequence[float]) -> Floats:
    """The grids' ln L less the exact one, and NaN where they leave the answer to it."""
    answers = map(hierarchy.evaluate, points)
    return np.array([each[0] if isinstance(each, tuple) else np.nan for each in answers]) - exact


def plain_errors(hierarchy: GridHierarchy, checks: Sequence[Anchor]) -> Floats:
    return _errors(
        hierarchy, [each.point for each in checks], [each.values.sum() for each in checks]
    )


def _marginalization_faults(inputs: GridInputs, hierarchy: GridHierarchy) -> list[str]:
    """Compare with Bilby's own marginalization, at as many points as its cost allows."""
    marginalization, max_error = inputs.marginalization, inputs.settings.max_error
    cost = len(inputs.builder.data.frequencies) * len(marginalization.curves or [0])
    count = min(int(CHECK_BINS / 4 / cost), MARGINALIZED_CHECKS)
    points = [marginalization.as_sampled(point) for point in hierarchy.typical[:count]]
    exact = [inputs.exact.exact_ratio(point) for point in points]
    for error, value in zip(abs(_errors(hierarchy, points, exact)), exact, strict=True):
        if max_error and error > allowed_error(hierarchy.budget.peak - value, max_error):
            return [
                f"the marginalized ln L on the nodes is out by {error:.2g}. Check that the signal "
                "lies within the bulk of the priors of what is marginalized"
            ]
    return []


def _with_cause(advice: str, inputs: GridInputs) -> str:
    generator = inputs.exact.waveform_generator
    plain = uninterpolated(generator)
    if plain and plain.waveform_arguments != generator.waveform_arguments:
        advice += (
            ". The usual cause is that LAL interpolates this model on the full grid: the waveform "
            "arguments PhenomXHMThresholdMband=0 and PhenomXPHMThresholdMband=0 turn that off"
        )
    return advice


def judge(
    inputs: GridInputs, levels: Sequence[GridLevel], anchors: Sequence[Anchor],
    checks: Sequence[Anchor], peak: float,
) -> Verdict:  # fmt: skip
    """See `GridPlan` for the arguments."""
    max_error, marginalization = inputs.settings.max_error, inputs.marginalization
    points = [[each.point for each in these] for these in (anchors, checks)]
    plan = GridPlan([level.grid.edges for level in levels], points[0], points[1], peak)
    typical = [plan.anchors[0], *plan.checks[:16]]
    hierarchy, reasons = inputs.hierarchy(levels, Budget(max_error, peak), typical), []

    errors = abs(plain_errors(hierarchy, checks))
    lost, errors = np.isnan(errors).mean(), np.nan_to_num(errors)
    if max_error is not None:
        allowed = [allowed_error(peak - check.values.sum(), max_error) for check in checks]
        if is_one_call(inputs.route):
            # These are a guide's points. However far below the peak, they stand for the posterior.
            allowed = [max_error] * len(checks)
        if not np.all(errors <= allowed):
            reasons.append(
                f"refinement could not reach max_error={max_error:g}: with {levels[0].grid.size} "
                f"nodes the error in ln L is still up to {errors.max():.2g}. "
                + _with_cause("To accept that error, raise max_error", inputs)
            )
        elif np.any(errors > NARROW_MARGIN * np.array(allowed)):
            logger.warning(
                f"Heterodyned likelihood: the error in ln L reaches {errors.max():.2g} at "
                f"{len(errors)} check points, so it may pass max_error={max_error:g} at a few "
                "samples. " + _with_cause("Run check_accuracy on the result", inputs)
            )
    if lost > 0.5:
        reasons.append(
            f"{levels[-1].grid.size} nodes leave {lost:.0%} of the posterior unresolved. "
            "Check that the signal fits in the data, and that the reference is near the peak"
        )
    if not reasons and (marginalization.stand_ins or marginalization.curves):
        if (marginalized := hierarchy.marginalizing(marginalization)) is None:
            return Verdict(
                hierarchy, errors, ["the geocent_time prior is too wide to tabulate"], plan
            )
        hierarchy, reasons = marginalized, _marginalization_faults(inputs, marginalized)
    return Verdict(hierarchy, errors, reasons, plan)


def judge_plan(inputs: GridInputs, plan: GridPlan) -> Verdict:
    """Make an earlier set-up's grids again, and check them anew."""
    builder, space, settings = inputs.builder, inputs.search_priors.space, inputs.settings
    carriers, rows = builder.carriers(space, plan.anchors[0]), builder.rows(space, plan.anchors[0])
    anchors, checks = (list(map(inputs.anchor, each)) for each in (plan.anchors, plan.checks))
    grids = [
        make_grid(carriers, edges, rows, settings.order, settings.samples_per_band)
        for edges in plan.edges
    ]
    return judge(
        inputs, [inputs.level(grid, anchors) for grid in grids], anchors, checks, plan.peak
    )
