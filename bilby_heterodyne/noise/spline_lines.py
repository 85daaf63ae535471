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
from scipy.sparse import csc_array

from .._support.compiling import compiled
from .._support.types import Floats, Integers

WINGS = 30.0


@compiled
def _line(frequency: float, log_height: float, centre: float, log_width: float) -> float:
    x = (frequency - centre) * math.exp(-log_width)
    return math.exp(log_height) * max(1 - (x / WINGS) ** 2, 0.0) ** 2 / (1 + x * x)


@compiled
def _reach(frequencies: Floats, line: Floats) -> tuple[int, int]:
    wing = WINGS * math.exp(line[2])
    return int(np.searchsorted(frequencies, line[1] - wing)), int(
        np.searchsorted(frequencies, line[1] + wing)
    )


@compiled
def _sum_of_lines(frequencies: Floats, lines: Floats) -> Floats:
    total = np.zeros(len(frequencies))
    for line in lines:
        low, high = _reach(frequencies, line)
        for k in range(low, high):
            total[k] += _line(frequencies[k], line[0], line[1], line[2])
    return total


@compiled
def _whittle_change(power: float, weight: float, old: float, new: float) -> float:
    return power * (new - old) / (old * new) - weight * math.log(new / old)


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
    trial = np.empty(len(frequencies))
    lines = _sum_of_lines(frequencies, values[knots:].reshape(-1, 3))
    for sweep in range(len(jumps)):
        for index in range(len(values)):
            jump = jumps[sweep, index]
            change = 0.0
            if not low[index] <= values[index] + jump <= high[index]:
                continue
            if index < knots:
                for entry in range(starts[index], starts[index + 1]):
                    k = bins[entry]
                    trial[k] = smooth[k] * math.exp(jump * basis[entry])
                    change += _whittle_change(
                        power[k], weight, smooth[k] + lines[k], trial[k] + lines[k]
                    )
                if change > thresholds[sweep, index]:
                    values[index] += jump
                    for entry in range(starts[index], starts[index + 1]):
                        smooth[bins[entry]] = trial[bins[entry]]
                continue
            part = (index - knots) % 3
            old = values[index - part : index - part + 3]
            new = old.copy()
            new[part] += jump
            before = _reach(frequencies, old)
            after = _reach(frequencies, new)
            first = min(before[0], after[0])
            last = max(before[1], after[1])
            for k in range(first, last):
                others = max(lines[k] - _line(frequencies[k], old[0], old[1], old[2]), 0.0)
                trial[k] = others + _line(frequencies[k], new[0], new[1], new[2])
                change += _whittle_change(
                    power[k], weight, smooth[k] + lines[k], smooth[k] + trial[k]
                )
            if change > thresholds[sweep, index]:
                values[index] += jump
                lines[first:last] = trial[first:last]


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
        width = np.diff(self.frequencies).min()
        spline = 1 / np.sqrt(np.ravel(basis.multiply(basis).sum(axis=0)) + 0.3)
        scales = np.r_[spline, np.tile([0.6, 0.5 * width, 0.3], len(self.lines(values)))]
        shape = sweeps, len(values)
        jumps = 2 * scales * rng.normal(size=shape) * 10 ** rng.uniform(-0.5, 0.3, shape)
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
            basis.indptr.astype(np.int64),
            basis.indices.astype(np.int64),
            basis.data,
        )
        return values
