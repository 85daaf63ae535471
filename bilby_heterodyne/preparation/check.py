"""Checking the grids against the exact likelihood, at points that they never saw.

Grids that pass with little to spare are checked at more points before a plain call uses them. LAL's
interpolation, which no call can see, errs most on the thin ridges at the top of a peak, where few
check points lie. Our sampler compares its own samples, and so does not wait for that.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._support.progress import progress
from .._support.types import DOMAIN_ERRORS, Floats, Point
from ..detectors.routes import SparseRoute, has_fixed_cost, is_slow
from ..evaluation.binning import Anchor, Binning, anchored, make_binning
from ..evaluation.call import POSTERIOR_DEPTH, Budget
from ..evaluation.comparison import Comparison, compare
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient, affordable_calls, unseen_cause
from ..evaluation.hierarchy import GridHierarchy, GridSignals
from ..heterodyne.frequency_grid import FrequencyGrid
from ..marginalization.marginalized import NOTHING_MARGINALIZED, signal_with_curves
from ..parameters.guess import Frame
from .nodes import Placement
from .search.objective import working_objective
from .search.signal import exact_value, surroundings
from .search.walk import wander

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
#: The most halvings of all the bands after that, if a check point's error is still too large.
HALVINGS = 2
#: The check points' worst and mean errors should be within these shares of `max_error`.
WORST_SHARE = 0.4
MEAN_SHARE = 0.07
#: The first grid may pass on this share of them. The next grid costs a call twice as much again.
PASSED_SHARE = 0.2
#: The worst of a thousand samples can be twice the worst check point, so this share needs a second
#: check. An error that no call can see has a longer tail, and needs one from the second share.
NARROW_MARGIN = 0.5
UNSEEN_MARGIN = 0.25
#: It has this many times the points, from a walk of so many walkers and steps. No error may then
#: pass the last share of what is allowed.
MORE_POINTS = 5
WALKERS = 32
STEPS = 40
LAST_MARGIN = 0.8
#: The sampler can correct for errors in ln L whose mean is up to this.
CORRECTABLE = 0.5


@dataclass(frozen=True)
class Verdict:
    """The grids, for the user's marginalizations, and how they did.

    hierarchy: None if they must not answer a call. approximate: None if not even the sampler, which
        corrects its samples, may use them.
    comparison: at the check points. obstacles: why they must not answer.
    is_narrow: whether they passed so narrowly that a call must wait for the `second_check`.
    is_unseen: whether they failed where there is an `unseen_cause`.
    """

    comparison: Comparison
    obstacles: list[str]
    hierarchy: GridHierarchy | None = None
    approximate: GridHierarchy | None = None
    is_narrow: bool = False
    is_unseen: bool = False


@dataclass(frozen=True)
class OuterBinnings:
    """Binnings beyond the first, which are made when a call first needs them.

    far: whether they are those for the prior. Otherwise it is the one for the posterior's tail.
    """

    placement: Placement
    first: FrequencyGrid
    anchors: list[Anchor]
    far: bool

    @cached_property
    def _binnings(self) -> list[Binning]:
        grids = [self.first.halved()]
        if self.far:
            grids = self.placement.outer_grids(grids[0], self.placement.settings.max_error or 0.0)
        return [_binning(self.placement, grid, self.anchors) for grid in grids]

    def __call__(self) -> list[Binning]:
        return self._binnings


def _route(placement: Placement) -> SparseRoute:
    assert isinstance(placement.builder.route, SparseRoute)
    return placement.builder.route


def _anchored(placement: Placement, binning: Binning, anchors: Sequence[Anchor]) -> Binning:
    nodes = binning.grid.harmonic_frequencies
    signal_at = signal_with_curves(_route(placement), placement.builder.curves, nodes)
    return anchored(binning, signal_at, anchors)


def _binning(placement: Placement, grid: FrequencyGrid, anchors: Sequence[Anchor]) -> Binning:
    binning = make_binning(grid, placement.builder.data, placement.marginalization)
    return _anchored(placement, binning, anchors)


def _values(hierarchy: GridHierarchy, points: Sequence[Point]) -> Floats:
    """The grids' ln L, and NaN where they leave the answer to the exact likelihood."""
    answers = map(hierarchy.evaluate, points)
    return np.array([each[0] if isinstance(each, tuple) else np.nan for each in answers])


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

    def hierarchy(self, binning: Binning, max_error: float | None) -> GridHierarchy:
        """A hierarchy of this binning alone, with nothing marginalized."""
        placement = self.placement
        frame = Frame.of(self.exact)
        signals = GridSignals(_route(placement), [binning.grid], frame, placement.builder.curves)
        typical = [each.point for each in [self.reference, *self.anchors[:16]]]
        budget = Budget(max_error, self.peak)
        return GridHierarchy(signals, [binning], NOTHING_MARGINALIZED, budget, typical)

    def compared(self, hierarchy: GridHierarchy) -> Comparison:
        found = _values(hierarchy, [each.point for each in self.anchors])
        return Comparison(self.values, found - self.values)

    def shares(self, comparison: Comparison, max_error: float) -> Floats:
        # A guide's points may lie far below the peak, and yet they stand for the posterior.
        is_guided = is_slow(self.placement.builder.route)
        return comparison.shares(max_error, -np.inf if is_guided else self.peak)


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


class Errors(NamedTuple):
    """A grid's errors at the check points, as shares of those allowed, where it answers a call.

    passed: the share of the points that it passes on, since it sees that it cannot resolve them.
    """

    shares: Floats
    passed: float

    @property
    def worst(self) -> float:
        return float(abs(self.shares).max())

    @property
    def shortfall(self) -> float:
        """It is above 1 if the grid should be refined."""
        mean = float(abs(self.shares).mean())
        return max(self.worst / WORST_SHARE, mean / MEAN_SHARE, self.passed / PASSED_SHARE)


def _refined(checks: Checks, grid: FrequencyGrid) -> tuple[Binning, list[Anchor]]:
    """The first binning, refined for as long as that helps, and the anchors of its residual."""
    placement = checks.placement
    max_error = placement.settings.max_error
    anchors = [checks.reference]
    binning = _binning(placement, grid, anchors)
    if max_error is None or not checks.anchors:
        return binning, anchors

    def errors_of(own: Binning) -> Errors:
        found = checks.compared(checks.hierarchy(own, max_error))
        return Errors(checks.shares(found, max_error), float(np.isnan(found.errors).mean()))

    if abs((errors := errors_of(binning)).shares.mean()) > MEAN_SHARE / 2:
        # The reference's own error is not typical of the posterior's, so take more points.
        anchors += [checks.anchors[row] for row in np.argsort(-checks.values)[::2]]
        errors = errors_of(binning := _anchored(placement, binning, anchors))
    for attempt in range(0 if checks.is_final else ROUNDS):
        if errors.shortfall <= 1:
            break
        # An error that halving the bands does not shrink is LAL's own, between its two interfaces.
        halved = _binning(placement, binning.grid.halved(), anchors)
        if errors_of(halved).shortfall > 0.75 * errors.shortfall:
            break
        finer = placement.posterior_grid(binning.grid, max_error / 3 ** (attempt + 1))
        binning = _binning(placement, finer, anchors) if finer.size > binning.grid.size else halved
        errors = errors_of(binning)
    # The probes may all lack what one check point has, and then only halving can reach it.
    halved = binning
    for _ in range(0 if checks.is_final else HALVINGS):
        if errors.worst > 1:
            halved = _binning(placement, halved.grid.halved(), anchors)
            errors = errors_of(halved)
    return halved if errors.worst <= 1 else binning, anchors


def _marginalized(checks: Checks, grids: GridHierarchy) -> tuple[GridHierarchy | None, list[str]]:
    """The grids for Bilby's own marginalizations, compared with those as often as cost allows."""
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
    found = compare(points, _values(hierarchy, points), checks.exact.exact_ratio)
    if max_error and np.any(abs(found.shares(max_error, hierarchy.budget.peak)) > 1):
        return None, [
            f"the marginalized ln L on the nodes is out by {found.max_error:.2g}. Check that the "
            "signal lies within the bulk of the priors of what is marginalized"
        ]
    return hierarchy, []


def check_grid(checks: Checks, grid: FrequencyGrid) -> Verdict:
    """Weight the grid, refine it if the check points ask for that, and judge it."""
    placement = checks.placement
    max_error = placement.settings.max_error
    binning, anchors = _refined(checks, grid)
    grids = checks.hierarchy(binning, max_error)
    found = checks.compared(grids)
    if max_error is not None and not checks.is_final:
        grids.outer = [
            OuterBinnings(placement, binning.grid, anchors, far) for far in (False, True)
        ]
        if np.isnan(found.errors).mean() > 0.5:
            found = checks.compared(grids)
    lost = np.isnan(found.errors).mean()
    # A point that the first grid passes on is no test of it.
    found = replace(found, errors=np.nan_to_num(found.errors))
    if lost > 0.5:
        unresolved = (
            f"{grids.binnings[-1].grid.size} nodes leave {lost:.0%} of the posterior unresolved. "
            "Check that the signal fits in the data, and that the reference is near the peak"
        )
        return Verdict(found, [unresolved])
    worst = abs(checks.shares(found, max_error)).max(initial=0.0) if max_error else 0.0
    cause = unseen_cause(checks.exact)
    if worst <= 1:
        hierarchy, obstacles = _marginalized(checks, grids)
        has_tail = cause and max_error and found.max_error > UNSEEN_MARGIN * max_error
        is_narrow = worst > NARROW_MARGIN or bool(has_tail)
        return Verdict(found, obstacles, hierarchy, hierarchy, is_narrow)
    missed = (
        f"refinement could not reach max_error={max_error:g}: with {binning.grid.size} nodes "
        f"the error in ln L is still up to {found.max_error:.2g}. To accept that error, raise "
        f"max_error{cause}"
    )
    is_usable = found.mean_error < CORRECTABLE
    approximate = grids.marginalizing(placement.marginalization) if is_usable else None
    return Verdict(found, [missed], None, approximate, is_unseen=bool(cause and approximate))


def _ridge_points(placement: Placement, count: int) -> list[Point]:
    """So many points of a walk from the peak, and more from the Gaussian about it."""
    space = placement.search_priors.space
    findings = placement.findings
    rng = placement.rng(5)
    known = [findings.reference] * (WALKERS // 2) + findings.pilot_points[: WALKERS // 2]
    starts = space.confine(np.array(list(map(space.vector, known))))
    objective = working_objective(placement.builder, space, starts)
    chain, _ = wander(objective, starts, 1.0, STEPS, rng)
    vectors = rng.permutation(np.unique(np.concatenate(chain[STEPS // 4 :]), axis=0))
    points = list(map(space.point, vectors[:count]))
    for near in surroundings(objective, findings.reference, rng) if space.keys else []:
        points += near.points
    return placement.with_calibration(points, rng)


def second_check(placement: Placement, verdict: Verdict, plain: Evaluator) -> str | None:
    """Why grids that passed narrowly must not answer a call, if they must not."""
    if not (plain.hierarchy and (max_error := plain.hierarchy.budget.max_error)):
        return None
    peak = plain.hierarchy.budget.peak
    points = _ridge_points(placement, MORE_POINTS * len(verdict.comparison.errors))
    values = _values(plain.hierarchy, points)
    (rows,) = np.nonzero(values >= peak - 2 * POSTERIOR_DEPTH)
    found = compare([points[row] for row in rows], values[rows], partial(exact_value, plain.exact))
    if np.all(abs(found.shares(max_error, peak)) <= LAST_MARGIN):
        return None
    return (
        f"the error in ln L reaches {found.max_error:.2g}, which leaves no margin to "
        f"max_error={max_error:g}. To accept that, raise max_error{unseen_cause(plain.exact)}"
    )
