"""The problem of any of Bilby's likelihoods and priors, which are called as they stand."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from bilby.core.likelihood import JointLikelihood, Likelihood
from bilby.core.prior import ConditionalPriorDict, Constraint, DeltaFunction, JointPrior, PriorDict
from bilby.core.result import Result

from .._support.bilby_hooks import has_stock_methods
from .._support.types import Floats, LogLikelihood, Parameters, Point, Stored
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.priors import takes_arrays
from ..parameters.space import Space, make_space
from ..smc.protocol import Estimates, NamedParticles, Particles, Samples, Schedule
from ..smc.run import Outcome
from ..smc.weights import NO_WAVEFORM_VALUE, Estimate, log_allowed_share, report_failure

#: The points at which a dictionary's own method is compared with Bilby's.
TRIALS = 200
#: The samples at which a prior's density for an array is compared with that for one number.
ARRAY_TRIALS = 16

#: A problem is told from another at so many points of the prior.
IDENTITY_POINTS = 3
#: The parameters of the view of a binary, and how many views are drawn for each known point.
VIEW = ("ra", "dec", "zenith", "azimuth", "psi", "theta_jn", "cos_theta_jn")
VIEWS = 3
#: The exact likelihood gives a stored ln L again to rounding. This allows for another LAL.
SAME_VALUE = 0.02


def _sampled_keys(priors: PriorDict) -> list[str]:
    return [key for key in priors if not isinstance(priors[key], DeltaFunction | Constraint)]


def _log_densities(priors: PriorDict, key: str, points: Sequence[Point]) -> Floats:
    prior = priors[key]
    values = np.array([point[key] for point in points], dtype=float)
    required = getattr(prior, "required_variables", ())
    if not required and takes_arrays(prior.ln_prob, values[:ARRAY_TRIALS]):
        return np.asarray(prior.ln_prob(values), dtype=float)
    logs = [prior.ln_prob(point[key], **{k: point[k] for k in required}) for point in points]
    return np.array(logs, dtype=float).ravel()


def own_log_priors(priors: PriorDict, points: Sequence[Point]) -> Floats:
    """ln of each point's density, unnormalized, and -inf where the priors rule it out."""
    keys = _sampled_keys(priors)
    joint = [key for key in keys if isinstance(priors[key], JointPrior)]
    logs = np.zeros(len(points))
    with np.errstate(divide="ignore"):
        for key in (key for key in keys if key not in joint):
            logs += _log_densities(priors, key, points)
        # A joint prior gives its density once it has been told of all of one point's values.
        logs += [sum(np.sum(priors[key].ln_prob(point[key])) for key in joint) for point in points]
    if priors.constraint_keys or not has_stock_methods(priors, PriorDict, ["evaluate_constraints"]):
        logs[[not np.all(priors.evaluate_constraints(dict(point))) for point in points]] = -np.inf
    return logs


def check_dictionary(priors: PriorDict) -> None:
    """Raise a ValueError if its own `rescale` or `ln_prob` makes another prior than its entries."""
    stock = ConditionalPriorDict if isinstance(priors, ConditionalPriorDict) else PriorDict
    if has_stock_methods(priors, stock, ["rescale", "ln_prob"]):
        return
    keys = _sampled_keys(priors)
    differences: dict[str, list[float]] = {"rescale": [], "ln_prob": []}
    for unit in np.random.default_rng(0).random((TRIALS, len(keys))):
        expected = np.hstack(stock.rescale(priors, keys, unit.copy()))
        found = np.hstack(priors.rescale(keys, unit.copy()))
        differences["rescale"] += [not np.allclose(found, expected, rtol=1e-12, atol=0)]
        point = dict(zip(keys, expected.tolist(), strict=True))
        if np.isfinite(plain := stock.ln_prob(priors, point, normalized=False)):
            differences["ln_prob"] += [priors.ln_prob(point) - plain]
    # A constant in the density changes no posterior.
    is_own = {
        "rescale": any(differences["rescale"]),
        "ln_prob": not np.allclose(differences["ln_prob"], differences["ln_prob"][:1]),
    }
    for method in filter(is_own.get, is_own):
        raise ValueError(
            f"The priors' class {type(priors).__name__} has its own {method}, which gives another "
            "prior than its entries do. heterodyne_mcmc cannot follow that. Write it with "
            "conditional priors or constraints, or use another sampler"
        )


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


class Alignment(Protocol):
    """Shifts some parameters round their uniform priors, by functions of the others."""

    columns: list[int]

    def apply(self, point: Point, direction: int = 1) -> Point: ...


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


def from_all_views(particle_sets: list[Particles], space: Space) -> list[Particles]:
    """Each set, and a copy with the sky position and the orientation drawn from their priors.

    Walkers would take far too long to spread from a few points along the thin rings of the sky.
    """
    rng = np.random.default_rng(0)
    columns = space.indices(VIEW)
    copies = []
    for cube, log_weights, peak in particle_sets:
        views = np.tile(cube, (VIEWS, 1))
        views[:, columns] = rng.random((len(views), len(columns)))
        copies.append(Particles(views, np.tile(log_weights, VIEWS), peak))
    return copies + particle_sets


def plain_level(space: Space, function: LogLikelihood, aligned: Alignment | None) -> PlainLevel:
    coordinates = BinaryCoordinates(space, tuple(aligned.columns if aligned else ()))
    return PlainLevel(coordinates, function, aligned)


def plain_schedule(
    space: Space,
    function: LogLikelihood,
    named_sets: Sequence[NamedParticles],
    aligned: Alignment | None = None,
) -> Schedule:
    """The one level of a function of points, which starts from these `named_sets` and the prior."""
    level = plain_level(space, function, aligned)
    particle_sets = from_all_views([each.in_cube(level.cube_of) for each in named_sets], space)
    return Schedule(level.coordinates, [level], particle_sets, level.samples, is_tempered=True)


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


@dataclass(frozen=True)
class Problem:
    """Any likelihood with its priors, as the sampler and its last check need them.

    gives_ratio: whether the levels' values are ln L less that of noise alone.
    set_up_seconds: how long the likelihood took to set itself up, if that is known.
    max_error: the error in ln L that is promised. It is zero if the levels' values are exact.
    affordable_checks: how many samples to compare with the exact ln L.
    doubts: why no run on this problem can be trusted, if none can.
    evidence_shift: what must be added to the evidence from the samples' weights, and its error.
    noise_models: what gives `Samples.noise` its meaning, if the PSDs are sampled.
    """

    likelihood: Likelihood
    priors: PriorDict
    gives_ratio: bool
    set_up_seconds: float = 0.0
    max_error: float = 0.0
    affordable_checks: int = 0
    doubts: tuple[str, ...] = ()
    evidence_shift: Estimate = (0.0, 0.0)
    noise_models: Stored | None = None

    @cached_property
    def space(self) -> Space:
        return make_space(self.priors)

    @property
    def exact(self) -> LogLikelihood:
        """ln L, by a way that depends on no grid and no random number."""
        return BilbyFunction(self.likelihood, self.gives_ratio)

    def known_peak(self) -> float:
        """The highest ln L that was known beforehand within the priors."""
        return -np.inf

    def identity(self) -> Stored:
        """A few values that stand for the data, the model and the priors, for a checkpoint."""
        return identity(self.likelihood, self.space, self.exact)

    def log_priors(self, samples: Samples) -> Floats:
        """ln of the prior at each sample, normalized within the constraints."""
        rng = np.random.default_rng(0)
        share, _ = log_allowed_share(lambda count: self.space.allowed_draws(count, rng))
        return own_log_priors(self.priors, samples.points) - share

    def schedule(self, guide: str | None, is_plain: bool = False) -> Schedule:
        """List the levels. With `is_plain`, there is no extrinsic integral, and they are tempered.

        `guide` is an approximant, or "auto" for one only if the user's model is slow.
        """
        members = _set_up_members(self.likelihood)
        named_sets = [own for each in members for own in each.found_particles()]
        aligned = members[0].alignment(self.space) if members else None
        return plain_schedule(self.space, self.exact, named_sets, aligned)

    def marginalizing_noise(self) -> "Problem":
        """The problem with uncertain PSDs."""
        raise ValueError("noise_marginalization needs a HeterodynedGravitationalWaveTransient")

    def complete(self, result: Result, outcome: Outcome, noise_models: Stored | None) -> list[str]:
        """Give the result all else that is known of the samples. Returns cautions for the user."""
        return []


@runtime_checkable
class OffersProblem(Protocol):
    """A likelihood that has its own problem, and knows where its posterior lies."""

    def sampling_problem(self, priors: PriorDict) -> Problem | None: ...

    def found_particles(self) -> list[NamedParticles]: ...

    def alignment(self, space: Space) -> Alignment | None: ...


def offers_problem(likelihood: Likelihood) -> bool:
    # A wrapper, such as Bilby's ZeroLikelihood, may pass on the attributes of what it wraps.
    return issubclass(type(likelihood), OffersProblem)


def _set_up_members(likelihood: Likelihood) -> list[OffersProblem]:
    """The likelihood if it has a set-up, or those of its members that do if it is a joint one."""
    if isinstance(likelihood, JointLikelihood):
        return [member for each in likelihood.likelihoods for member in _set_up_members(each)]
    return [likelihood] if offers_problem(likelihood) else []


def make_problem(likelihood: Likelihood, priors: PriorDict, use_ratio: bool) -> Problem:
    """The likelihood's own problem, if it has one."""
    check_dictionary(priors)
    own = likelihood.sampling_problem(priors) if offers_problem(likelihood) else None
    return own or Problem(likelihood, priors, use_ratio)
