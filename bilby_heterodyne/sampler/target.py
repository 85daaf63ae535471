"""What the sampler explores: ln L over the unit cube of the priors, for whole ensembles at once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from bilby.core.prior import JointPrior, Uniform

from ..aliases import Floats, Parameters, Point
from ..likelihood import HeterodynedGravitationalWaveTransient as Heterodyned
from ..reference.space import Space, make_space
from ..signal.lal_source import LalSource
from ..signal.sources import has_stock_methods
from .shear import Aligner, make_aligner

#: Stands for ln L where the model has no waveform, and keeps products with it finite.
HOPELESS = -1e150
#: Waveforms kept on each grid: enough for every walker's, and for a round of proposals.
MEMORY = 1024
EXTRINSIC = ("ra", "dec", "zenith", "azimuth", "psi", "luminosity_distance", "time_jitter")


def is_independent(space: Space, key: str) -> bool:
    """Whether the parameter is sampled, with a prior that is tied to no other."""
    if key not in space.keys or isinstance(space.priors[key], JointPrior):
        return False
    needed = any(key in getattr(prior, "required_variables", ()) for prior in space.priors.values())
    return not needed and not hasattr(space.priors[key], "condition_func")


def _only_scales(
    likelihood: Heterodyned, key: str, change: Callable[[float], tuple[float, complex]]
) -> bool:
    """Whether moving `key` as `change` says multiplies the signal by the factor that it says."""
    built, ladder = likelihood._built, likelihood._ladder
    assert ladder is not None
    space = built.problem.space
    signal_at = ladder.route.at(ladder.rungs[0].grid.layout.harmonic_frequencies)
    for point in [*built.typical[:4], *map(space.point, space.draw(np.random.default_rng(0), 8))]:
        value, factor = change(point[key])
        pair = [signal_at(each, likelihood.view(each)) for each in (point, point | {key: value})]
        if pair[0] is not None:
            expected = factor * pair[0][0]
            if pair[1] is None or abs(pair[1][0] - expected).max() > 1e-8 * abs(expected).max():
                return False
    return True


def _constrains(space: Space, *words: str) -> bool:
    return any(word in key for key in space.priors.constraint_keys for word in words)


def _exactly_marginalizable(likelihood: Heterodyned, space: Space) -> dict[str, Any]:
    """The priors of phase and distance, where integrating them out changes no result."""
    found: dict[str, Any] = {}
    if _constrains(space, "source", "redshift", "distance", "phase"):
        return found
    for key in ("phase", "luminosity_distance"):
        if not (is_independent(space, key) and key in likelihood._built.problem.space.keys):
            continue
        prior = space.priors[key]
        if key == "phase":
            whole = type(prior) is Uniform and np.allclose(
                [prior.minimum, prior.maximum], [0, 2 * np.pi]
            )
            usable = whole and _only_scales(likelihood, key, lambda old: (old + 0.7, np.exp(1.4j)))
        else:
            bounded = bool(np.isfinite([prior.minimum, prior.maximum]).all())
            usable = bounded and _only_scales(likelihood, key, lambda old: (1.5 * old, 1 / 1.5))
        if usable:
            found[key] = prior
    return found


@dataclass(frozen=True)
class Target:
    """
    space: what the walkers move in. It leaves out the `hidden` parameters, which are integrated
        out while sampling and drawn back at the end.
    ratio: whether values are ln L ratios.
    heterodyned: whether `likelihood` is the sampler's own copy of our likelihood.
    aligner: turns the walkers' time and phase into the model's.
    """

    likelihood: Any
    space: Space
    hidden: tuple[str, ...]
    ratio: bool
    heterodyned: bool
    aligner: Aligner | None = None

    def function(self) -> Callable[[Parameters], float]:
        likelihood = self.likelihood
        method = likelihood.log_likelihood_ratio if self.ratio else likelihood.log_likelihood
        if "parameters" in inspect.signature(method).parameters:
            return lambda point: method(parameters=point)

        def with_state(point: Parameters) -> float:
            likelihood.parameters.update(point)
            return method()

        return with_state

    def points(self, cube: Floats) -> list[Point]:
        return [self._point(vector) for vector in self.space.rescale(cube)]

    def _point(self, vector: Floats) -> Point:
        point = self.space.point(vector)
        return self.aligner.apply(point) if self.aligner else point

    @cached_property
    def periodic(self) -> np.ndarray:
        periodic = self.space.periodic.copy()
        periodic[self.aligner.columns if self.aligner else []] = True
        return periodic

    def evaluate(self, cube: Floats, function: Callable[[Parameters], float]) -> Floats:
        """(points,), and -inf outside the cube or the constraints. `function` is `function()`."""
        space, values = self.space, np.full(len(cube), -np.inf)
        (inside,) = np.nonzero(np.all((cube > 0) & (cube < 1), axis=1))
        if len(inside):
            vectors = space.rescale(cube[inside])
            allowed = space.meets_constraints(vectors)
            found = np.array(
                [function(self._point(vector)) for vector in vectors[allowed]], dtype=float
            )
            values[inside[allowed]] = np.where(found > HOPELESS, found, HOPELESS)
        return values

    def to_cube(
        self, points: list[Point], rng: np.random.Generator, sheared: bool = True
    ) -> Floats:
        """Where the points lie in the cube. What they lack, or a joint prior hides, is random."""
        space, cube = self.space, rng.uniform(size=(len(points), len(self.space.keys)))
        for key in space.priors.sorted_keys_without_fixed_parameters:
            prior, column = space.priors[key], space.keys.index(key)
            if isinstance(prior, JointPrior):
                continue
            for row, point in zip(cube, points, strict=True):
                required = getattr(prior, "required_variables", [])
                if all(name in point for name in [key, *required]):
                    row[column] = prior.cdf(point[key], **{name: point[name] for name in required})
        cube = np.nan_to_num(cube, nan=0.5).clip(1e-9, 1 - 1e-9)
        if self.aligner and sheared:
            return self.to_cube(
                [self.aligner.apply(space.point(each), -1) for each in space.rescale(cube)],
                rng,
                False,
            )
        return cube

    @cached_property
    def calibration(self) -> list[int]:
        return [index for index, key in enumerate(self.space.keys) if key.startswith("recalib_")]

    @cached_property
    def blocks(self) -> list[list[int]]:
        """Groups of parameters that are nearly independent of the rest, and get a mixture each.

        The first is all but calibration. The extrinsic ones, if any, are the second.
        """
        everything = range(len(self.space.keys))
        source = [index for index in everything if index not in self.calibration]
        intrinsic = [index for index in source if index not in self.extrinsic]
        split = [self.extrinsic, intrinsic] if self.extrinsic and intrinsic else []
        return [source or list(everything), *split]

    @cached_property
    def extrinsic(self) -> list[int]:
        """The source's parameters that can change with no new waveform."""
        ladder = self.likelihood._ladder if self.heterodyned else None
        if ladder is None:
            return []
        keys = {key for key in self.space.keys if key in EXTRINSIC or key.endswith("_time")}
        if not isinstance(source := ladder.route.source, LalSource):
            keys -= self.likelihood.waveform_generator.source_parameter_keys
        elif source.separable:
            keys |= {"theta_jn", "cos_theta_jn", "phase", "delta_phase"}
        elif "delta_phase" in self.space.keys:
            keys.discard("psi")
        return sorted(self.space.indices(keys))


def make_target(likelihood: Any, priors: Any, use_ratio: bool, hide: bool = True) -> Target:
    """With `hide`, phase and distance are integrated out and time is sheared, where exact."""
    space = make_space(priors, priors.conversion_function)
    methods = ["log_likelihood_ratio", "log_likelihood", "noise_log_likelihood"]
    if not (
        isinstance(likelihood, Heterodyned) and has_stock_methods(likelihood, Heterodyned, methods)
    ):
        return Target(likelihood, space, (), use_ratio, False)
    hidden = (
        _exactly_marginalizable(likelihood, space) if hide and likelihood._current_ladder() else {}
    )
    if len(hidden) == len(space.keys):
        hidden = {}
    own = likelihood._variant(hidden, MEMORY)
    if hidden:
        space = space.holding({key: own._built.scheme.stand_ins[key] for key in hidden})
    independent = [key for key in space.keys if is_independent(space, key)]
    aligner = (
        make_aligner(own, space, independent, MEMORY)
        if hide and not _constrains(space, "time", "phase")
        else None
    )
    return Target(own, space, tuple(hidden), True, True, aligner)
