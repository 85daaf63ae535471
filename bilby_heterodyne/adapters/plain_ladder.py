"""The sampler's one level for our likelihood without the extrinsic integral."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from bilby.core.prior import Prior, Uniform

from .._support.types import Floats, LogLikelihood, Parameters, Point
from ..evaluation.budget import Budget
from ..evaluation.evaluator import Evaluator
from ..evaluation.hierarchy import GridHierarchy
from ..marginalization.marginalized import read_marginalization
from ..parameters.space import Space
from ..preparation.set_up import SetupResult
from ..sampler.any_likelihood import PlainLevel, plain_level
from ..sampler.importance.engine import FEWEST_FITTED
from ..sampler.protocol import Cloud, Ladder, Samples
from .time_phase import reparameterize

#: So far below the peak in ln L, a point has no weight whatever the first grid's error.
HOPELESS_DROP = 100.0
#: A peak is narrow if its standard deviations are below this share of the priors' widths.
NARROW = 0.04


@dataclass(frozen=True)
class PlainSamples:
    """Turns points of the level into samples of the user's likelihood, and back.

    own: marginalized over the `integrated` parameters too, which are drawn here.
    users: with the user's own marginalizations and no others.
    handedness: the signal goes as exp(2j handedness phase), if the phase is integrated out.
    """

    level: PlainLevel
    own: Evaluator
    users: Evaluator
    integrated: tuple[str, ...]
    handedness: int

    def cube_of(self, points: Sequence[Point]) -> Floats:
        """The places in the level's cube of points that have nothing marginalized."""
        as_sampled = read_marginalization(self.own.exact).as_sampled
        return self.level.cube_of(list(map(as_sampled, points)))

    def __call__(self, cube: Floats, drawn: Floats) -> Samples:
        if not self.integrated:
            return self.level.samples(cube, drawn)
        rng = np.random.default_rng(cube.view(np.uint64).ravel())
        points = self.level.points(cube)
        wholes = [self.own.draw_marginalized(point, rng) for point in points]
        for point, whole in zip(points, wholes, strict=True):
            if "phase" in self.integrated:
                whole["phase"] = self.handedness * whole["phase"] % (2 * np.pi)
            point |= {key: whole[key] for key in self.integrated}
        values = np.array(list(map(self.users.log_likelihood_ratio, points)))
        return Samples.of(points, values, wholes)


def _only_scales(
    hierarchy: GridHierarchy,
    setup: SetupResult,
    key: str,
    change: Callable[[float], tuple[float, complex]],
) -> bool:
    """Whether moving `key` as `change` says multiplies the signal by the factor that it says."""
    space = setup.search_priors.space
    signals = hierarchy.signals
    signal_at = signals.route.at(signals.grids[0].harmonic_frequencies)
    drawn = map(space.point, space.draw(np.random.default_rng(0), 8))
    for point in [*setup.pilot_points[:4], *drawn]:
        value, factor = change(point[key])
        pair = [signal_at(each, signals.frame.view(each)) for each in (point, point | {key: value})]
        if pair[0] is not None:
            expected = factor * pair[0][0]
            if pair[1] is None or abs(pair[1][0] - expected).max() > 1e-8 * abs(expected).max():
                return False
    return True


def _exactly_marginalizable(
    hierarchy: GridHierarchy | None, setup: SetupResult, space: Space, handedness: int
) -> dict[str, Prior]:
    """The priors of phase and distance, where integrating them out changes no result."""
    found: dict[str, Prior] = {}
    if not hierarchy or space.constrains("source", "redshift", "distance", "phase"):
        return found
    for key in ("phase", "luminosity_distance"):
        is_free = space.is_independent(key) and key in setup.search_priors.space.keys
        if not is_free or space.in_constraints(key) or space.is_mapped(key):
            continue
        prior = space.priors[key]
        scales = partial(_only_scales, hierarchy, setup, key)
        bounds = [prior.minimum, prior.maximum]
        if key == "phase":
            whole = type(prior) is Uniform and np.allclose(bounds, [0, 2 * np.pi])
            usable = whole and scales(lambda old: (old + 0.7, np.exp(1.4j * handedness)))
        else:
            usable = bool(np.isfinite(bounds).all()) and scales(lambda old: (1.5 * old, 1 / 1.5))
        if usable:
            found[key] = prior
    return found if len(found) < len(space.keys) else {}


def plain_samples(
    users: Evaluator, setup: SetupResult, space: Space, handedness: int
) -> PlainSamples:
    """The level and its samples.

    Phase and distance are integrated out, and time and phase aligned, where that is exact.
    """
    integrated = _exactly_marginalizable(users.hierarchy, setup, space, handedness)
    own = users.also_marginalizing(integrated, 1)
    stand_ins = read_marginalization(own.exact).stand_ins
    space = space.holding({key: stand_ins[key] for key in integrated})
    level = plain_level(
        space, own.log_likelihood_ratio, reparameterize(own.hierarchy, setup, space)
    )
    return PlainSamples(level, own, users, tuple(integrated), handedness)


def _screened(
    rough: GridHierarchy, least: float, function: LogLikelihood, point: Parameters
) -> float:
    """A point that the first grid puts below `least` is not worth a finer grid or an exact call."""
    value = rough.log_likelihood_ratio(point)
    return value if isinstance(value, float) and value < least else function(point)


def _is_narrow(setup: SetupResult) -> bool:
    """Whether the Fisher matrix shows one signal's posterior to be small beside the priors.

    A broad one is a thin, curved sheet, which a fitted proposal would not follow to its ends.
    """
    fisher = setup.findings.fisher
    variances = np.diag(np.linalg.inv(fisher + np.eye(len(fisher))))
    phase = setup.search_priors.space.indices([setup.extrinsic.phase])
    is_alone = bool(setup.pilot_points) and not any(each.peak for each in setup.findings.spreads)
    return is_alone and bool(np.all(np.delete(variances, phase) < NARROW**2))


def _by_nearest_peak(clouds: list[Cloud], peaks: Floats, periodic: np.ndarray) -> list[Cloud]:
    """The clouds, divided among these (peaks, size) tops. Mirror images are peaks of their own."""
    # Peaks that differ only in what is integrated out are one.
    peaks = peaks[np.unique(peaks.round(2), axis=0, return_index=True)[1]]
    parts = []
    for cube, log_weights, _ in clouds:
        gaps = cube[:, np.newaxis] - peaks
        gaps -= np.rint(gaps) * periodic
        nearest = np.sum(gaps**2, axis=-1).argmin(axis=1)
        for peak in np.flatnonzero(np.bincount(nearest) >= FEWEST_FITTED).tolist():
            parts.append(Cloud(cube[nearest == peak], log_weights[nearest == peak], peak))
    return parts


def make_plain_ladder(
    evaluator: Evaluator, setup: SetupResult, space: Space, is_tempered: bool
) -> Ladder:
    """The ladder for the priors of `space`, which are as the user's sampler would take them."""
    is_tempered = is_tempered or not _is_narrow(setup)
    users = evaluator if is_tempered else evaluator.near()
    # Conventions differ in the sign of the phase.
    choices = [plain_samples(users, setup, space, sign) for sign in (1, -1)]
    samples = max(choices, key=lambda each: len(each.integrated))
    level = samples.level
    clouds = [each.cloud(samples.cube_of) for each in setup.findings.spreads]
    if not is_tempered:
        tops = samples.cube_of(setup.findings.peaks)
        clouds = _by_nearest_peak(clouds, tops, level.coordinates.periodic)
    if not is_tempered and (hierarchy := samples.own.hierarchy):
        rough = GridHierarchy(
            hierarchy.signals, hierarchy.levels[:1], hierarchy.marginalization, Budget(None, 0.0)
        )
        least = hierarchy.budget.peak - HOPELESS_DROP
        level = replace(level, function=partial(_screened, rough, least, level.function))
    return Ladder(
        level.coordinates,
        [level],
        clouds,
        samples,
        integrated=samples.integrated,
        is_tempered=is_tempered,
    )
