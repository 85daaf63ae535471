"""Refining the grids until they agree with the exact likelihood at points they never saw."""

from dataclasses import dataclass

import numpy as np

from .._support.progress import progress
from .._support.types import Floats, Point
from ..evaluation.budget import Budget, allowed_error
from ..evaluation.level import Anchor, GridLevel
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.spacing import split_bands
from .grid_inputs import GridInputs
from .grids import outer_grids, paper_grid, posterior_grid
from .pilot import PilotChain
from .probes import wander
from .verdict import CHECK_BINS, CHECKS, Verdict, judge, plain_errors

#: Points of the pilot chain and of the prior that the grids are refined for. With fewer, the
#: check points often show a miss.
PROBES, PRIOR_PROBES = 160, 96
#: The most rounds of refining and checking. Each asks for a third of the last one's error.
ROUNDS = 4
#: The margin: the check points' worst and mean errors must be within these shares of `max_error`.
WORST_SHARE, MEAN_SHARE = 0.4, 0.07
#: Probes come from the even walkers, and check points from the odd ones.
BUILDERS, CHECKERS = slice(0, None, 2), slice(1, None, 2)


@dataclass(frozen=True)
class RefinementInputs(GridInputs):
    """What the steps of set-up that follow the search share."""

    pilot: PilotChain
    rng: np.random.Generator

    def points(self, vectors: Floats) -> list[Point]:
        """Whole points, with calibration drawn from its prior."""
        space, calibration = self.search_priors.space, self.search_priors.calibration
        drawn = calibration.draw(self.rng, len(vectors))
        points = [
            space.point(a) | calibration.point(b) for a, b in zip(vectors, drawn, strict=True)
        ]
        if self.marginalization.curves:
            for point in points:
                point["recalib_index"] = int(self.rng.integers(len(self.marginalization.curves)))
        return points

    def pick(self, walkers: slice, count: int) -> tuple[list[Point], Floats]:
        """Points of these walkers, and their ln L on the working grid."""
        chain, values = self.pilot.chain[:, walkers], self.pilot.values[:, walkers].ravel()
        chosen = self.rng.choice(len(values), count, replace=False)
        vectors = chain.reshape(len(values), chain.shape[-1])[chosen]
        return self.points(vectors), values[chosen]


def _between_rows(inputs: RefinementInputs, points: list[Point], drops: Floats) -> None:
    """With time marginalized, the best time is rarely on Bilby's grid. Move some probes off it."""
    space, objective = inputs.search_priors.space, inputs.pilot.objective
    for index in range(0, len(points), 2):
        point = points[index]
        before = objective.value(space.vector(point))
        point["geocent_time"] += inputs.builder.step * inputs.rng.uniform(-0.5, 0.5)
        if (found := objective.terms(space.vector(point))) is not None:
            d_inner_h, h_inner_h = objective.summary.series(*found, 1)
            drops[index] += max(before - (abs(d_inner_h.sum()) - h_inner_h.sum() / 2), 0)


def _first_level(
    inputs: RefinementInputs, grid: FrequencyGrid, reference: Anchor, peak: float
) -> tuple[GridLevel, list[Anchor], list[Anchor]]:
    """The first level, the anchors of its residual, and the points at which it was last checked."""
    max_error, anchors = inputs.settings.max_error, [reference]
    count = int(np.clip(CHECK_BINS / len(inputs.builder.data.frequencies), 8, CHECKS))

    def exactly(walkers: slice, size: int) -> tuple[list[Anchor], Floats]:
        points, values = inputs.pick(walkers, size)
        steps = progress(points, "Checking against the exact likelihood")
        return [inputs.anchor(point) for point in steps], peak - values

    if max_error is None:
        return inputs.level(grid, anchors), anchors, exactly(CHECKERS, count)[0]

    def shares(trial: GridLevel) -> Floats:
        errors = np.nan_to_num(plain_errors(inputs.hierarchy([trial], Budget(None, peak)), checks))
        return errors / [allowed_error(drop, max_error) for drop in check_drops]

    def shortfall(errors: Floats) -> float:
        return float(max(abs(errors).max() / WORST_SHARE, abs(errors).mean() / MEAN_SHARE))

    probes, values = inputs.pick(BUILDERS, PROBES)
    drops, target = peak - values, max_error
    if inputs.marginalization.times:
        _between_rows(inputs, probes, drops)
    level = inputs.level(
        posterior_grid(inputs.builder, grid, probes, drops, target, inputs.pilot.coverage), anchors
    )
    for rounds_left in reversed(range(ROUNDS)):
        checks, check_drops = exactly(CHECKERS, count)
        errors = shares(level)
        if len(anchors) == 1 and abs(errors.mean()) > MEAN_SHARE / 2:
            # The reference's own error is not typical of the posterior's, so average over more.
            anchors.extend(exactly(BUILDERS, count // 2)[0])
            level = inputs.anchored(level, anchors)
            errors = shares(level)
        if shortfall(errors) <= 1 or not rounds_left:
            break
        probes, drops = probes + [check.point for check in checks], np.r_[drops, check_drops]
        grid, target = level.grid, target / 3
        finer = posterior_grid(inputs.builder, grid, probes, drops, target, inputs.pilot.coverage)
        if finer.size == grid.size:  # The estimate sees nothing, so the fault lies between nodes.
            finer = grid.with_edges([split_bands(each) for each in grid.edges])
        candidate = inputs.level(finer, anchors)
        # An error that more nodes do not shrink is the model's own, between its two interfaces.
        if abs(errors).max() < 0.7 and shortfall(shares(candidate)) > 0.75 * shortfall(errors):
            break
        level = candidate
    return level, anchors, checks


def _outer_grids(
    inputs: RefinementInputs, grid: FrequencyGrid, peak: float, max_error: float
) -> list[FrequencyGrid]:
    walkers = inputs.pilot.chain[-1]
    temperatures = np.geomspace(3, max(peak / 15, 4), len(walkers))
    chain, values = wander(inputs.pilot.objective, walkers, temperatures, 48, inputs.rng)
    tail = inputs.points(np.concatenate(chain[23::8])), peak - values[23::8].ravel()
    prior = inputs.points(inputs.search_priors.space.draw(inputs.rng, PRIOR_PROBES))
    return outer_grids(inputs.builder, grid, inputs.marginalization, tail, prior, peak, max_error)


def checked_hierarchy(inputs: RefinementInputs, reference: Anchor, probes: list[Point]) -> Verdict:
    """`probes` are the paper's."""
    max_error = inputs.settings.max_error
    peak = max(float(reference.values.sum()), float(inputs.pilot.values.max()))
    space = inputs.search_priors.space
    grid = paper_grid(inputs.builder, space, reference.point, probes, inputs.settings)
    first, anchors, checks = _first_level(inputs, grid, reference, peak)
    finer = [] if max_error is None else _outer_grids(inputs, first.grid, peak, max_error)
    levels = [
        first,
        *(inputs.level(each, anchors) for each in progress(finer, "Weighting the finer grids")),
    ]
    return judge(inputs, levels, anchors, checks, peak)
