"""All that a sampler may ask of a problem.

A sampler works in the unit cube, where the prior is uniform, on arrays of shape (points, size).
It never sees a parameter's name, a likelihood or a waveform. `any_likelihood` answers for any of
Bilby's likelihoods, and `likelihood.adapter` for ours, with what set-up has learnt.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from bilby.core.prior import PriorDict
from bilby.core.result import Result

from .._support.types import Booleans, Floats, Integers, Point, Stored

#: By detector, the parameters of its PSD model.
NoiseValues: TypeAlias = dict[str, Floats]
#: From points of the cube to points in other modes, and ln of the Hastings factors.
Jump: TypeAlias = Callable[[Floats, np.random.Generator], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Samples:
    """Posterior samples as the user's priors have them.

    points: their parameters. values: (points,), the ordinary ln L of each, or its ratio.
    drawn: the same points with all marginalized parameters drawn, if the sampler has done that.
    """

    points: list[Point]
    values: Floats
    drawn: list[Point] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        points = [point for part in parts for point in part.points]
        drawn = [point for part in parts for point in part.drawn]
        return cls(points, np.concatenate([part.values for part in parts]), drawn)


@dataclass(frozen=True)
class Hints:
    """What is known of a posterior beforehand. It makes sampling faster, and never biases it.

    extrinsic, calibration: the columns that can change at little cost.
    near_peak: (points, size), points that spread like the posterior, if any are known.
    fisher: (size, size), the Fisher matrix in the cube.
    jump: a move between the known modes, which is as likely as its reverse.
    trends: columns that are well measured once some others are given, each with those others.
    """

    extrinsic: list[int] = field(default_factory=list)
    calibration: list[int] = field(default_factory=list)
    near_peak: Floats | None = None
    fisher: Floats | None = None
    jump: Jump | None = None
    trends: list[tuple[int, list[int]]] = field(default_factory=list)


class Target(Protocol):
    """A likelihood on the unit cube."""

    @property
    def periodic(self) -> Booleans:
        """(size,), whether each side of the cube wraps round."""

    @property
    def hints(self) -> Hints: ...

    def allowed(self, cube: Floats) -> Booleans:
        """(points,), whether each is inside the cube and meets the priors' constraints."""

    def log_likelihood(self, cube: Floats) -> Floats:
        """(points,): -inf where a point is not allowed, and else as the likelihood gives it."""

    def samples(self, cube: Floats, values: Floats, rng: np.random.Generator) -> Samples:
        """The user's samples for points with these ln L. What was integrated out is drawn."""


class Estimates(NamedTuple):
    """ln of an unbiased estimate of each point's likelihood, and its (points, k) draws."""

    values: Floats
    drawn: Floats


class IntegratedTarget(Protocol):
    """A likelihood on the unit cube, with some parameters integrated out by random numbers."""

    @property
    def periodic(self) -> Booleans: ...

    @property
    def hints(self) -> Hints: ...

    @property
    def integrated(self) -> Sequence[str]:
        """The names of those parameters, for the result's record."""

    def log_prior(self, cube: Floats) -> Floats:
        """(points,), the prior's density, which is close to 1 but for the constraints."""

    def allowed_draws(self, count: int, rng: np.random.Generator) -> Booleans:
        """Which of so many draws from the prior meet its constraints."""

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        """Each has a relative variance near 1 / `precision`, or more if far below `typical`."""

    def points(self, cube: Floats, drawn: Floats) -> list[Point]:
        """Samples, as the user's priors have them."""

    def whole_points(self, cube: Floats, drawn: Floats) -> list[Point]:
        """The same, with real values for whatever the user's likelihood marginalizes."""

    def ordinary_values(self, points: Sequence[Point]) -> Floats:
        """The user's own ln L at such samples."""


class Guide(NamedTuple):
    """A cheap model on the same cube, and how many of its calls one of the user's costs.

    aided: the user's own target, which may now ask the guide where to look in its integral.
    """

    name: str
    target: IntegratedTarget
    cost: float
    aided: IntegratedTarget


class NoiseSampler(Protocol):
    """The PSDs' half of a Gibbs sampler, whose other half moves in the cube."""

    @property
    def first_values(self) -> NoiseValues: ...

    def target(self, values: NoiseValues) -> Target:
        """The source's likelihood under these PSDs."""

    def draws(self, values: NoiseValues, point: Floats, rng: np.random.Generator) -> NoiseValues:
        """(draws, parameters) by detector: a chain from `values`, given the source at `point`."""

    def attach(self, result: Result, draws: NoiseValues, index: Integers) -> None:
        """Store the draws with the result. `index` names each sample's row among them."""


class Problem(Protocol):
    """A likelihood and its priors, which offer a target to each method that can sample them."""

    @property
    def gives_ratio(self) -> bool:
        """Whether the targets' values are ln L less that of noise alone."""

    @property
    def set_up_seconds(self) -> float:
        """How long the likelihood took to set itself up, if that is known, and else zero."""

    def identity(self) -> Stored:
        """A few values that stand for the data, the model and the priors, for a checkpoint."""

    def target(self, as_released: bool = False) -> Target:
        """`as_released` asks for the coordinates of a version 1 checkpoint."""

    def integrated_target(self) -> IntegratedTarget | None:
        """None, with the reason logged, if too little can be integrated out."""

    def guide(self, target: IntegratedTarget, name: str | None) -> Guide | None:
        """For that target. With no `name`, only if the user's model is slow."""

    def noise_sampler(self, as_released: bool) -> NoiseSampler:
        """Raises a ValueError if the PSDs cannot be sampled."""

    def keep_draws(self, result: Result, samples: Samples) -> None:
        """Spare Bilby's post-processing from drawing what `samples.drawn` has already."""


@runtime_checkable
class OffersProblem(Protocol):
    """A likelihood that has its own adapter."""

    def sampling_problem(self, priors: PriorDict) -> Problem | None: ...
