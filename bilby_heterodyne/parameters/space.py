"""The priors as a space of vectors to search, drawn from with our own random numbers."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from bilby.core.prior import (
    ConditionalPriorDict,
    Constraint,
    DeltaFunction,
    JointPrior,
    Prior,
    PriorDict,
)
from numpy.typing import ArrayLike
from scipy.linalg import hadamard

from .._support.bilby_hooks import has_stock_methods
from .._support.types import Booleans, Floats, Parameters, Point
from .priors import SkyMap, consistent_prior, gives_the_same, read_sky_map

#: Angles that wrap when their prior has this width, whether or not it is marked periodic.
PERIODS = {"psi": np.pi} | dict.fromkeys(
    ["ra", "azimuth", "phase", "delta_phase", "phi_12", "phi_jl", "mean_per_ano"], 2 * np.pi
)
#: A prior is smooth if its density is nowhere more than this many times its mean.
SHARPEST = 300
#: The corners of the priors are tried this far from their bounds, as a share of the prior.
CORNER = 0.02
#: A value that holds more than this share of a prior is a spike.
SPIKE = 1e-3
#: The draws at which a call on whole columns is compared with calls on single points.
COLUMN_TRIALS = 24
#: The draws at which the constraints are tried, to find what they depend on.
CONSTRAINT_TRIALS = 4000


@dataclass(frozen=True)
class Space:
    """A vector holds the values of `keys`. `fixed` completes it to a point.

    sky_map: if the user has one, `priors` has its marginals, and each point needs its weight.
    """

    priors: ConditionalPriorDict
    keys: tuple[str, ...]
    fixed: Point
    sky_map: SkyMap | None = None

    def point(self, vector: Floats) -> Point:
        return self.fixed | dict(zip(self.keys, vector.tolist(), strict=True))

    def vector(self, point: Parameters) -> Floats:
        return np.array([point[key] for key in self.keys], dtype=float)

    def indices(self, keys: Iterable[str | None]) -> list[int]:
        return [self.keys.index(key) for key in keys if key in self.keys]

    def _trial_cube(self) -> Floats:
        return np.random.default_rng(1).random((COLUMN_TRIALS, len(self.keys)))

    @cached_property
    def _priors_take_columns(self) -> bool:
        """Whether the priors take many points at once.

        Bilby's joint priors never do. A conditional one may, as a trial shows.
        """
        priors = [self.priors[key] for key in self.keys]
        if any(isinstance(prior, JointPrior) for prior in priors):
            return False
        if not any(hasattr(prior, "condition_func") for prior in priors):
            return True
        cube = self._trial_cube()
        vectors = _applied(self._rescaled, cube, by_columns=False)
        return _takes_columns(self._rescaled, cube) and _takes_columns(self._log_density, vectors)

    @cached_property
    def _constraints_take_columns(self) -> bool:
        return _takes_columns(self._constrained_values, self.rescale(self._trial_cube()))

    def _rescaled(self, columns: Floats) -> ArrayLike:
        if columns.ndim == 1:
            return np.hstack(self.priors.rescale(self.keys, columns))
        # The dictionary's own method returns the last column for every key.
        values = dict(zip(self.keys, columns, strict=True))
        for key in self.priors.sorted_keys_without_fixed_parameters:
            required = self.priors.get_required_variables(key)
            prior = self.priors[key]
            values[key] = prior.least_recently_sampled = prior.rescale(values[key], **required)
        return list(values.values())

    def rescale(self, unit: Floats) -> Floats:
        """(points, keys) from the unit cube to the prior, with no regard to constraints."""
        return _applied(self._rescaled, unit, self._priors_take_columns) if self.keys else unit

    @cached_property
    def _constrained(self) -> bool:
        return bool(
            self.keys and (self.priors.constraint_keys or _has_own_constraints(self.priors))
        )

    def _sample(self, columns: Floats) -> Point:
        """Many points as Bilby's priors take them: a column for each parameter, fixed or not."""
        held = {key: np.full_like(columns[0], value)[()] for key, value in self.fixed.items()}
        return dict(zip(self.keys, columns, strict=True)) | held

    def _is_met(self, columns: Floats) -> ArrayLike:
        return self.priors.evaluate_constraints(self._sample(columns))

    def _constrained_values(self, columns: Floats) -> ArrayLike:
        """Whether the constraints are met, and then the quantities that they are on."""
        converted = self.priors.conversion_function(self._sample(columns))
        quantities = [converted.get(name, 0.0) for name in self.priors.constraint_keys]
        return [each + np.zeros_like(columns[0]) for each in (self._is_met(columns), *quantities)]

    def meets_constraints(self, vectors: Floats) -> Booleans:
        if not (self._constrained and len(vectors)):
            return np.ones(len(vectors), dtype=bool)
        met = _applied(self._is_met, vectors, self._constraints_take_columns)
        return np.broadcast_to(met > 0, len(vectors))

    def log_weights(self, points: Sequence[Parameters]) -> Floats:
        """(points,), ln of the user's prior over ours, which is 0 unless there is a sky map."""
        if not self.sky_map:
            return np.zeros(len(points))
        columns = {key: [point[key] for point in points] for key in self.sky_map.marginals}
        return self.sky_map.log_weight({key: np.array(each) for key, each in columns.items()})

    def is_mapped(self, key: str) -> bool:
        """Whether the parameter's prior is part of a sky map."""
        return bool(self.sky_map and key in self.sky_map.marginals)

    def within(self, cube: Floats) -> tuple[Booleans, Floats]:
        """Which points are inside the unit cube and the constraints, and the vectors of those."""
        allowed = np.all((cube > 0) & (cube < 1), axis=1)
        if not allowed.any():
            return allowed, cube[:0]
        vectors = self.rescale(cube[allowed])
        allowed[allowed] = met = self.meets_constraints(vectors)
        return allowed, vectors[met]

    def allowed_draws(self, count: int, rng: np.random.Generator) -> Booleans:
        """Which of so many draws from the priors meet their constraints."""
        if not self._constrained:
            return np.ones(count, dtype=bool)
        return self.within(rng.random((count, len(self.keys))))[0]

    def _log_density(self, columns: Floats) -> ArrayLike:
        sample = self.fixed | dict(zip(self.keys, columns, strict=True))
        total = np.zeros_like(columns[0])
        for key in self.keys:
            required = {k: sample[k] for k in getattr(self.priors[key], "required_variables", ())}
            total = total + self.priors[key].ln_prob(sample[key], **required)
        return total

    def log_prior(self, vectors: Floats) -> Floats:
        """(points,), unnormalized, and -inf where a constraint fails."""
        if not self.keys:
            return np.zeros(len(vectors))
        with np.errstate(all="ignore"):
            values = _applied(self._log_density, vectors, self._priors_take_columns)
        values = values.reshape(len(vectors))
        inside = np.flatnonzero(values > -np.inf)
        allowed = inside[self.meets_constraints(vectors[inside])]
        return np.where(np.isin(np.arange(len(values)), allowed), values, -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """(count, keys) from the prior, within its constraints."""
        found = np.empty((0, len(self.keys)))
        for attempt in range(12):
            vectors = self.rescale(
                rng.uniform(size=(min(count << attempt, 50_000), len(self.keys)))
            )
            found = np.r_[found, vectors[self.log_prior(vectors) > -np.inf]]
            if len(found) >= count:
                break
        if not len(found):
            names = ", ".join(self.priors.constraint_keys)
            raise ValueError(f"No draw from the priors meets their constraints on {names}")
        return np.resize(found, (count, len(self.keys)))

    def corners(self, count: int) -> Floats:
        """At most `count` vectors at the priors' bounds. It must be a power of 2.

        Any two among the first `count - 1` keys meet in all four ways.
        """
        if not self.keys:
            return np.zeros((0, 0))
        high = hadamard(count)[:, 1 + np.arange(len(self.keys)) % (count - 1)] > 0
        return self.within(np.where(high, 1 - CORNER, CORNER))[1]

    @cached_property
    def _extent(self) -> Floats:
        """(3, keys): bounds just inside the prior, and the width of its bulk."""
        stated = np.array([self._stated(key) for key in self.keys]).reshape(-1, 2).T
        draws = self.rescale(np.random.default_rng(0).uniform(size=(300, len(self.keys))))
        width = np.maximum(np.ptp(draws, axis=0), np.finfo(float).tiny)
        low = np.minimum(stated[0], draws.min(axis=0))
        high = np.maximum(stated[1], draws.max(axis=0))
        return np.array([low + 1e-9 * width, high - 1e-9 * width, width])

    def _stated(self, key: str) -> tuple[float, float]:
        prior = self.priors[key]
        # A conditional prior's own bounds are those of the last point that it saw.
        if hasattr(prior, "condition_func"):
            return -np.inf, np.inf
        return float(prior.minimum), float(prior.maximum)

    @property
    def low(self) -> Floats:
        return self._extent[0]

    @property
    def high(self) -> Floats:
        return self._extent[1]

    @property
    def width(self) -> Floats:
        return self._extent[2]

    @cached_property
    def periodic(self) -> Booleans:
        span = self.high - self.low
        marked = np.array([self.priors[key].boundary == "periodic" for key in self.keys], bool)
        whole = np.isclose(span, [PERIODS.get(key, np.nan) for key in self.keys])
        return (marked | whole) & np.isfinite(span)

    def wrap(self, vectors: Floats) -> Floats:
        """A copy with the periodic parameters brought into their range."""
        vectors = vectors.copy()
        where = self.periodic
        low = self.low[where]
        span = (self.high - self.low)[where]
        vectors[..., where] = low + (vectors[..., where] - low) % span
        return vectors

    def confine(self, vectors: Floats) -> Floats:
        return self.wrap(vectors).clip(self.low, self.high)

    def beside(self, vector: Floats, share: float) -> Floats:
        """A vector about this share of each width away, and inwards, that keeps no symmetry."""
        step = share * self.width * np.linspace(1, 2, len(vector))
        return vector + np.where(vector + step < self.high, step, -step)

    def difference(self, left: Floats, right: Floats) -> Floats:
        """left - right, the short way round for periodic parameters."""
        difference = left - right
        where = self.periodic
        span = (self.high - self.low)[where]
        difference[..., where] -= span * np.rint(difference[..., where] / span)
        return difference

    def is_independent(self, key: str | None) -> bool:
        """Whether the parameter is sampled, with a prior that is tied to no other."""
        if key not in self.keys or isinstance(self.priors[key], JointPrior):
            return False
        needed = any(key in getattr(p, "required_variables", ()) for p in self.priors.values())
        return not needed and not hasattr(self.priors[key], "condition_func")

    def is_smooth(self, key: str, scale: Callable[[Floats], Floats] = np.asarray) -> bool:
        """Whether an independent prior has no spike or discrete values, on this `scale`."""
        levels = np.linspace(0.001, 0.999, 4096)
        gaps = abs(np.diff(scale(np.asarray(self.priors[key].rescale(levels), dtype=float))))
        return bool(gaps.min() * SHARPEST > gaps.mean())

    def constrains(self, *words: str) -> bool:
        """Whether the name of any constraint has one of these words in it."""
        return any(word in key for key in self.priors.constraint_keys for word in words)

    @cached_property
    def _constraint_trials(self) -> tuple[Floats, Floats]:
        """Draws from the priors, and the quantities that the constraints are on there."""
        cube = np.random.default_rng(0).random((CONSTRAINT_TRIALS, len(self.keys)))
        vectors = self.rescale(cube)
        return vectors, self._constrained_at(vectors)

    def _constrained_at(self, vectors: Floats) -> Floats:
        return _applied(self._constrained_values, vectors, self._constraints_take_columns)

    def in_constraints(self, *keys: str | None) -> bool:
        """Whether a constraint depends on these parameters, whatever its name, as a trial shows."""
        if not (self._constrained and (columns := self.indices(keys))):
            return False
        vectors, before = self._constraint_trials
        shuffled = vectors.copy()
        shuffled[:, columns] = vectors[::-1, columns]
        return not np.array_equal(self._constrained_at(shuffled), before, equal_nan=True)

    def to_cube(self, points: Sequence[Parameters], rng: np.random.Generator) -> Floats:
        """The points' places in the unit cube. What they lack, or joint priors hide, is random."""
        cube = rng.uniform(size=(len(points), len(self.keys)))
        for key in self.priors.sorted_keys_without_fixed_parameters:
            prior = self.priors[key]
            column = self.keys.index(key)
            if isinstance(prior, JointPrior):
                continue
            required = getattr(prior, "required_variables", [])
            if not required and all(key in point for point in points):
                values = np.array([point[key] for point in points], dtype=float)
                cube[:, column] = _levels(prior, values, cube[:, column])
                continue
            for row, point in zip(cube, points, strict=True):
                if all(name in point for name in [key, *required]):
                    row[column] = prior.cdf(point[key], **{name: point[name] for name in required})
        return np.nan_to_num(cube, nan=0.5).clip(1e-9, 1 - 1e-9)

    def with_priors(self, priors: Parameters) -> "Space":
        """The space with these priors added or replaced. They must be of Bilby's own classes."""
        space = _space_of(dict(self.priors) | dict(priors), self.priors)
        return replace(space, fixed=self.fixed | space.fixed, sky_map=self.sky_map)

    def holding(self, values: Parameters) -> "Space":
        """The space with these parameters fixed."""
        return self.with_priors({key: DeltaFunction(value) for key, value in values.items()})


def _applied(function: Callable[[Floats], ArrayLike], rows: Floats, by_columns: bool) -> Floats:
    """The function of each row, by one call on the columns or by a call for each."""
    if by_columns:
        return np.array(function(rows.T), dtype=float).T
    return np.array([function(row) for row in rows], dtype=float)


def _takes_columns(function: Callable[[Floats], ArrayLike], rows: Floats) -> bool:
    """Whether both ways give the same for these rows."""
    with np.errstate(all="ignore"):
        expected = _applied(function, rows, by_columns=False)
        return gives_the_same(lambda: _applied(function, rows, by_columns=True), expected)


def _has_own_constraints(priors: object) -> bool:
    stock = has_stock_methods(priors, PriorDict, ["evaluate_constraints"])
    return isinstance(priors, PriorDict) and not stock


def _levels(prior: Prior, values: Floats, uniform: Floats) -> Floats:
    """The prior's CDF. A spike is a whole step of it, over which its values are spread."""
    below, above = (np.asarray(prior.cdf(np.nextafter(values, end))) for end in (-np.inf, np.inf))
    return np.where(above - below > SPIKE, below + uniform * (above - below), prior.cdf(values))


def _space_of(priors: Parameters, dictionary: Any) -> Space:
    """The space of these very priors, under the constraints of `dictionary`."""
    conversion = getattr(dictionary, "conversion_function", None)
    own = ConditionalPriorDict(dict(priors), conversion_function=conversion)
    if _has_own_constraints(dictionary):
        own.evaluate_constraints = dictionary.evaluate_constraints
    keys = tuple(key for key in own if not isinstance(own[key], DeltaFunction | Constraint))
    fixed = {key: own[key].peak for key in own if isinstance(own[key], DeltaFunction)}
    for key, value in fixed.items():
        own[key].least_recently_sampled = value
    return Space(own, keys, fixed)


def make_space(priors: Parameters, dictionary: PriorDict | None = None) -> Space:
    """The space of a copy of `priors`.

    `dictionary` is the user's, which says how constraints are evaluated. By default it is `priors`.
    """
    sky_map = read_sky_map(priors)
    # The copy keeps joint priors joined, and the caller's record of the last sample untouched.
    own = copy.deepcopy(dict(priors) | (sky_map.marginals if sky_map else {}))
    for key, prior in own.items():
        is_tied = isinstance(prior, JointPrior) or hasattr(prior, "condition_func")
        if isinstance(prior, Prior) and not (
            is_tied or isinstance(prior, DeltaFunction | Constraint)
        ):
            own[key] = consistent_prior(key, prior)
    return replace(_space_of(own, priors if dictionary is None else dictionary), sky_map=sky_map)
