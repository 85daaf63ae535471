"""The sampler's one level for detectors that have their own response, such as LISA's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._support.types import Booleans, Floats, LogLikelihood, Parameters
from ..evaluation.budget import Budget
from ..evaluation.evaluator import Evaluator
from ..evaluation.hierarchy import GridHierarchy
from ..parameters.space import Space
from ..preparation.findings import Findings
from ..preparation.set_up import SetupResult
from ..sampler.importance.engine import FEWEST_FITTED
from ..sampler.protocol import Cloud, Estimates, Ladder, Samples
from .plain_target import HeterodynedTarget, make_plain_target

#: So far below the peak in ln L, a point has no weight whatever the first grid's error.
HOPELESS_DROP = 100.0
#: A peak is narrow if its standard deviations are below this share of the priors' widths.
NARROW = 0.04


@dataclass(frozen=True)
class PlainLevel:
    """A `Level` and its `Domain`. Its values have no noise, and a point's one draw is its ln L."""

    target: HeterodynedTarget
    name = "your model"
    cost = 1.0

    @property
    def periodic(self) -> Booleans:
        return self.target.periodic

    @property
    def trends(self) -> list[tuple[int, list[int]]]:
        return []

    def derived(self, cube: Floats) -> Floats:
        return cube[:, :0]

    def log_prior(self, cube: Floats) -> Floats:
        return np.where(self.target.allowed(cube), 0.0, -np.inf)

    def allowed_draws(self, count: int, rng: np.random.Generator) -> Booleans:
        return self.target.space.allowed_draws(count, rng)

    def features(self, cube: Floats) -> Floats:
        return cube

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        values = self.target.log_likelihood(cube)
        return Estimates(values, values[:, np.newaxis])

    def samples(self, cube: Floats, drawn: Floats) -> Samples:
        rng = np.random.default_rng(cube.view(np.uint64).ravel())
        return self.target.samples(cube, drawn[:, 0], rng)


def _screened(
    rough: GridHierarchy, least: float, function: LogLikelihood, point: Parameters
) -> float:
    """A point that the first grid puts below `least` is not worth a finer grid or an exact call."""
    value = rough.log_likelihood_ratio(point)
    return value if isinstance(value, float) and value < least else function(point)


def has_narrow_peaks(setup: SetupResult) -> bool:
    """Whether the Fisher matrix shows the posterior to be small beside the priors.

    A broad one is a thin, curved sheet, which the engine's Gaussians would not follow to its ends.
    """
    fisher = setup.findings.fisher
    variances = np.diag(np.linalg.inv(fisher + np.eye(len(fisher))))
    phase = setup.search_priors.space.indices([setup.extrinsic.phase])
    return bool(setup.pilot_points) and bool(np.all(np.delete(variances, phase) < NARROW**2))


def _clouds(target: HeterodynedTarget, findings: Findings) -> list[Cloud]:
    """Set-up's points, each with the peak nearest to it. Mirror images are peaks of their own."""
    peaks = target.cube_of(findings.peaks)
    # Peaks that differ only in what is integrated out are one.
    peaks = peaks[np.unique(peaks.round(2), axis=0, return_index=True)[1]]
    clouds = []
    for spread in findings.spreads:
        cube = target.cube_of(spread.points)
        gaps = cube[:, np.newaxis] - peaks
        gaps -= np.rint(gaps) * target.periodic
        nearest = np.sum(gaps**2, axis=-1).argmin(axis=1)
        for peak in np.flatnonzero(np.bincount(nearest) >= FEWEST_FITTED).tolist():
            clouds.append(Cloud(cube[nearest == peak], spread.log_weights[nearest == peak], peak))
    return clouds


def make_plain_ladder(evaluator: Evaluator, setup: SetupResult, space: Space) -> Ladder:
    """`space` has the priors as the user's sampler would take them."""
    # Conventions differ in the sign of the phase.
    targets = [make_plain_target(evaluator, setup, space, sign) for sign in (1, -1)]
    target = max(targets, key=lambda each: len(each.integrated))
    if hierarchy := target.evaluator.hierarchy:
        rough = GridHierarchy(
            hierarchy.signals, hierarchy.levels[:1], hierarchy.marginalization, Budget(None, 0.0)
        )
        least = hierarchy.budget.peak - HOPELESS_DROP
        target = replace(target, function=partial(_screened, rough, least, target.function))
    level = PlainLevel(target)
    return Ladder(
        domain=level,
        levels=[level],
        clouds=_clouds(target, setup.findings),
        samples=level.samples,
        integrated=target.integrated,
    )
