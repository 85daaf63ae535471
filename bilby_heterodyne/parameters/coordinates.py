"""Coordinates in which a binary's posterior is simpler than in Bilby's parameters.

The data measure the effective spin and the effective tide. In Bilby's parameters each is a thin,
curved sheet, so each gets a side of the cube to itself.

One side of the cube runs along the sum x_1 + w x_2, and the other gives x_2 for that sum. The
change is close to keeping the prior uniform, and its Jacobian makes up the rest exactly.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from bilby.core.prior import JointPrior, Prior, Sine, Uniform
from scipy.special import ndtr

from .._support.types import Booleans, Floats, Integers, Parameters, Point
from .anomaly import ANOMALY, ORBIT, Anomaly
from .guess import unknown_keys
from .space import Space

#: The second body's value is drawn from this many cells, given the sum.
CELLS = 48
#: The sum's quantiles are tabulated at these weights and levels.
WEIGHTS = np.linspace(0, 1, 11)
LEVELS = np.r_[0, ndtr(np.linspace(-4, 4, 161)), 1]


@dataclass(frozen=True)
class DirectComponent:
    """One body's aligned spin or tide, which the cube's `column` gives through `prior`."""

    column: int
    prior: Prior

    @cached_property
    def quantiles(self) -> tuple[Floats, Floats]:
        """Levels of the CDF, and the spins there."""
        levels = np.linspace(0, 1, 2001)
        return levels, np.asarray(self.prior.rescale(levels), dtype=float)

    def density(self, spin: Floats) -> Floats:
        return np.asarray(self.prior.prob(spin), dtype=float)

    def write(self, spin: Floats, cube: Floats) -> None:
        cube[:, self.column] = self.prior.cdf(spin)

    def read(self, cube: Floats) -> Floats:
        return np.interp(cube[:, self.column], *self.quantiles)

    def in_plane(self, spin: Floats, cube: Floats) -> Floats:
        return np.zeros(len(spin))


@dataclass(frozen=True)
class IsotropicComponent:
    """An isotropic spin's aligned part. Its size, in `size_column`, is uniform up to `largest`.

    sign: -1 if `column` is the tilt's, and 1 if it is its cosine's.
    """

    column: int
    size_column: int
    largest: float
    sign: int

    @cached_property
    def quantiles(self) -> tuple[Floats, Floats]:
        x = np.linspace(-1, 1, 2000)
        return (1 + x * (1 - np.log(abs(x)))) / 2, x * self.largest

    def density(self, spin: Floats) -> Floats:
        return -np.log((abs(spin) / self.largest).clip(1e-300, 1)) / (2 * self.largest)

    def _sizes(self, spin: Floats, cube: Floats) -> tuple[Floats, Floats]:
        """The sizes of the aligned part and of the whole spin, as shares of `largest`."""
        part = (abs(spin) / self.largest).clip(1e-300, 1)
        # Given the aligned part, the whole is log-uniform from there up.
        return part, part ** (1 - cube[:, self.size_column])

    def write(self, spin: Floats, cube: Floats) -> None:
        part, size = self._sizes(spin, cube)
        cube[:, self.size_column] = size
        cube[:, self.column] = (1 + self.sign * np.sign(spin) * part / size) / 2

    def read(self, cube: Floats) -> Floats:
        """Read the aligned spin from the priors' cube.

        It also undoes `write` on the size's column.
        """
        size = cube[:, self.size_column].copy()
        part = size * self.sign * (2 * cube[:, self.column] - 1)
        cube[:, self.size_column] = 1 - np.log(size) / np.log(abs(part).clip(1e-12))
        return part * self.largest

    def in_plane(self, spin: Floats, cube: Floats) -> Floats:
        """The size of the rest of the spin, before `write`."""
        part, size = self._sizes(spin, cube)
        return self.largest * np.sqrt((size**2 - part**2).clip(0))


Component: TypeAlias = DirectComponent | IsotropicComponent


@dataclass(frozen=True)
class WeightedSum:
    """The first body's column gives the sum. `weights`, (points,), are w, from 0 to 1."""

    first: Component
    second: Component

    @cached_property
    def _table(self) -> Floats:
        """(WEIGHTS, LEVELS), the quantiles of the sum."""
        first, second = (
            np.interp((np.arange(n) + 0.5) / n, *each.quantiles)
            for each, n in ((self.first, 499), (self.second, 301))
        )
        ordered = [np.sort(np.add.outer(first, w * second), axis=None) for w in WEIGHTS]
        ranks = np.linspace(0, 1, len(first) * len(second))
        sums = np.array([np.interp(LEVELS, ranks, each) for each in ordered])
        ends = [each.quantiles[1][[0, -1]] for each in (self.first, self.second)]
        sums[:, [0, -1]] = ends[0] + np.outer(WEIGHTS, ends[1])
        # It must rise everywhere, or part of the cube would be wasted.
        return 0.98 * sums + 0.02 * (sums[:, :1] + np.ptp(sums, axis=1, keepdims=True) * LEVELS)

    def _quantiles(self, weights: Floats, columns: Integers | slice) -> Floats:
        """(points, columns), of the sum at some of the `LEVELS`."""
        place = weights[:, np.newaxis] * (len(WEIGHTS) - 1)
        row = np.minimum(place.astype(int), len(WEIGHTS) - 2)
        columns = np.arange(len(LEVELS))[columns]
        along = place - row
        return self._table[row, columns] * (1 - along) + self._table[row + 1, columns] * along

    def _second_given(self, total: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The edges of the second value's cells, and (points, cells + 1) its CDF given the sum."""
        levels, values = self.first.quantiles
        edges = np.interp(np.linspace(0, 1, CELLS + 1), *self.second.quantiles)
        below = np.interp(total[:, np.newaxis] - np.outer(weights, edges), values, levels)
        cdf = np.cumsum(np.maximum(-np.diff(below), 1e-12) / np.diff(edges), axis=1)
        return edges, np.c_[np.zeros(len(total)), cdf / cdf[:, -1:]]

    def values(self, cube: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Both bodies' values, and their Jacobian by the two columns."""
        rows = np.arange(len(cube))
        level = cube[:, self.first.column]
        cell = (np.searchsorted(LEVELS, level, side="right") - 1).clip(0, len(LEVELS) - 2)
        lower, upper = self._quantiles(weights, np.c_[cell, cell + 1]).T
        slope = (upper - lower) / np.diff(LEVELS)[cell]
        total = lower + slope * (level - LEVELS[cell])
        edges, cdf = self._second_given(total, weights)
        level = cube[:, self.second.column]
        cell = (np.sum(cdf <= level[:, np.newaxis], axis=1) - 1).clip(0, CELLS - 1)
        across = np.diff(edges)[cell] / np.maximum(cdf[rows, cell + 1] - cdf[rows, cell], 1e-300)
        second = edges[cell] + across * (level - cdf[rows, cell])
        return total - weights * second, second, slope * across

    def to_priors(self, cube: Floats, weights: Floats) -> Floats:
        """Change `cube` in place to that of the priors. Returns the prior's density in ours."""
        first, second, jacobian = self.values(cube, weights)
        self.first.write(first, cube)
        self.second.write(second, cube)
        return jacobian * self.first.density(first) * self.second.density(second)

    def from_priors(self, cube: Floats, weights: Floats) -> None:
        """The inverse of `to_priors`, in place."""
        first = self.first.read(cube)
        second = self.second.read(cube)
        total = first + weights * second
        edges, cdf = self._second_given(total, weights)
        sums = zip(total, self._quantiles(weights, slice(None)), strict=True)
        cube[:, self.first.column] = [np.interp(value, own, LEVELS) for value, own in sums]
        seconds = zip(second, cdf, strict=True)
        cube[:, self.second.column] = [np.interp(value, edges, own) for value, own in seconds]


def _direct_component(space: Space, key: str) -> DirectComponent | None:
    if key not in space.keys:
        return None
    prior = space.priors[key]
    plain = not (hasattr(prior, "condition_func") or isinstance(prior, JointPrior))
    bounded = np.isfinite([prior.minimum, prior.maximum]).all()
    usable = plain and bounded and space.is_smooth(key)
    return DirectComponent(space.keys.index(key), prior) if usable else None


def _spin_component(space: Space, body: str) -> Component | None:
    priors = space.priors
    size = f"a_{body}"
    if f"chi_{body}" in space.keys:
        return _direct_component(space, f"chi_{body}")
    if not (
        space.is_independent(size) and type(priors[size]) is Uniform and priors[size].minimum == 0
    ):
        return None
    for key, kind, bounds, sign in (
        (f"tilt_{body}", Sine, (0, np.pi), -1),
        (f"cos_tilt_{body}", Uniform, (-1, 1), 1),
    ):
        if (
            space.is_independent(key)
            and type(priors[key]) is kind
            and np.allclose((priors[key].minimum, priors[key].maximum), bounds)
        ):
            return IsotropicComponent(
                space.keys.index(key), space.keys.index(size), priors[size].maximum, sign
            )
    return None


@dataclass(frozen=True)
class BinaryCoordinates:
    """A change from the sampler's cube to the cube of `space`, with the prior on it.

    wrapped: the columns that are periodic, although their priors are not.
    has_tides: whether the tides get coordinates of their own.
    anomaly: what the model means by an eccentric orbit's, if that gets a coordinate of its own.
    """

    space: Space
    wrapped: tuple[int, ...] = ()
    has_tides: bool = True
    anomaly: Anomaly | None = None

    @property
    def periodic(self) -> Booleans:
        """The inclination counts too, which joins face-on and face-off into one mode."""
        periodic = self.space.periodic.copy()
        periodic[[*self._mirrored[:1], *self.wrapped]] = True
        return periodic

    def log_prior(self, cube: Floats) -> Floats:
        """(points,), the prior's density, which is close to 1 but for the constraints."""
        plain, density = self.to_priors(cube)
        return np.where(self.space.within(plain)[0], density, -np.inf)

    def allowed_draws(self, count: int, rng: np.random.Generator) -> Booleans:
        return self.space.allowed_draws(count, rng)

    def points(self, cube: Floats) -> list[Point]:
        if not len(cube):
            return []
        return list(map(self.space.point, self.space.rescale(self.to_priors(cube)[0])))

    def cube_of(self, points: Sequence[Parameters]) -> Floats:
        """The inverse of `points`. What they lack is drawn from its prior."""
        return self.from_priors(self.space.to_cube(points, np.random.default_rng(0)))

    @cached_property
    def _spins(self) -> WeightedSum | None:
        first, second = (_spin_component(self.space, body) for body in "12")
        return WeightedSum(first, second) if first and second else None

    @cached_property
    def _tides(self) -> WeightedSum | None:
        first, second = (_direct_component(self.space, f"lambda_{body}") for body in "12")
        return WeightedSum(first, second) if first and second and self.has_tides else None

    @cached_property
    def _mirrored(self) -> list[int]:
        """The columns of inclination and phi_jl. Face-off is half a turn of it from face-on."""
        space = self.space
        tilted = [key for key in ("theta_jn", "cos_theta_jn") if space.is_independent(key)]
        whole = space.is_independent("phi_jl") and type(space.priors["phi_jl"]) is Uniform
        return space.indices([tilted[0], "phi_jl"]) if tilted and whole else []

    @cached_property
    def _own_keys(self) -> list[str]:
        """The parameters that a binary's model has besides Bilby's, but for any angles."""
        space = self.space
        keys = filter(space.is_independent, unknown_keys(space.keys))
        keys = filter(lambda key: not key.startswith(("recalib_", "time_jitter")), keys)
        straight = [key for key in keys if not space.periodic[space.keys.index(key)]]
        return straight if "chirp_mass" in space.keys else []

    def _values(self, cube: Floats, keys: Iterable[str]) -> dict[str, Floats]:
        """The values of these independent parameters, from their columns of the priors' cube."""
        space = self.space
        inside = cube.clip(1e-9, 1 - 1e-9)  # A prior may have no bounds.
        return {key: space.priors[key].rescale(inside[:, space.keys.index(key)]) for key in keys}

    @cached_property
    def _anomalies(self) -> list[int]:
        """The column of an eccentric orbit's anomaly, if it gets a coordinate of its own."""
        space = self.space
        is_known = self.anomaly and all(map(space.is_independent, ORBIT[:3]))
        is_free = space.is_independent(ANOMALY) and space.periodic[space.keys.index(ANOMALY)]
        return space.indices([ANOMALY]) if is_known and is_free else []

    def _orbits(self, plain: Floats) -> dict[str, Floats]:
        """What the anomaly's advance depends on, from the priors' cube."""
        return self._values(plain, filter(self.space.is_independent, ORBIT))

    def _ratios(self, cube: Floats) -> Floats:
        """The mass ratios, or 1 if they are not known."""
        q = np.full(len(cube), self.space.fixed.get("mass_ratio", 1.0))
        if self.space.is_independent("mass_ratio"):
            column = self.space.keys.index("mass_ratio")
            q = self.space.priors["mass_ratio"].rescale(cube[:, column])
        return q.clip(0.01, 1)

    def _sums(self, cube: Floats) -> list[tuple[WeightedSum, Floats]]:
        """The sums that the priors have, each with the weights of the second body."""
        q = self._ratios(cube)
        pairs = (self._spins, q), (self._tides, _tidal_weights(q))
        return [(each, weights) for each, weights in pairs if each]

    def _mirror(self, cube: Floats) -> Floats:
        cube = cube.copy()
        if self._mirrored:
            tilt, turn = self._mirrored
            cube[:, turn] = (cube[:, turn] + 0.5 * (cube[:, tilt] > 0.5)) % 1
        return cube

    def to_priors(self, cube: Floats) -> tuple[Floats, Floats]:
        """The points in the cube of `space`, and ln of the prior's density in ours."""
        cube = self._mirror(cube)
        density = np.ones(len(cube))
        for each, weights in self._sums(cube):
            density *= each.to_priors(cube, weights)
        if self.anomaly and (columns := self._anomalies):
            early, slope = self.anomaly.early(math.tau * cube[:, columns[0]], self._orbits(cube))
            cube[:, columns[0]] = (early - self.space.priors[ANOMALY].minimum) / math.tau % 1
            density *= slope
        with np.errstate(divide="ignore"):
            return cube, np.log(density)

    def from_priors(self, cube: Floats) -> Floats:
        """The inverse of `to_priors`."""
        cube = self._mirror(cube)
        if self.anomaly and (columns := self._anomalies):
            early = self.space.priors[ANOMALY].minimum + math.tau * cube[:, columns[0]]
            cube[:, columns[0]] = self.anomaly.late(early, self._orbits(cube)) / math.tau % 1
        for each, weights in self._sums(cube):
            each.from_priors(cube, weights)
        return cube.clip(1e-9, 1 - 1e-9)

    @property
    def trends(self) -> list[tuple[int, list[int]]]:
        """The inspiral's phase ties the chirp mass to the effective spin and tide, and to q.

        It does the same to the model's own parameters, such as the eccentricity. Precession ties
        the orbit's orientation to them too, and the anomaly follows them.
        """
        chain = [each.first.column for each in (self._spins, self._tides) if each]
        chain += self.space.indices(["mass_ratio", *self._own_keys])
        tied = self.space.indices(["chirp_mass"]) + self._mirrored + self._anomalies
        pairs = [(column, chain) for column in tied]
        pairs += [(column, chain[place + 1 :]) for place, column in enumerate(chain)]
        return [pair for pair in pairs if pair[1]]

    def propagation(self, cube: Floats) -> Floats:
        """(points, own parameters): each parameter of the user's own model times the distance.

        An effect that builds up on the way, such as dispersion, goes as that product. There are no
        columns if the distance is not sampled.
        """
        if not self.space.is_independent("luminosity_distance"):
            return cube[:, :0]
        distance, *own = self._values(cube, ["luminosity_distance", *self._own_keys]).values()
        return np.column_stack([cube[:, :0], *(distance * each for each in own)])

    def derived(self, cube: Floats) -> Floats:
        """What else shapes the waveform, (points, quantities).

        These are the `propagation`, the difference of the aligned spins, the size of the total spin
        in the orbit's plane, the difference of the spins in that plane along and across that total,
        and the difference of the tides.
        """
        q = self._ratios(cube)
        columns = [self.propagation(cube)]
        if spins := self._spins:
            spin_1, spin_2, _ = spins.values(cube, q)
            turns = cube[:, self.space.indices(["phi_12"])].sum(axis=1)
            plane_1 = spins.first.in_plane(spin_1, cube)
            plane_2 = spins.second.in_plane(spin_2, cube) * np.exp(2j * np.pi * turns)
            total = plane_1 + q**2 * plane_2
            size = abs(total)
            difference = (plane_1 - q * plane_2) * total.conj() / (size + 1e-100)
            columns += [spin_1 - spin_2, size / (1 + q**2), difference.real, difference.imag]
        if tides := self._tides:
            columns.append(cube[:, tides.second.column])
        return np.column_stack(columns)


def _tidal_weights(q: Floats) -> Floats:
    """The weights of lambda_2, beside lambda_1's, in the effective tide."""
    return q**4 * (q + 12) / (1 + 12 * q)
