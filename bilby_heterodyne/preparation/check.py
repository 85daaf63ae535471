"""Checking the grids against the exact likelihood, at points that they never saw."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.progress import progress
from .._support.types import DOMAIN_ERRORS, Floats, Point
from ..detectors.routes import SparseRoute, has_fixed_cost, is_slow
from ..evaluation.affordable import affordable_calls, unseen_cause
from ..evaluation.budget import Budget, allowed_error
from ..evaluation.exact import ExactTransient
from ..evaluation.hierarchy import GridHierarchy
from ..evaluation.level import Anchor, GridLevel, anchored, make_level
from ..evaluation.signals import GridSignals
from ..heterodyne.frequency_grid import FrequencyGrid
from ..marginalization.calibration import signal_with_curves
from ..marginalization.marginalized import NOTHING_MARGINALIZED
from ..parameters.frames import Frame
from .nodes import Placement

#: The exact likelihood is called on about this many bins, times harmonics, in all. That is at no
#: fewer and no more than these numbers of points.
CHECK_BINS = 1e6
FEWEST_CHECKS = 12
MOST_CHECKS = 64
#: Bilby's marginalizations are compared at this many, if they have at most so many bins in all.
MARGINALIZED_CHECKS = 6
MARGINALIZED_BINS = 1e7
#: The most rounds of refining. Each asks for a third of the last one's error.
ROUNDS = 3
#: The check points' worst and mean errors should be within these shares of `max_error`.
WORST_SHARE = 0.4
MEAN_SHARE = 0.07
#: The worst of a thousand samples can be twice the worst check point, so this share needs a second
#: check. An error that no call can see has a longer tail, and needs one from the second share.
NARROW_MARGIN = 0.5
UNSEEN_MARGIN = 0.25
#: The sampler can correct for errors in ln L whose mean is up to this.
CORRECTABLE = 0.5


@dataclass(frozen=True)
class Verdict:
    """The grids, for the user's marginalizations, and how they did.

    hierarchy: None if they must not answer a call. approximate: None if not even the sampler, which
        corrects its samples, may use them.
    errors: at the check points. obstacles: why they must not answer.
    is_narrow: whether they passed so narrowly that a call must wait for the `second_check`.
    is_unseen: whether they failed where there is an `unseen_cause`.
    """

    errors: Floats
    obstacles: list[str]
    hierarchy: GridHierarchy | None = None
    approximate: GridHierarchy | None = None
    is_narrow: bool = False
    is_unseen: bool = False


@dataclass(frozen=True)
class OuterLevels:
    """Levels beyond the first, which are made when a call first needs them.

    far: whether they are those for the prior. Otherwise it is the one for the posterior's tail.
    """

    placement: Placement
    first: FrequencyGrid
    anchors: list[Anchor]
    far: bool

    @cached_property
    def _levels(self) -> list[GridLevel]:
        grids = [self.first.halved()]
        if self.far:
            grids = self.placement.outer_grids(grids[0], self.placement.settings.max_error or 0.0)
        return [_level(self.placement, grid, self.anchors) for grid in grids]

    def __call__(self) -> list[GridLevel]:
        return self._levels


def _route(placement: Placement) -> SparseRoute:
    assert isinstance(placement.builder.route, SparseRoute)
    return placement.builder.route


def _anchored(placement: Placement, level: GridLevel, anchors: Sequence[Anchor]) -> GridLevel:
    nodes = level.grid.harmonic_frequencies
    signal_at = signal_with_curves(_route(placement), placement.builder.curves, nodes)
    return anchored(level, signal_at, anchors)


def _level(placement: Placement, grid: FrequencyGrid, anchors: Sequence[Anchor]) -> GridLevel:
    level = make_level(grid, placement.builder.data, placement.marginalization)
    return _anchored(placement, level, anchors)


def _errors(hierarchy: GridHierarchy, points: Sequence[Point], exact: Sequence[float]) -> Floats:
    """The grids' ln L less the exact one, and NaN where they leave the answer to it."""
    answers = map(hierarchy.evaluate, points)
    return np.array([each[0] if isinstance(each, tuple) else np.nan for each in answers]) - exact


@dataclass(frozen=True)
class Checks:
    """The exact likelihood at the reference and at the check points.

    is_final: whether the grid is to be the only one, and is not to be refined. That is so for a
        model that is taken whole in one call.
    """

    placement: Placement
    exact: ExactTransient
    reference: Anchor
    anchors: list[Anchor]
    is_final: bool

    @cached_property
    def values(self) -> Floats:
        return np.array([each.values.sum() for each in self.anchors])

    @property
    def peak(self) -> float:
        return max(self.placement.findings.peak, self.values.max(initial=-np.inf))

    def hierarchy(self, level: GridLevel, max_error: float | None) -> GridHierarchy:
        """Of this level alone, with nothing marginalized."""
        placement = self.placement
        frame = Frame.of(self.exact)
        signals = GridSignals(_route(placement), [level.grid], frame, placement.builder.curves)
        typical = [each.point for each in [self.reference, *self.anchors[:16]]]
        budget = Budget(max_error, self.peak)
        return GridHierarchy(signals, [level], NOTHING_MARGINALIZED, budget, typical)

    def errors(self, hierarchy: GridHierarchy) -> Floats:
        return _errors(hierarchy, [each.point for each in self.anchors], self.values.tolist())

    def allowed(self, max_error: float) -> Floats:
        # A guide's points may lie far below the peak, and yet they stand for the posterior.
        guided = is_slow(self.placement.builder.route)
        drops = 0 * self.values if guided else self.peak - self.values
        return np.array([allowed_error(drop, max_error) for drop in drops])

    def shares(self, level: GridLevel, max_error: float) -> Floats:
        """The level's errors, as shares of what is allowed."""
        return np.nan_to_num(self.errors(self.hierarchy(level, None))) / self.allowed(max_error)


def make_checks(placement: Placement, exact: ExactTransient, is_final: bool) -> Checks:
    builder = placement.builder
    cost = len(builder.data.frequencies) * len(builder.route.harmonics)
    count = int(np.clip(CHECK_BINS / cost, FEWEST_CHECKS, MOST_CHECKS))
    count = min(count, 2 * FEWEST_CHECKS) if has_fixed_cost(builder.route) else count
    count = affordable_calls(exact, count)
    points = placement.with_calibration(placement.findings.pilot_points[:count], placement.rng(4))
    anchors = []
    for point in progress([placement.findings.reference, *points], "Checking the grid"):
        with contextlib.suppress(*DOMAIN_ERRORS):
            anchors.append(Anchor(point, builder.view(point), exact.detector_values(point)))
    usable = [each for each in anchors[1:] if np.isfinite(each.values.sum())]
    return Checks(placement, exact, anchors[0], usable, is_final)


def _shortfall(shares: Floats) -> float:
    return float(max(abs(shares).max() / WORST_SHARE, abs(shares).mean() / MEAN_SHARE))


def _refined(checks: Checks, grid: FrequencyGrid) -> tuple[GridLevel, list[Anchor]]:
    """The first level, refined for as long as that helps, and the anchors of its residual."""
    placement = checks.placement
    max_error = placement.settings.max_error
    anchors = [checks.reference]
    level = _level(placement, grid, anchors)
    if max_error is None or not checks.anchors:
        return level, anchors
    if abs(checks.shares(level, max_error).mean()) > MEAN_SHARE / 2:
        # The reference's own error is not typical of the posterior's, so take more points.
        anchors += [checks.anchors[row] for row in np.argsort(-checks.values)[::2]]
        level = _anchored(placement, level, anchors)
    for attempt in range(0 if checks.is_final else ROUNDS):
        shares = checks.shares(level, max_error)
        if _shortfall(shares) <= 1:
            break
        # An error that halving the bands does not shrink is LAL's own, between its two interfaces.
        halved = _level(placement, level.grid.halved(), anchors)
        if _shortfall(checks.shares(halved, max_error)) > 0.75 * _shortfall(shares):
            break
        finer = placement.posterior_grid(level.grid, max_error / 3 ** (attempt + 1))
        level = _level(placement, finer, anchors) if finer.size > level.grid.size else halved
        # The probes may all lack what one check point has, and then only halving can reach it.
        if attempt == ROUNDS - 1 and abs(checks.shares(level, max_error)).max() > 1:
            level = halved
    return level, anchors


def _marginalized(checks: Checks, grids: GridHierarchy) -> tuple[GridHierarchy | None, list[str]]:
    """For Bilby's own marginalizations, compared with them at as many points as cost allows."""
    placement = checks.placement
    marginalization = placement.marginalization
    max_error = placement.settings.max_error
    if not (marginalization.stand_ins or marginalization.curves):
        return grids, []
    if (hierarchy := grids.marginalizing(marginalization)) is None:
        return None, ["the geocent_time prior is too wide to tabulate"]
    cost = len(placement.builder.data.frequencies) * len(marginalization.curves or [0])
    count = min(int(MARGINALIZED_BINS / cost), MARGINALIZED_CHECKS)
    points = [marginalization.as_sampled(point) for point in hierarchy.typical[:count]]
    exact = [checks.exact.exact_ratio(point) for point in points]
    for error, value in zip(abs(_errors(hierarchy, points, exact)), exact, strict=True):
        if max_error and error > allowed_error(hierarchy.budget.peak - value, max_error):
            return None, [
                f"the marginalized ln L on the nodes is out by {error:.2g}. Check that the signal "
                "lies within the bulk of the priors of what is marginalized"
            ]
    return hierarchy, []


def check_grid(checks: Checks, grid: FrequencyGrid) -> Verdict:
    """Weight the grid, refine it if the check points ask for that, and judge it."""
    placement = checks.placement
    max_error = placement.settings.max_error
    level, anchors = _refined(checks, grid)
    errors = abs(checks.errors(checks.hierarchy(level, None)))
    grids = checks.hierarchy(level, max_error)
    lost = np.isnan(checks.errors(grids))
    if max_error is not None and not checks.is_final:
        grids.outer = [OuterLevels(placement, level.grid, anchors, far) for far in (False, True)]
        if lost.mean() > 0.5:
            errors = abs(checks.errors(grids))
            lost = np.isnan(errors)
    # A point that the first grid passes on is no test of it.
    errors = np.where(lost, 0.0, errors)
    if lost.mean() > 0.5:
        unresolved = (
            f"{grids.levels[-1].grid.size} nodes leave {lost.mean():.0%} of the posterior "
            "unresolved. Check that the signal fits in the data, and that the reference is near "
            "the peak"
        )
        return Verdict(errors, [unresolved])
    worst = (errors / checks.allowed(max_error)).max(initial=0.0) if max_error else 0.0
    cause = unseen_cause(checks.exact)
    if worst <= 1:
        hierarchy, obstacles = _marginalized(checks, grids)
        has_tail = cause and max_error and errors.max(initial=0.0) > UNSEEN_MARGIN * max_error
        is_narrow = worst > NARROW_MARGIN or bool(has_tail)
        return Verdict(errors, obstacles, hierarchy, hierarchy, is_narrow)
    missed = (
        f"refinement could not reach max_error={max_error:g}: with {level.grid.size} nodes "
        f"the error in ln L is still up to {errors.max():.2g}. To accept that error, raise "
        f"max_error{cause}"
    )
    is_usable = errors.mean() < CORRECTABLE
    approximate = grids.marginalizing(placement.marginalization) if is_usable else None
    return Verdict(errors, [missed], None, approximate, is_unseen=bool(cause and approximate))
