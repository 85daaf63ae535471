"""The adapter for any of Bilby's likelihoods, of which nothing is known beforehand."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result

from .._support.types import Booleans, Floats, LogLikelihood, Parameters, Point, Stored
from ..parameters.own_priors import check_dictionary, own_log_priors
from ..parameters.space import Space, make_space
from .protocol import Hints, OffersProblem, Problem, Samples
from .values import NO_WAVEFORM_VALUE, log_allowed_share, report_failure

#: A problem is told from another at so many points of the prior.
IDENTITY_POINTS = 3


@dataclass(frozen=True)
class BilbyFunction:
    """A likelihood's ln L or its ratio, called in whichever way the likelihood expects."""

    likelihood: Likelihood
    ratio: bool

    @cached_property
    def _takes_parameters(self) -> bool:
        return "parameters" in inspect.signature(self._method()).parameters

    def _method(self) -> Callable[..., float]:
        likelihood = self.likelihood
        return likelihood.log_likelihood_ratio if self.ratio else likelihood.log_likelihood

    def __call__(self, point: Parameters) -> float:
        if self._takes_parameters:
            return self._method()(parameters=point)
        self.likelihood.parameters.update(point)
        return self._method()()


@dataclass(frozen=True)
class FunctionTarget:
    """A function of points, on the unit cube of `space`. Its values have any sky map's weight."""

    space: Space
    function: LogLikelihood
    hints: Hints = field(default_factory=Hints)
    #: The first point at which ln L was NaN, once there has been one.
    failures: list[Point] = field(default_factory=list)

    @property
    def periodic(self) -> Booleans:
        return self.space.periodic

    def point(self, vector: Floats) -> Point:
        return self.space.point(vector)

    def points(self, cube: Floats) -> list[Point]:
        return [self.point(vector) for vector in self.space.rescale(cube)]

    def allowed(self, cube: Floats) -> Booleans:
        return self.space.within(cube)[0]

    def log_likelihood(self, cube: Floats) -> Floats:
        allowed, vectors = self.space.within(cube)
        values = np.full(len(cube), -np.inf)
        points = list(map(self.point, vectors))
        found = np.array(list(map(self.function, points)), dtype=float)
        found += self.space.log_weights(points)
        for vector in vectors[np.isnan(found)][:1]:
            report_failure(self.point(vector), self.failures)
        values[allowed] = np.maximum(found, NO_WAVEFORM_VALUE)
        return values

    def samples(self, cube: Floats, values: Floats, rng: np.random.Generator) -> Samples:
        points = self.points(cube)
        return Samples.of(points, values - self.space.log_weights(points))


def _plain(value: object) -> bool:
    """Whether its text is the same in every process."""
    if isinstance(value, list | tuple):
        return all(map(_plain, value))
    return isinstance(value, str | int | float)


def _value_or_lowest(target: FunctionTarget, row: Floats) -> float:
    try:
        return float(target.log_likelihood(row[np.newaxis])[0])
    except RuntimeError:  # Whether a failure ends the run is for the sampling to find.
        return NO_WAVEFORM_VALUE


def identity(
    likelihood: Likelihood, target: FunctionTarget, calls: int = IDENTITY_POINTS
) -> Stored:
    """See `Problem.identity`. `target` has the user's own priors and marginalizations.

    It holds ln L at so many `calls` of its points.
    """
    space = target.space
    described = {}
    cube = np.random.default_rng(0).uniform(size=(IDENTITY_POINTS, len(space.keys)))
    if generator := getattr(likelihood, "waveform_generator", None):
        described = dict(getattr(generator, "waveform_arguments", {}))
        described.pop("catch_waveform_errors", None)
    limits = {key: space.priors[key] for key in space.priors.constraint_keys}
    return {
        "priors": [{key: f"{value:.12g}" for key, value in p.items()} for p in target.points(cube)],
        "constraints": {key: (each.minimum, each.maximum) for key, each in limits.items()},
        "data": f"{likelihood.noise_log_likelihood():.9g}",
        "marginalizations": sorted(likelihood.marginalized_parameters),
        "waveform arguments": {key: value for key, value in described.items() if _plain(value)},
        "likelihood": [_value_or_lowest(target, row) for row in cube[:calls]],
    }


def log_priors(priors: PriorDict, space: Space, points: Sequence[Point]) -> Floats:
    """See `Problem.log_priors`. `space` is that of the user's `priors`."""
    rng = np.random.default_rng(0)
    share, _ = log_allowed_share(lambda count: space.allowed_draws(count, rng))
    return own_log_priors(priors, points) - share


@dataclass(frozen=True)
class AnyProblem:
    """Any likelihood, with its priors. It is called as it stands, so its values are exact."""

    likelihood: Likelihood
    priors: PriorDict
    gives_ratio: bool
    set_up_seconds = 0.0
    max_error = 0.0
    affordable_checks = 0
    known_peak = -np.inf
    evidence_shift = 0.0, 0.0

    @property
    def doubts(self) -> list[str]:
        return []

    def identity(self) -> Stored:
        return identity(self.likelihood, self.target())

    def target(self) -> FunctionTarget:
        space = make_space(self.priors)
        return FunctionTarget(space, BilbyFunction(self.likelihood, self.gives_ratio))

    def exact_values(self, points: Sequence[Point]) -> Floats:
        return np.array(list(map(self.target().function, points)), dtype=float)

    ordinary_values = exact_values

    def exactly(self, samples: Samples) -> Samples:
        return samples.corrected(self.exact_values(samples.points) - samples.values)

    def closely(self, samples: Samples) -> Samples:
        return samples

    def log_priors(self, samples: Samples) -> Floats:
        return log_priors(self.priors, self.target().space, samples.points)

    def cautions(self, samples: Samples) -> list[str]:
        return []

    def ladder(self, guide: str | None) -> None:
        """Nothing is known that could be integrated out."""

    def marginalizing_noise(self) -> NoReturn:
        raise ValueError("noise_marginalization needs a HeterodynedGravitationalWaveTransient")

    noise_sampler = marginalizing_noise

    def keep_draws(self, result: Result, samples: Samples) -> None:
        """Its target draws nothing."""


def offers_problem(likelihood: Likelihood) -> bool:
    # A wrapper, such as Bilby's ZeroLikelihood, may pass on the attributes of what it wraps.
    return issubclass(type(likelihood), OffersProblem)


def make_problem(likelihood: Likelihood, priors: PriorDict, use_ratio: bool) -> Problem:
    """The likelihood's own adapter, if it has one."""
    check_dictionary(priors)
    own = likelihood.sampling_problem(priors) if offers_problem(likelihood) else None
    return own or AnyProblem(likelihood, priors, use_ratio)
