"""All that a sampler may ask of a problem.

A sampler works in the unit cube, where the prior is uniform, on arrays of shape (points, size).
It never sees a parameter's name, a likelihood or a waveform. `any_likelihood` answers for any of
Bilby's likelihoods, and `adapters.heterodyned` for ours, with what set-up has learnt.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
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
    log_weights: (points,), the likelihood's own ln L less the one by which each was sampled.
    origins: (points,), an index by which the method knows each.
    products: (points, detectors, 3), the real and imaginary parts of sum(conj(d) h), and (h|h), at
        the drawn points. It has no detectors if those are not known.
    noise: (points, k), each one's ln L under its own PSDs and then their parameters, if drawn.
    own_noise: whether each was sampled under PSDs of its own.
    """

    points: list[Point]
    values: Floats
    drawn: list[Point]
    log_weights: Floats
    origins: Integers
    products: Floats
    noise: Floats
    own_noise: bool = False

    @classmethod
    def of(cls, points: list[Point], values: Floats, drawn: Sequence[Point] = ()) -> Self:
        count = len(points)
        return cls(
            points=points,
            values=values,
            drawn=list(drawn),
            log_weights=np.zeros(count),
            origins=np.zeros(count, int),
            products=np.zeros((count, 0, 3)),
            noise=np.zeros((count, 0)),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            [point for part in parts for point in part.points],
            np.concatenate([part.values for part in parts]),
            [point for part in parts for point in part.drawn],
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.origins for part in parts]),
            np.concatenate([part.products for part in parts]),
            np.concatenate([part.noise for part in parts]),
        )

    def corrected(self, errors: Floats) -> Self:
        """With these added to their ln L and to their ln weights."""
        return replace(self, values=self.values + errors, log_weights=self.log_weights + errors)

    def taken(self, rows: Integers | slice) -> Self:
        chosen = np.arange(len(self.points))[rows]
        return replace(
            self,
            points=[self.points[row] for row in chosen],
            values=self.values[chosen],
            drawn=[self.drawn[row] for row in chosen] if self.drawn else [],
            log_weights=self.log_weights[chosen],
            origins=self.origins[chosen],
            products=self.products[chosen],
            noise=self.noise[chosen],
        )


@dataclass(frozen=True)
class Hints:
    """What is known of a posterior beforehand. It makes sampling faster, and never biases it.

    extrinsic, calibration: the columns that can change at little cost.
    near_peak: (points, size), points that spread like the posterior, if any are known.
    fisher: (size, size), the Fisher matrix in the cube.
    jump: a move between the known modes, which is as likely as its reverse.
    aligned: periodic columns whose zero is set by the reference, which differs between machines.
    """

    extrinsic: list[int] = field(default_factory=list)
    calibration: list[int] = field(default_factory=list)
    near_peak: Floats | None = None
    fisher: Floats | None = None
    jump: Jump | None = None
    aligned: list[int] = field(default_factory=list)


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


class Cloud(NamedTuple):
    """(points, size) points of the cube, ln of their weights, and the number of their peak.

    Clouds of different peaks are fitted apart, and each peak keeps a share of every proposal.
    """

    cube: Floats
    log_weights: Floats
    peak: int = 0


class Examples(NamedTuple):
    """For an emulator: a level's (points, features), and each point's ln L less the typical one."""

    features: Floats
    values: Floats


class Domain(Protocol):
    """The cube that a sequence of levels shares, and the prior on it."""

    @property
    def periodic(self) -> Booleans: ...

    @property
    def trends(self) -> list[tuple[int, list[int]]]:
        """Columns that are well measured once some others are given, each with those others.

        A column may be among the others only of those that come before it in the list.
        """

    def derived(self, cube: Floats) -> Floats:
        """(points, k): further quantities on which those columns depend."""

    def log_prior(self, cube: Floats) -> Floats:
        """(points,), the prior's density, which is close to 1 but for the constraints."""

    def allowed_draws(self, count: int, rng: np.random.Generator) -> Booleans:
        """Which of so many draws from the prior meet its constraints."""


class Level(Protocol):
    """One likelihood of a sequence, in which each is truer and costlier than the one before.

    `typical` is the ln L at which each point would matter, or -inf if that is not yet known.
    """

    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float:
        """Of an estimate, in units of the cost of a point's features."""

    def features(self, cube: Floats) -> Floats:
        """(points, features): cheap quantities of which ln L is a smooth function."""

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        """Each has a relative variance near 1 / `precision`, or more if far below `typical`."""


@dataclass(frozen=True)
class Ladder:
    """The levels of a run, of which the last is the user's model, and how they begin and end.

    clouds: what set-up found: the posterior as it saw it, and the surroundings of each peak.
    samples: gives the user's samples for points of the last level, with their `Estimates.drawn`.
    examples: the points that set-up evaluated, with the first level's features.
    integrated: the names of the parameters that the levels integrate out.
    scatter: about the root mean square of the ln weights that those samples will have.
    knot_columns: where the integrated calibration knots would lie, if they were among the columns.
    detectors: how many have their inner products at the end of a row of the last level's draws.
    """

    domain: Domain
    levels: Sequence[Level]
    clouds: Sequence[Cloud]
    samples: Callable[[Floats, Floats], Samples]
    examples: Examples | None = None
    integrated: Sequence[str] = ()
    scatter: float = 0.0
    knot_columns: list[int] = field(default_factory=list)
    detectors: int = 0


class NoiseSampler(Protocol):
    """The PSDs' half of a Gibbs sampler, whose other half moves in the cube."""

    @property
    def first_values(self) -> NoiseValues: ...

    def allows(self, values: NoiseValues) -> bool:
        """Whether they are within the models' priors, which another set-up may have placed."""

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

    @property
    def max_error(self) -> float:
        """The error in ln L that is promised. It is zero if the targets' values are exact."""

    @property
    def affordable_checks(self) -> int:
        """How many samples every run may compare with the exact likelihood, if any need it."""

    @property
    def known_peak(self) -> float:
        """The highest ordinary ln L that was known beforehand within the priors, or -inf."""

    @property
    def doubts(self) -> list[str]:
        """Why no run on this problem can be trusted, if none can."""

    def identity(self) -> Stored:
        """A few values that stand for the data, the model and the priors, for a checkpoint."""

    def exact_values(self, points: Sequence[Point]) -> Floats:
        """ln L at these points, by a way that depends on no grid and no random number."""

    def ordinary_values(self, points: Sequence[Point]) -> Floats:
        """The ordinary ln L at these points."""

    def exactly(self, samples: Samples) -> Samples:
        """With the exact ln L, and with what that adds to the likelihood's own in their weights."""

    def closely(self, samples: Samples) -> Samples:
        """The same with a ln L that is closer to the exact one, and cheaper, if there is one."""

    @property
    def evidence_shift(self) -> tuple[float, float]:
        """What must be added to the evidence from those weights, and its error."""

    def log_priors(self, samples: Samples) -> Floats:
        """Normalized within the constraints, and -inf for a sample that the priors rule out."""

    def cautions(self, samples: Samples) -> list[str]:
        """What the user should know of a posterior that is right for the priors given."""

    def target(self) -> Target: ...

    def ladder(self, guide: str | None) -> Ladder | None:
        """None, with the reason logged, if too little can be integrated out.

        `guide` is an approximant, or "auto" for one only if the user's model is slow.
        """

    def marginalizing_noise(self) -> "Problem":
        """The problem with uncertain PSDs, for a ladder. Raises a ValueError if there is none."""

    def noise_sampler(self) -> NoiseSampler:
        """The same for tempering."""

    def keep_draws(self, result: Result, samples: Samples) -> None:
        """Hand all else that is known of the samples to the result and its post-processing."""


@runtime_checkable
class OffersProblem(Protocol):
    """A likelihood that has its own adapter."""

    def sampling_problem(self, priors: PriorDict) -> Problem | None: ...
