"""Two bodies' spins, or their tides, in coordinates along and across the sum that is measured.

One side of the cube runs along the sum x_1 + w x_2, and the other gives x_2 for that sum. The
change is close to keeping the prior uniform, and its Jacobian makes up the rest exactly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from bilby.core.prior import Prior
from scipy.special import ndtr

from .._support.types import Floats, Integers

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
