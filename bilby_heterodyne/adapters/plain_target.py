"""Our likelihood without the extrinsic integral, and the hints that set-up can give of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Self

import numpy as np
from bilby.core.prior import Prior, Uniform

from .._support.types import Booleans, Floats, Point
from ..evaluation.evaluator import Evaluator
from ..evaluation.hierarchy import GridHierarchy
from ..marginalization.marginalized import read_marginalization
from ..parameters.space import Space
from ..preparation.set_up import SetupResult
from ..sampler.any_likelihood import FunctionTarget
from ..sampler.protocol import Hints, Samples
from ..waveforms.lal_model import LalModel
from .mode_jumps import known_modes
from .time_phase import TimePhaseReparameterization, reparameterize

#: Parameters that only the detectors take, besides those whose names end in "_time".
EXTRINSIC = ("ra", "dec", "zenith", "azimuth", "psi", "luminosity_distance", "time_jitter")
#: Points whose waveforms are kept: enough for every walker's, and for a round of proposals.
MEMORY = 1024


@dataclass(frozen=True, kw_only=True)
class HeterodynedTarget(FunctionTarget):
    """Our likelihood on the cube of the parameters that the walkers move in.

    evaluator: marginalized over the `integrated` parameters too, which are drawn at the end.
    users: with the user's own marginalizations and no others.
    handedness: see `make_plain_target`.
    own_noise: whether the PSDs are sampled ones, which Bilby's post-processing will not know.
    """

    evaluator: Evaluator
    users: Evaluator
    integrated: tuple[str, ...]
    handedness: int
    reparameterization: TimePhaseReparameterization | None
    own_noise: bool = False

    @cached_property
    def periodic(self) -> Booleans:  # type: ignore[override]
        periodic = self.space.periodic.copy()
        periodic[self.reparameterization.columns if self.reparameterization else []] = True
        return periodic

    def point(self, vector: Floats) -> Point:
        point = self.space.point(vector)
        return self.reparameterization.apply(point) if self.reparameterization else point

    def cube_of(self, points: Sequence[Point]) -> Floats:
        """For points with nothing marginalized."""
        as_sampled = read_marginalization(self.evaluator.exact).as_sampled
        rng = np.random.default_rng(0)
        cube = self.space.to_cube(list(map(as_sampled, points)), rng)
        if not (aligned := self.reparameterization):
            return cube
        vectors = self.space.rescale(cube)
        return self.space.to_cube([aligned.apply(self.space.point(v), -1) for v in vectors], rng)

    def with_psds(self, psds: Mapping[str, Floats]) -> Self:
        own = self.evaluator.with_psds(psds)
        return replace(self, function=own.log_likelihood_ratio, evaluator=own, own_noise=True)

    def samples(self, cube: Floats, values: Floats, rng: np.random.Generator) -> Samples:
        points = self.points(cube)
        users = self.users
        if not (self.integrated or self.own_noise):
            return super().samples(cube, values, rng)
        if self.own_noise and (noise := self.evaluator.exact.updated_noise):
            users = users.with_psds(dict(zip(noise.names, noise.psds, strict=True)))
        drawn = [self.evaluator.draw_marginalized(point, rng) for point in points]
        for point, whole in zip(points, drawn, strict=True):
            if "phase" in self.integrated:
                whole["phase"] = self.handedness * whole["phase"] % (2 * np.pi)
            point |= {key: whole[key] for key in self.integrated}
        return Samples.of(points, np.array(list(map(users.log_likelihood_ratio, points))), drawn)


def _fisher(setup: SetupResult, space: Space, aligned: list[int]) -> Floats | None:
    """The likelihood's Fisher matrix in the cube, with what is marginalized integrated out."""
    own = setup.search_priors.space
    keys = space.keys
    shared = [key for key in keys if key in own.keys]
    if not shared or not setup.findings.fisher.any():
        return None
    reference = setup.reference
    rows = own.indices(shared)
    columns = space.indices(shared)
    moved = [
        reference | {key: reference[key] + sign * step}
        for key, step in zip(shared, 1e-4 * own.width[rows], strict=True)
        for sign in (1, -1)
    ]
    cube = space.to_cube(moved, np.random.default_rng(0)).reshape(len(shared), 2, len(keys))
    slopes = (abs(cube[:, 0] - cube[:, 1])[range(len(shared)), columns] / 2e-4).clip(0.03, 30)
    curvature, directions = np.linalg.eigh(setup.findings.fisher)
    covariance = (directions / (np.maximum(curvature, 0) + 1)) @ directions.T
    covariance = covariance[np.ix_(rows, rows)] * np.outer(slopes, slopes)
    fisher = np.zeros((len(keys), len(keys)))
    fisher[np.ix_(columns, columns)] = np.linalg.pinv(covariance, rcond=1e-15, hermitian=True)
    if aligned:  # An aligned time or phase follows the other parameters by itself.
        block = np.ix_(aligned, aligned)
        diagonal = np.diag(np.diag(fisher)[aligned])
        fisher = fisher - fisher[:, aligned] @ np.linalg.pinv(fisher[block]) @ fisher[aligned]
        fisher[block] = diagonal
    return fisher


def _extrinsic(evaluator: Evaluator, space: Space) -> list[int]:
    """The source's parameters that can change with no new waveform."""
    if evaluator.hierarchy is None:
        return []
    keys = {key for key in space.keys if key in EXTRINSIC or key.endswith("_time")}
    if not isinstance(model := evaluator.hierarchy.signals.route.model, LalModel):
        keys -= evaluator.exact.waveform_generator.source_parameter_keys
    elif model.separable:
        keys |= {"theta_jn", "cos_theta_jn", "phase", "delta_phase"}
    elif "delta_phase" in space.keys:
        keys.discard("psi")
    return sorted(space.indices(keys))


def _hints(target: HeterodynedTarget, setup: SetupResult) -> Hints:
    space = target.space
    aligned = target.reparameterization.columns if target.reparameterization else []
    others = (each.points for each in setup.findings.spreads if each.peak)
    known = [setup.reference, *setup.pilot_points, *chain.from_iterable(others)]
    return Hints(
        extrinsic=_extrinsic(target.evaluator, space),
        calibration=[index for index, key in enumerate(space.keys) if key.startswith("recalib_")],
        near_peak=target.cube_of(known) if setup.pilot_points else None,
        fisher=_fisher(setup, space, aligned),
        aligned=aligned,
        jump=known_modes(space, target.evaluator.exact.interferometers, setup.reference),
    )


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
    hierarchy: GridHierarchy, setup: SetupResult, space: Space, handedness: int
) -> dict[str, Prior]:
    """The priors of phase and distance, where integrating them out changes no result."""
    found: dict[str, Prior] = {}
    if space.constrains("source", "redshift", "distance", "phase"):
        return found
    for key in ("phase", "luminosity_distance"):
        if (
            space.in_constraints(key)
            or space.is_mapped(key)
            or not (space.is_independent(key) and key in setup.search_priors.space.keys)
        ):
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


def make_plain_target(
    users: Evaluator, setup: SetupResult, space: Space, handedness: int = 1
) -> HeterodynedTarget:
    """Phase and distance are integrated out, and time and phase aligned, where that is exact.

    For the phase, the signal must go as exp(2j handedness phase).
    """
    hierarchy = users.hierarchy
    integrated = _exactly_marginalizable(hierarchy, setup, space, handedness) if hierarchy else {}
    own = users.also_marginalizing(integrated, MEMORY)
    marginalization = read_marginalization(own.exact)
    if integrated:
        space = space.holding({key: marginalization.stand_ins[key] for key in integrated})
    aligned = None
    if own.hierarchy and not space.constrains("time", "phase"):
        aligned = reparameterize(own.hierarchy, setup, space)
    target = HeterodynedTarget(
        space,
        own.log_likelihood_ratio,
        evaluator=own,
        users=users,
        integrated=tuple(integrated),
        handedness=handedness,
        reparameterization=aligned,
    )
    return replace(target, hints=_hints(target, setup))
