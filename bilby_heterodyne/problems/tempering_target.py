"""What parallel tempering explores of our likelihood, and the hints that set-up can give it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._support.types import Booleans, Floats, Point
from ..evaluation.evaluator import Evaluator
from ..marginalization.marginalized import Marginalization
from ..parameters.space import Space
from ..preparation.set_up import SetupResult
from ..sampler.any_likelihood import FunctionTarget
from ..sampler.protocol import Hints, Samples
from ..waveforms.lal_model import LalModel
from .mode_jumps import known_modes
from .time_phase import TimePhaseReparameterization

#: Parameters that only the detectors take, besides those whose names end in "_time".
EXTRINSIC = ("ra", "dec", "zenith", "azimuth", "psi", "luminosity_distance", "time_jitter")


@dataclass(frozen=True, kw_only=True)
class HeterodynedTarget(FunctionTarget):
    """Our likelihood on the cube of the parameters that the walkers move in.

    evaluator: marginalized over the `integrated` parameters too, which are drawn at the end.
    users: with the user's own marginalizations and no others.
    own_noise: whether the PSDs are sampled ones, which Bilby's post-processing will not know.
    """

    evaluator: Evaluator
    users: Evaluator
    integrated: tuple[str, ...]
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

    def with_psds(self, psds: Mapping[str, Floats]) -> Self:
        own = self.evaluator.with_psds(psds)
        return replace(self, function=own.log_likelihood_ratio, evaluator=own, own_noise=True)

    def samples(self, cube: Floats, values: Floats, rng: np.random.Generator) -> Samples:
        points, users = self.points(cube), self.users
        if not (self.integrated or self.own_noise):
            return Samples(points, values)
        if self.own_noise and (noise := self.evaluator.exact.updated_noise):
            users = users.with_psds(dict(zip(noise.names, noise.psds, strict=True)))
        drawn = [self.evaluator.draw_marginalized(point, rng) for point in points]
        for point, whole in zip(points, drawn, strict=True):
            point |= {key: whole[key] for key in self.integrated}
        return Samples(points, np.array(list(map(users.log_likelihood_ratio, points))), drawn)


def _fisher(setup: SetupResult, space: Space, aligned: list[int]) -> Floats | None:
    """The likelihood's Fisher matrix in the cube, with what is marginalized integrated out."""
    own, keys = setup.search_priors.space, space.keys
    shared = [key for key in keys if key in own.keys]
    if not shared or not setup.findings.fisher.any():
        return None
    reference, rows, columns = setup.reference, own.indices(shared), space.indices(shared)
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


def make_hints(
    evaluator: Evaluator, setup: SetupResult, marginalization: Marginalization, space: Space,
    aligned: TimePhaseReparameterization | None,
) -> Hints:  # fmt: skip
    near, rng = None, np.random.default_rng(0)
    if setup.pilot_points:
        known = map(marginalization.as_sampled, [setup.reference, *setup.pilot_points])
        near = space.to_cube(list(known), rng)
        if aligned:
            points = [aligned.apply(space.point(each), -1) for each in space.rescale(near)]
            near = space.to_cube(points, rng)
    return Hints(
        extrinsic=_extrinsic(evaluator, space),
        calibration=[index for index, key in enumerate(space.keys) if key.startswith("recalib_")],
        near_peak=near,
        fisher=_fisher(setup, space, aligned.columns if aligned else []),
        jump=known_modes(space, evaluator.exact.interferometers, setup.reference),
    )
