"""Coordinates in which a binary's posterior is simpler than in Bilby's parameters.

The data measure the effective spin and the effective tide. In Bilby's parameters each is a thin,
curved sheet, so each gets a side of the cube to itself: see `weighted_sums`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from bilby.core.prior import JointPrior, Sine, Uniform

from .._support.types import Booleans, Floats, Parameters, Point
from .space import Space
from .weighted_sums import Component, DirectComponent, IsotropicComponent, WeightedSum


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
    """

    space: Space
    wrapped: tuple[int, ...] = ()
    has_tides: bool = True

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

    def _ratios(self, cube: Floats) -> Floats:
        """The mass ratios, or 1 if they are not known."""
        q = np.full(len(cube), self.space.fixed.get("mass_ratio", 1.0))
        if self.space.is_independent("mass_ratio"):
            column = self.space.keys.index("mass_ratio")
            q = self.space.priors["mass_ratio"].rescale(cube[:, column])
        return q.clip(0.01, 1)

    def _sums(self, cube: Floats) -> list[tuple[WeightedSum, Floats]]:
        """Those that the priors have, each with the weights of the second body."""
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
        with np.errstate(divide="ignore"):
            return cube, np.log(density)

    def from_priors(self, cube: Floats) -> Floats:
        """The inverse of `to_priors`."""
        cube = self._mirror(cube)
        for each, weights in self._sums(cube):
            each.from_priors(cube, weights)
        return cube.clip(1e-9, 1 - 1e-9)

    @property
    def trends(self) -> list[tuple[int, list[int]]]:
        """The inspiral's phase ties the chirp mass to the effective spin and tide, and to q.

        Precession ties the orbit's orientation to them too.
        """
        chain = [each.first.column for each in (self._spins, self._tides) if each]
        chain += self.space.indices(["mass_ratio"])
        pairs = [(column, chain) for column in self.space.indices(["chirp_mass"]) + self._mirrored]
        pairs += [(column, chain[place + 1 :]) for place, column in enumerate(chain)]
        return [pair for pair in pairs if pair[1]]

    def derived(self, cube: Floats) -> Floats:
        """What else of the spins and the tides shapes the waveform, (points, up to 5).

        These are the difference of the aligned spins, the size of the total spin in the orbit's
        plane, the difference of the spins in that plane along and across that total, and the
        difference of the tides.
        """
        q = self._ratios(cube)
        columns = [cube[:, :0]]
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
    """Those of lambda_2, beside lambda_1's, in the effective tide."""
    return q**4 * (q + 12) / (1 + 12 * q)
