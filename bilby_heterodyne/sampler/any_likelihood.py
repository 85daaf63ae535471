"""The problem of any of Bilby's likelihoods, which is called as it stands."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np
from bilby.core.likelihood import JointLikelihood, Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result

from .._support.types import Floats, LogLikelihood, Parameters, Point, Stored
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.own_priors import check_dictionary, own_log_priors
from ..parameters.space import Space, make_space
from .protocol import Alignment, Estimates, Ladder, OffersProblem, Problem, Samples, Spread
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
class PlainLevel:
    """A `Level` that is a function of points, with no noise. A point's one draw is its ln L.

    aligned: shifts a point of the coordinates to that of the function.
    failures: the first point at which ln L was NaN, once there has been one.
    """

    coordinates: BinaryCoordinates
    function: LogLikelihood
    aligned: Alignment | None = None
    failures: list[Point] = field(default_factory=list)

    name = "your model"
    cost = 1.0
    batch = 200

    def points(self, cube: Floats) -> list[Point]:
        points = self.coordinates.points(cube)
        return list(map(self.aligned.apply, points)) if self.aligned else points

    def cube_of(self, points: Sequence[Point]) -> Floats:
        """The inverse of `points`. What they lack is drawn from its prior."""
        cube = self.coordinates.cube_of(points)
        if not self.aligned:
            return cube
        whole = self.coordinates.points(cube)
        return self.coordinates.cube_of([self.aligned.apply(point, -1) for point in whole])

    def features(self, cube: Floats) -> Floats:
        return cube

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        points = self.points(cube)
        own = np.array(list(map(self.function, points)), dtype=float)
        for row in np.flatnonzero(np.isnan(own))[:1]:
            report_failure(points[row], self.failures)
        values = own + self.coordinates.space.log_weights(points)
        return Estimates(np.maximum(values, NO_WAVEFORM_VALUE), own[:, np.newaxis])

    def samples(self, cube: Floats, drawn: Floats) -> Samples:
        return Samples.of(self.points(cube), drawn[:, 0])


def plain_level(space: Space, function: LogLikelihood, aligned: Alignment | None) -> PlainLevel:
    coordinates = BinaryCoordinates(space, tuple(aligned.columns if aligned else ()))
    return PlainLevel(coordinates, function, aligned)


def plain_ladder(
    space: Space,
    function: LogLikelihood,
    spreads: Sequence[Spread],
    aligned: Alignment | None = None,
) -> Ladder:
    """The one level of a function of points, which starts from these `spreads` and the prior."""
    level = plain_level(space, function, aligned)
    clouds = [each.cloud(level.cube_of) for each in spreads]
    return Ladder(level.coordinates, [level], clouds, level.samples, is_tempered=True)


def _value_or_lowest(space: Space, function: LogLikelihood, vector: Floats) -> float:
    if not space.meets_constraints(vector[np.newaxis])[0]:
        return -np.inf
    point = space.point(vector)
    try:
        return float(np.maximum(function(point) + space.log_weights([point])[0], NO_WAVEFORM_VALUE))
    except RuntimeError:  # Whether a failure ends the run is for the sampling to find.
        return NO_WAVEFORM_VALUE


def identity(
    likelihood: Likelihood, space: Space, function: LogLikelihood, calls: int = IDENTITY_POINTS
) -> Stored:
    """A `Problem.identity`, with the `function`'s value at so many `calls` of its points."""
    described = {}
    vectors = space.rescale(np.random.default_rng(0).random((IDENTITY_POINTS, len(space.keys))))
    if generator := getattr(likelihood, "waveform_generator", None):
        described = dict(getattr(generator, "waveform_arguments", {}))
        described.pop("catch_waveform_errors", None)
    limits = {key: space.priors[key] for key in space.priors.constraint_keys}
    points = map(space.point, vectors)
    return {
        "priors": [{key: f"{value:.12g}" for key, value in each.items()} for each in points],
        "constraints": {key: (each.minimum, each.maximum) for key, each in limits.items()},
        "data": f"{likelihood.noise_log_likelihood():.9g}",
        "marginalizations": sorted(likelihood.marginalized_parameters),
        "waveform arguments": {key: value for key, value in described.items() if _plain(value)},
        "likelihood": [_value_or_lowest(space, function, each) for each in vectors[:calls]],
    }


def _plain(value: object) -> bool:
    """Whether its text is the same in every process."""
    if isinstance(value, list | tuple):
        return all(map(_plain, value))
    return isinstance(value, str | int | float)


def log_priors(priors: PriorDict, space: Space, points: Sequence[Point]) -> Floats:
    """The `Problem.log_priors` of these points. `space` is that of the user's `priors`."""
    rng = np.random.default_rng(0)
    share, _ = log_allowed_share(lambda count: space.allowed_draws(count, rng))
    return own_log_priors(priors, points) - share


def offers_problem(likelihood: Likelihood) -> bool:
    # A wrapper, such as Bilby's ZeroLikelihood, may pass on the attributes of what it wraps.
    return issubclass(type(likelihood), OffersProblem)


def _set_up_members(likelihood: Likelihood) -> list[OffersProblem]:
    """The likelihood if it has a set-up, or those of its members that do if it is a joint one."""
    if isinstance(likelihood, JointLikelihood):
        return [member for each in likelihood.likelihoods for member in _set_up_members(each)]
    return [likelihood] if offers_problem(likelihood) else []


@dataclass(frozen=True)
class AnyProblem:
    """Any likelihood, with its priors. Its values are exact, so they need no check."""

    likelihood: Likelihood
    priors: PriorDict
    gives_ratio: bool

    set_up_seconds = 0.0
    max_error = 0.0
    affordable_checks = 0
    known_peak = -np.inf
    evidence_shift = 0.0, 0.0
    doubts = ()
    noise_models = None

    @cached_property
    def space(self) -> Space:
        return make_space(self.priors)

    @property
    def _function(self) -> BilbyFunction:
        return BilbyFunction(self.likelihood, self.gives_ratio)

    def identity(self) -> Stored:
        return identity(self.likelihood, self.space, self._function)

    def exact_values(self, points: Sequence[Point]) -> Floats:
        return np.array(list(map(self._function, points)), dtype=float)

    def log_priors(self, samples: Samples) -> Floats:
        return log_priors(self.priors, self.space, samples.points)

    def ladder(self, guide: str | None, is_plain: bool) -> Ladder:
        members = _set_up_members(self.likelihood)
        spreads = [spread for each in members for spread in each.found_points()]
        aligned = members[0].alignment(self.space) if members else None
        return plain_ladder(self.space, self._function, spreads, aligned)

    def marginalizing_noise(self) -> NoReturn:
        raise ValueError("noise_marginalization needs a HeterodynedGravitationalWaveTransient")

    def complete(self, result: Result, samples: Samples, noise_models: Stored | None) -> list[str]:
        return []


def make_problem(likelihood: Likelihood, priors: PriorDict, use_ratio: bool) -> Problem:
    """The likelihood's own problem, if it has one."""
    check_dictionary(priors)
    own = likelihood.sampling_problem(priors) if offers_problem(likelihood) else None
    return own or AnyProblem(likelihood, priors, use_ratio)
