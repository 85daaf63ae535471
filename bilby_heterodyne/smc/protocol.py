"""All that the engine may ask of a problem.

The engine works in the unit cube, where the prior is uniform, on arrays of shape (points, size). It
never sees a parameter's name, a likelihood or a waveform.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._support.types import Booleans, Floats, Integers, Point


@dataclass(frozen=True)
class Samples:
    """Posterior samples as the user's priors have them.

    points: their parameters. values: (points,), the ordinary ln L of each, or its ratio.
    drawn: the same points with all marginalized parameters drawn, if the sampler has done that.
    log_weights: (points,), the likelihood's own ln L less the one by which each was sampled.
    products: (points, detectors, 3), the real and imaginary parts of sum(conj(d) h), and (h|h), at
        the drawn points. It has no detectors if those are not known.
    noise: (points, k), each one's ln L under its own PSDs and then their parameters, if drawn.
    """

    points: list[Point]
    values: Floats
    drawn: list[Point]
    log_weights: Floats
    products: Floats
    noise: Floats

    @classmethod
    def of(cls, points: list[Point], values: Floats, drawn: Sequence[Point] = ()) -> Self:
        count = len(points)
        return cls(
            points=points,
            values=values,
            drawn=list(drawn),
            log_weights=np.zeros(count),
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
            np.concatenate([part.products for part in parts]),
            np.concatenate([part.noise for part in parts]),
        )

    def corrected(self, errors: Floats) -> Self:
        """The samples with these added to their ln L and to their ln weights."""
        return replace(self, values=self.values + errors, log_weights=self.log_weights + errors)

    def taken(self, rows: Integers | slice) -> Self:
        chosen = np.arange(len(self.points))[rows]
        return replace(
            self,
            points=[self.points[row] for row in chosen],
            values=self.values[chosen],
            drawn=[self.drawn[row] for row in chosen] if self.drawn else [],
            log_weights=self.log_weights[chosen],
            products=self.products[chosen],
            noise=self.noise[chosen],
        )


class Estimates(NamedTuple):
    """ln of an unbiased estimate of each point's likelihood, and its (points, k) draws."""

    values: Floats
    drawn: Floats


class Particles(NamedTuple):
    """(points, size) points of the cube, ln of their weights, and the number of their peak.

    Particles of different peaks are fitted apart, and each peak keeps a share of every proposal.
    """

    cube: Floats
    log_weights: Floats
    peak: int = 0


@dataclass(frozen=True)
class NamedParticles:
    """Particles by the names of their parameters, so that any level can take them.

    What its points lack is then drawn from the prior.
    """

    points: list[Point]
    log_weights: Floats
    peak: int = 0

    def in_cube(self, cube_of: Callable[[Sequence[Point]], Floats]) -> Particles:
        return Particles(cube_of(self.points), self.log_weights, self.peak)


class Examples(NamedTuple):
    """What an emulator learns from: (points, features), and ln L less the typical one."""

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
        """The cost of an estimate, in units of the cost of a point's features."""

    @property
    def batch(self) -> int:
        """The points in one task. It is fixed, so that the samples do not depend on the pool."""

    def features(self, cube: Floats) -> Floats:
        """(points, features): cheap quantities of which ln L is a smooth function."""

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        """Estimate ln L at each point.

        Each has a relative variance near 1 / `precision`, or more if far below `typical`.
        """


@dataclass(frozen=True)
class Schedule:
    """The levels of a run, of which the last is the user's model, and how they begin and end.

    particle_sets: what set-up found: the posterior as it saw it, and the surroundings of each peak.
    samples: gives the user's samples for points of the last level, with their `Estimates.drawn`.
    examples: the points that set-up evaluated, with the first level's features.
    integrated: the names of the parameters that the levels integrate out.
    scatter: about the root mean square of the ln weights that those samples will have.
    is_tempered: whether the points are moved from the start, as fitted proposals would be unsafe.
    """

    domain: Domain
    levels: Sequence[Level]
    particle_sets: Sequence[Particles]
    samples: Callable[[Floats, Floats], Samples]
    examples: Examples | None = None
    integrated: Sequence[str] = ()
    scatter: float = 0.0
    is_tempered: bool = False
