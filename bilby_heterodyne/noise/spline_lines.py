"""A PSD model of fixed dimension in the manner of BayesLine: a smooth spline plus Lorentzian lines.

    S(f) = exp(cubic B-spline in ln f) + sum of A w(x) / (1 + x^2),   x = (f - centre) / width

The taper w(x) = (1 - (x / WINGS)^2)^2 ends each line's wings, which keeps every parameter local.
A parameter vector holds the spline's coefficients, then each line's ln A, centre and ln width.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csc_array, diags_array

from .._support.compiling import compiled
from .._support.types import Floats, Integers

WINGS = 30.0
SCORING_STEPS = 15


@compiled
def _line_shape(frequencies: Floats, line: Floats) -> tuple[int, Floats]:
    """The first bin that a line reaches, and its values from there on."""
    height = math.exp(line[0])
    width = math.exp(line[2])
    first = np.searchsorted(frequencies, line[1] - WINGS * width)
    shape = np.empty(np.searchsorted(frequencies, line[1] + WINGS * width) - first)
    for k in range(len(shape)):
        x = (frequencies[first + k] - line[1]) / width
        shape[k] = height * max(1 - (x / WINGS) ** 2, 0.0) ** 2 / (1 + x * x)
    return int(first), shape


@compiled
def _sum_of_lines(frequencies: Floats, lines: Floats) -> Floats:
    total = np.zeros(len(frequencies))
    for line in lines:
        first, shape = _line_shape(frequencies, line)
        for k in range(len(shape)):
            total[first + k] += shape[k]
    return total


@compiled
def _whittle_change(power: Floats, weight: float, fixed: Floats, old: Floats, new: Floats) -> float:
    """In ln L, when the PSD goes from `fixed + old` to `fixed + new`."""
    change = 0.0
    ratio = 1.0
    for k in range(len(power)):
        before = fixed[k] + old[k]
        after = fixed[k] + new[k]
        inverse = 1 / (before * after)
        change += power[k] * (after - before) * inverse
        # One logarithm serves many bins.
        ratio *= after * after * inverse
        if not 1e-100 < ratio < 1e100:
            change -= weight * math.log(ratio)
            ratio = 1.0
    return change - weight * math.log(ratio)


@compiled
def _sweep(
    values: Floats,
    jumps: Floats,
    thresholds: Floats,
    low: Floats,
    high: Floats,
    power: Floats,
    weight: float,
    frequencies: Floats,
    smooth: Floats,
    starts: Integers,
    bins: Integers,
    basis: Floats,
) -> None:
    """One Metropolis update of each parameter for each row of `jumps`, in place."""
    knots = len(starts) - 1
    lines = _sum_of_lines(frequencies, values[knots:].reshape(-1, 3))
    for sweep in range(len(jumps)):
        for index in range(len(values)):
            jump = jumps[sweep, index]
            if not low[index] <= values[index] + jump <= high[index]:
                continue
            if index < knots:
                shape = basis[starts[index] : starts[index + 1]]
                first = bins[starts[index]] if len(shape) else 0
                reach = slice(first, first + len(shape))
                fixed = lines[reach]
                old = smooth[reach]
                new = old * np.exp(jump * shape)
            else:
                part = (index - knots) % 3
                line = values[index - part : index - part + 3].copy()
                start, before = _line_shape(frequencies, line)
                line[part] += jump
                other, after = _line_shape(frequencies, line)
                first = min(start, other)
                reach = slice(first, max(start + len(before), other + len(after)))
                fixed = smooth[reach]
                old = lines[reach]
                new = old.copy()
                for k in range(len(before)):
                    new[start - first + k] = max(new[start - first + k] - before[k], 0.0)
                for k in range(len(after)):
                    new[other - first + k] += after[k]
            if _whittle_change(power[reach], weight, fixed, old, new) > thresholds[sweep, index]:
                values[index] += jump
                for k in range(len(new)):
                    old[k] = new[k]


@dataclass(frozen=True, eq=False)
class SplineLines:
    """The model of one detector, in units of `unit` to keep its numbers near 1.

    frequencies: (bins,), those analysed.
    knots: the B-spline's, in ln f.
    low, high: (parameters,), the bounds of the uniform priors.
    """

    frequencies: Floats
    unit: float
    knots: Floats
    low: Floats
    high: Floats

    @cached_property
    def basis(self) -> csc_array:
        """Sparse (bins, coefficients)."""
        return BSpline.design_matrix(
            np.log(self.frequencies), self.knots, 3, extrapolate=True
        ).tocsc()

    @property
    def coefficients(self) -> int:
        return len(self.knots) - 4

    def lines(self, values: Floats) -> Floats:
        """(lines, 3): ln A, centre and ln width."""
        return values[self.coefficients :].reshape(-1, 3)

    def smooth(self, values: Floats) -> Floats:
        return np.exp(self.basis @ values[: self.coefficients])

    def allows(self, values: Floats) -> bool:
        """Whether they are within the priors."""
        same_size = values.shape == self.low.shape
        return same_size and bool(np.all((self.low <= values) & (values <= self.high)))

    def on_grid(self, values: Floats, frequencies: Floats) -> Floats:
        """The PSD on a detector's whole grid of `frequencies`, and infinite outside the model's."""
        psd = np.full(len(frequencies), np.inf)
        psd[np.searchsorted(frequencies, self.frequencies)] = self.psd(values)
        return psd

    def psd(self, values: Floats) -> Floats:
        """(bins,), one-sided."""
        return self.unit * (
            self.smooth(values) + _sum_of_lines(self.frequencies, self.lines(values))
        )

    def log_likelihood(self, values: Floats, periodogram: Floats, weight: float = 1.0) -> float:
        """Whittle's, less a constant. `periodogram` is 2 |residual|^2 / duration.

        `weight`, on the determinant, is the share of the noise's power that the window keeps.
        """
        psd = self.psd(values)
        return float(-np.sum(periodogram / psd + weight * np.log(psd)))

    def with_best_spline(self, values: Floats, periodogram: Floats, weight: float) -> Floats:
        """With the same lines, and the spline that Fisher scoring finds for this periodogram."""
        values = values.copy()
        count = self.coefficients
        for _ in range(SCORING_STEPS):
            psd = self.psd(values)
            slopes = diags_array(self.unit * self.smooth(values) / psd) @ self.basis
            fisher = weight * (slopes.T @ slopes).toarray() + np.eye(count)
            step = np.linalg.solve(fisher, slopes.T @ (periodogram / psd - weight))
            values[:count] += step / max(abs(step).max(), 1.0)
            values = values.clip(self.low, self.high)
        return values

    @cached_property
    def _scales(self) -> Floats:
        """(parameters,), about the width of each one's posterior given the others."""
        spline = 1 / np.sqrt(np.ravel(self.basis.multiply(self.basis).sum(axis=0)) + 0.3)
        line = [0.6, 0.5 * np.diff(self.frequencies).min(), 0.3]
        return np.r_[spline, np.tile(line, len(self.lines(self.low)))]

    def update(
        self,
        values: Floats,
        periodogram: Floats,
        weight: float,
        sweeps: int,
        rng: np.random.Generator,
    ) -> Floats:
        """New values after Metropolis sweeps that leave the posterior unchanged."""
        basis = self.basis
        values = values.copy()
        shape = sweeps, len(values)
        jumps = 2 * self._scales * rng.normal(size=shape) * 10 ** rng.uniform(-0.5, 0.3, shape)
        _sweep(
            values,
            jumps,
            -rng.exponential(size=shape),
            self.low,
            self.high,
            periodogram / self.unit,
            weight,
            self.frequencies,
            self.smooth(values),
            basis.indptr,
            basis.indices,
            basis.data,
        )
        return values
