"""Coordinates in which a binary's posterior is simpler than in Bilby's parameters.

The data measure the effective spin, (chi_1 + q chi_2) / (1 + q), which in spin magnitudes and
tilts is a thin, curved sheet. So one side of the cube is made to run along it, and another across
it. The spins' other two sides keep their priors. The change is close to keeping the prior
uniform, and its Jacobian makes up the rest exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from bilby.core.prior import JointPrior, Prior, Sine, Uniform
from scipy.special import ndtr

from .._support.types import Booleans, Floats, Parameters, Point
from .space import Space

#: The second spin is drawn from this many cells, given the effective spin.
SPIN_CELLS = 48
#: The effective spin's quantiles are tabulated at these mass ratios and levels.
RATIOS = np.linspace(0, 1, 11)
LEVELS = np.r_[0, ndtr(np.linspace(-4, 4, 161)), 1]


@dataclass(frozen=True)
class AlignedComponent:
    """One body's spin along the orbit, which the cube's `column` gives through `prior`."""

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
    """The same for an isotropic spin, whose size, in `size_column`, is uniform up to `largest`.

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
        """Of the aligned part and of the whole spin, as shares of `largest`."""
        part = (abs(spin) / self.largest).clip(1e-300, 1)
        # Given the aligned part, the whole is log-uniform from there up.
        return part, part ** (1 - cube[:, self.size_column])

    def write(self, spin: Floats, cube: Floats) -> None:
        part, size = self._sizes(spin, cube)
        cube[:, self.size_column] = size
        cube[:, self.column] = (1 + self.sign * np.sign(spin) * part / size) / 2

    def read(self, cube: Floats) -> Floats:
        """It also undoes `write` on the size's column."""
        size = cube[:, self.size_column].copy()
        part = size * self.sign * (2 * cube[:, self.column] - 1)
        cube[:, self.size_column] = 1 - np.log(size) / np.log(abs(part).clip(1e-12))
        return part * self.largest

    def in_plane(self, spin: Floats, cube: Floats) -> Floats:
        """The size of the rest of the spin, before `write`."""
        part, size = self._sizes(spin, cube)
        return self.largest * np.sqrt((size**2 - part**2).clip(0))


Component: TypeAlias = AlignedComponent | IsotropicComponent


def _component(space: Space, body: str) -> Component | None:
    priors = space.priors
    aligned = f"chi_{body}"
    size = f"a_{body}"
    if aligned in space.keys:
        prior = priors[aligned]
        plain = not (hasattr(prior, "condition_func") or isinstance(prior, JointPrior))
        bounded = np.isfinite([prior.minimum, prior.maximum]).all()
        usable = plain and bounded and space.is_smooth(aligned)
        return AlignedComponent(space.keys.index(aligned), prior) if usable else None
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
    """A change from the sampler's cube to the cube of `space`, with the prior on it."""

    space: Space

    @property
    def periodic(self) -> Booleans:
        """The inclination counts too, which joins face-on and face-off into one mode."""
        periodic = self.space.periodic.copy()
        periodic[self._mirrored[:1]] = True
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
    def _spins(self) -> tuple[Component, Component] | None:
        first, second = (_component(self.space, body) for body in "12")
        return (first, second) if first and second else None

    @cached_property
    def _mirrored(self) -> list[int]:
        """The columns of inclination and phi_jl. Face-off is half a turn of it from face-on."""
        space = self.space
        tilted = [key for key in ("theta_jn", "cos_theta_jn") if space.is_independent(key)]
        whole = space.is_independent("phi_jl") and type(space.priors["phi_jl"]) is Uniform
        return space.indices([tilted[0], "phi_jl"]) if tilted and whole else []

    @cached_property
    def _sums(self) -> Floats:
        """(RATIOS, LEVELS), the quantiles of chi_1 + q chi_2."""
        assert self._spins is not None
        first, second = (
            np.interp((np.arange(n) + 0.5) / n, *each.quantiles)
            for each, n in zip(self._spins, (499, 301), strict=True)
        )
        ordered = [np.sort(np.add.outer(first, q * second), axis=None) for q in RATIOS]
        ranks = np.linspace(0, 1, len(first) * len(second))
        sums = np.array([np.interp(LEVELS, ranks, each) for each in ordered])
        ends = [each.quantiles[1][[0, -1]] for each in self._spins]
        sums[:, [0, -1]] = ends[0] + np.outer(RATIOS, ends[1])
        # It must rise everywhere, or part of the cube would be wasted.
        return 0.98 * sums + 0.02 * (sums[:, :1] + np.ptp(sums, axis=1, keepdims=True) * LEVELS)

    def _ratios(self, cube: Floats) -> tuple[Floats, Floats]:
        """The mass ratios, or 1 if they are not known, and each one's row of `_sums`."""
        q = np.full(len(cube), self.space.fixed.get("mass_ratio", 1.0))
        if self.space.is_independent("mass_ratio"):
            q = self.space.priors["mass_ratio"].rescale(
                cube[:, self.space.keys.index("mass_ratio")]
            )
        place = (q := q.clip(0.01, 1)) * (len(RATIOS) - 1)
        row = np.minimum(place.astype(int), len(RATIOS) - 2)
        along = (place - row)[:, np.newaxis]
        return q, self._sums[row] * (1 - along) + self._sums[row + 1] * along

    def _second_spin(self, total: Floats, q: Floats) -> tuple[Floats, Floats]:
        """The edges of its cells, and (points, cells + 1) its CDF given chi_1 + q chi_2."""
        assert self._spins is not None
        levels, spins = self._spins[0].quantiles
        second = self._spins[1]
        edges = np.interp(np.linspace(0, 1, SPIN_CELLS + 1), *second.quantiles)
        below = np.interp(total[:, np.newaxis] - np.outer(q, edges), spins, levels)
        cdf = np.cumsum(np.maximum(-np.diff(below), 1e-12) / np.diff(edges), axis=1)
        return edges, np.c_[np.zeros(len(q)), cdf / cdf[:, -1:]]

    def _mirror(self, cube: Floats) -> Floats:
        cube = cube.copy()
        if self._mirrored:
            tilt, turn = self._mirrored
            cube[:, turn] = (cube[:, turn] + 0.5 * (cube[:, tilt] > 0.5)) % 1
        return cube

    def _aligned_spins(self, cube: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The mass ratios, both spins along the orbit, and their Jacobian by our two columns."""
        assert self._spins is not None
        first, second = self._spins
        rows = np.arange(len(cube))
        q, sums = self._ratios(cube)
        level = cube[:, first.column]
        cell = (np.searchsorted(LEVELS, level, side="right") - 1).clip(0, len(LEVELS) - 2)
        slope = (sums[rows, cell + 1] - sums[rows, cell]) / np.diff(LEVELS)[cell]
        total = sums[rows, cell] + slope * (level - LEVELS[cell])
        edges, cdf = self._second_spin(total, q)
        level = cube[:, second.column]
        cell = (np.sum(cdf <= level[:, np.newaxis], axis=1) - 1).clip(0, SPIN_CELLS - 1)
        across = np.diff(edges)[cell] / np.maximum(cdf[rows, cell + 1] - cdf[rows, cell], 1e-300)
        spin_2 = edges[cell] + across * (level - cdf[rows, cell])
        return q, total - q * spin_2, spin_2, slope * across

    def to_priors(self, cube: Floats) -> tuple[Floats, Floats]:
        """The points in the cube of `space`, and ln of the prior's density in ours."""
        cube = self._mirror(cube)
        if not self._spins:
            return cube, np.zeros(len(cube))
        first, second = self._spins
        _, spin_1, spin_2, jacobian = self._aligned_spins(cube)
        first.write(spin_1, cube)
        second.write(spin_2, cube)
        with np.errstate(divide="ignore"):
            return cube, np.log(jacobian * first.density(spin_1) * second.density(spin_2))

    def from_priors(self, cube: Floats) -> Floats:
        """The inverse of `to_priors`."""
        cube = self._mirror(cube)
        if self._spins:
            first, second = self._spins
            q, sums = self._ratios(cube)
            spin_1 = first.read(cube)
            spin_2 = second.read(cube)
            edges, cdf = self._second_spin(total := spin_1 + q * spin_2, q)
            cube[:, first.column] = [
                np.interp(*pair, LEVELS) for pair in zip(total, sums, strict=True)
            ]
            cube[:, second.column] = [
                np.interp(s, edges, own) for s, own in zip(spin_2, cdf, strict=True)
            ]
        return cube.clip(1e-9, 1 - 1e-9)

    @property
    def trends(self) -> list[tuple[int, list[int]]]:
        """The inspiral's phase ties the chirp mass to the effective spin and the mass ratio.

        Precession ties the orbit's orientation to them too.
        """
        spin = [self._spins[0].column] if self._spins else []
        ratio = self.space.indices(["mass_ratio"])
        followers = self.space.indices(["chirp_mass"]) + self._mirrored
        pairs = [(column, spin + ratio) for column in followers]
        return [pair for pair in [*pairs, *((column, ratio) for column in spin)] if pair[1]]

    def derived(self, cube: Floats) -> Floats:
        """What else of the spins shapes the waveform: (points, 4), or (points, 0) if not known.

        These are the difference of the aligned spins, the size of the total spin in the orbit's
        plane, and the difference of the spins in that plane, along and across that total.
        """
        if not self._spins:
            return cube[:, :0]
        first, second = self._spins
        q, spin_1, spin_2, _ = self._aligned_spins(cube)
        turns = cube[:, self.space.indices(["phi_12"])].sum(axis=1)
        plane_1 = first.in_plane(spin_1, cube)
        plane_2 = second.in_plane(spin_2, cube) * np.exp(2j * np.pi * turns)
        total = plane_1 + q**2 * plane_2
        size = abs(total)
        difference = (plane_1 - q * plane_2) * total.conj() / (size + 1e-100)
        return np.c_[spin_1 - spin_2, size / (1 + q**2), difference.real, difference.imag]
