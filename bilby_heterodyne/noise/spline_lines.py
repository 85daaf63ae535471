"""A PSD model in the manner of BayesLine: a smooth spline plus Lorentzian lines.

    S(f) = exp(cubic B-spline in ln f) + sum of A w(x) / (1 + x^2),   x = (f - centre) / width

The taper w(x) = (1 - (x / WINGS)^2)^2 ends each line's wings, which keeps every parameter local.
A parameter vector holds the spline's coefficients, then each line's ln A, centre and ln width.
It has room for more lines than are present: see `line_jumps`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csc_array, diags_array

from .._support.compiling import compiled
from .._support.types import Floats, Integers
from .line_jumps import ABSENT, jump, line_shape, sum_of_lines, whittle_change

#: The births or deaths of lines that are proposed for each sweep.
JUMPS = 6
SWEEPS_AT_ONCE = 4
SCORING_STEPS = 15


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
    lines = sum_of_lines(frequencies, values[knots:].reshape(-1, 3))
    for sweep in range(len(jumps)):
        for index in range(len(values)):
            step = jumps[sweep, index]
            is_absent = index >= knots and values[index - (index - knots) % 3] <= ABSENT
            if is_absent or not low[index] <= values[index] + step <= high[index]:
                continue
            if index < knots:
                shape = basis[starts[index] : starts[index + 1]]
                first = bins[starts[index]] if len(shape) else 0
                reach = slice(first, first + len(shape))
                fixed = lines[reach]
                old = smooth[reach]
                new = old * np.exp(step * shape)
            else:
                part = (index - knots) % 3
                line = values[index - part : index - part + 3].copy()
                start, before = line_shape(frequencies, line)
                line[part] += step
                other, after = line_shape(frequencies, line)
                first = min(start, other)
                reach = slice(first, max(start + len(before), other + len(after)))
                fixed = smooth[reach]
                old = lines[reach]
                new = old.copy()
                for k in range(len(before)):
                    new[start - first + k] = max(new[start - first + k] - before[k], 0.0)
                for k in range(len(after)):
                    new[other - first + k] += after[k]
            if whittle_change(power[reach], weight, fixed, old, new) > thresholds[sweep, index]:
                values[index] += step
                for k in range(len(new)):
                    old[k] = new[k]


@dataclass(frozen=True, eq=False)
class SplineLines:
    """The model of one detector, in units of `unit` to keep its numbers near 1.

    frequencies: (bins,), those analysed.
    knots: the B-spline's, in ln f.
    low, high: (parameters,), the bounds of the uniform priors. All lines have the same.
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
        if values.shape != self.low.shape:
            return False
        return bool(np.all((values == ABSENT) | ((self.low <= values) & (values <= self.high))))

    def shifted(self, values: Floats, shift: Floats) -> Floats:
        """With this shift added to the spline's coefficients, within their priors."""
        count = self.coefficients
        spline = np.clip(values[:count] + shift[:count], self.low[:count], self.high[:count])
        return np.r_[spline, values[count:]]

    def on_grid(self, values: Floats, frequencies: Floats) -> Floats:
        """The PSD on a detector's whole grid of `frequencies`, and infinite outside the model's."""
        psd = np.full(len(frequencies), np.inf)
        psd[np.searchsorted(frequencies, self.frequencies)] = self.psd(values)
        return psd

    def psd(self, values: Floats) -> Floats:
        """(bins,), one-sided."""
        return self.unit * (
            self.smooth(values) + sum_of_lines(self.frequencies, self.lines(values))
        )

    def log_likelihood(self, values: Floats, periodogram: Floats, weight: float = 1.0) -> float:
        """Whittle's, less a constant. `periodogram` is 2 |residual|^2 / duration.

        `weight`, on the determinant, is the share of the noise's power that the window keeps.
        """
        psd = self.psd(values)
        return float(-np.sum(periodogram / psd + weight * np.log(psd)))

    def with_best_spline(self, values: Floats, periodogram: Floats, weight: float) -> Floats:
        """With the same lines, and the spline that Fisher scoring finds for this periodogram.

        A coefficient that the data leave free is held near its value by a unit normal prior.
        """
        count = self.coefficients
        start = values[:count]
        for _ in range(SCORING_STEPS):
            psd = self.psd(values)
            slopes = diags_array(self.unit * self.smooth(values) / psd) @ self.basis
            fisher = weight * (slopes.T @ slopes).toarray() + np.eye(count)
            step = np.linalg.solve(
                fisher, slopes.T @ (periodogram / psd - weight) + start - values[:count]
            )
            values = self.shifted(values, step / max(abs(step).max(), 1.0))
        return values

    @cached_property
    def _scales(self) -> Floats:
        """(parameters,), about the width of each one's posterior given the others."""
        spline = 1 / np.sqrt(np.ravel(self.basis.multiply(self.basis).sum(axis=0)) + 0.3)
        line = [0.6, 0.5 * np.diff(self.frequencies).min(), 0.3]
        return np.r_[spline, np.tile(line, len(self.lines(self.low)))]

    def swept(
        self,
        values: Floats,
        periodogram: Floats,
        weight: float,
        sweeps: int,
        rng: np.random.Generator,
    ) -> Floats:
        """New values after Metropolis sweeps, with the same lines present."""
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

    def update(
        self,
        values: Floats,
        periodogram: Floats,
        weight: float,
        sweeps: int,
        rng: np.random.Generator,
    ) -> Floats:
        """New values after sweeps, births and deaths that leave the posterior unchanged."""
        for done in range(0, sweeps, SWEEPS_AT_ONCE):
            count = min(SWEEPS_AT_ONCE, sweeps - done)
            values = self.swept(values, periodogram, weight, count, rng)
            if len(lines := self.lines(values)):
                low, high = self.lines(self.low)[0], self.lines(self.high)[0]
                power = periodogram / self.unit
                smooth = self.smooth(values)
                jump(lines, low, high, self.frequencies, power, weight, smooth, JUMPS * count, rng)
        return values
