"""A PSD model in the manner of BayesLine: a smooth spline plus Lorentzian lines.

    S(f) = exp(cubic B-spline in ln f) + sum of A w(x) / (1 + x^2),   x = (f - centre) / width

The taper w(x) = (1 - (x / WINGS)^2)^2 ends each line's wings, which keeps every parameter local.
A parameter vector holds the spline's coefficients, then each line's ln A, centre and ln width.
It has room for more lines than are present.

The lines are a Poisson process, so whether there is one at some frequency is itself sampled
(Green 1995, Biometrika 82, 711). A line is a row of ln A, centre and ln width. A row whose ln A is
`ABSENT` is room for one more.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csc_array, diags_array

from .._support.compiling import compiled, separate
from .._support.types import Floats, Integers

#: A line ends so many widths from its centre.
WINGS = 30.0
ABSENT = -300.0
#: The prior's mean number of lines. It decides only on the faint ones.
EXPECTED_LINES = 10.0
#: A bin's chance of a birth grows with its power over the PSD, up to this ratio.
HIGHEST_RATIO = 15.0
#: A new ln A is drawn from its prior with this chance, and else this widely about the bin's power.
PRIOR_SHARE = 0.3
HEIGHT_SCATTER = 1.2

#: The births or deaths of lines that are proposed for each sweep.
JUMPS = 6
SWEEPS_AT_ONCE = 4
SCORING_STEPS = 15


@compiled
def line_shape(frequencies: Floats, line: Floats) -> tuple[int, Floats]:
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
def sum_of_lines(frequencies: Floats, lines: Floats) -> Floats:
    total = np.zeros(len(frequencies))
    for line in lines:
        if line[0] > ABSENT:
            first, shape = line_shape(frequencies, line)
            for k in range(len(shape)):
                total[first + k] += shape[k]
    return total


@compiled
def whittle_change(power: Floats, weight: float, fixed: Floats, old: Floats, new: Floats) -> float:
    """The change in ln L, when the PSD goes from `fixed + old` to `fixed + new`."""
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
def _birth_rate(ratio: float) -> float:
    """A number in proportion to a bin's chance of a birth, from its power over the PSD."""
    return 10.0 + min(ratio, HIGHEST_RATIO) ** 4


@compiled
def _birth_odds(
    line: Floats, level: float, chance: float, low: Floats, high: Floats, resolution: float
) -> float:
    """The Poisson density of a line over that of its proposal.

    `level` is ln of the power in its bin, and `chance` is that of choosing the bin.
    """
    span = high[0] - low[0]
    score = (line[0] - level) / HEIGHT_SCATTER
    near = math.exp(-score * score / 2) / (HEIGHT_SCATTER * math.sqrt(2 * math.pi))
    height = PRIOR_SHARE + (1 - PRIOR_SHARE) * near * span
    return EXPECTED_LINES * resolution / ((high[1] - low[1]) * chance * height)


@separate
def jump(
    lines: Floats,
    low: Floats,
    high: Floats,
    frequencies: Floats,
    power: Floats,
    weight: float,
    smooth: Floats,
    count: int,
    rng: np.random.Generator,
) -> None:
    """Propose so many births or deaths among the (rows, 3) `lines`, in place.

    low, high: (3,), the bounds of a line's uniform prior. smooth: the PSD without the lines.
    """
    resolution = (frequencies[1:] - frequencies[:-1]).min()
    peaks = sum_of_lines(frequencies, lines)
    rates = np.array(
        [_birth_rate(power[k] / (weight * (smooth[k] + peaks[k]))) for k in range(len(power))]
    )
    cumulative = np.cumsum(rates)
    for _ in range(count):
        (present,) = np.nonzero(lines[:, 0] > ABSENT)
        is_birth = rng.random() < 0.5
        if len(present) == (len(lines) if is_birth else 0):
            continue
        if is_birth:
            row = lines[:, 0].argmin()
            place = np.searchsorted(cumulative, rng.random() * cumulative[-1])
            height = math.log(power[place] / weight + smooth[place])
            height += HEIGHT_SCATTER * rng.standard_normal()
            if rng.random() < PRIOR_SHARE:
                height = low[0] + (high[0] - low[0]) * rng.random()
            centre = frequencies[place] + resolution * (rng.random() - 0.5)
            line = np.array([height, centre, low[2] + (high[2] - low[2]) * rng.random()])
        else:
            row = present[int(rng.random() * len(present))]
            line = lines[row].copy()
            place = min(np.searchsorted(frequencies, line[1] - resolution / 2), len(power) - 1)
        is_in_bin = abs(line[1] - frequencies[place]) <= resolution / 2
        if not (is_in_bin and low[0] <= line[0] <= high[0] and low[1] <= line[1] <= high[1]):
            continue
        first, shape = line_shape(frequencies, line)
        reach = slice(first, first + len(shape))
        new = peaks[reach] + shape if is_birth else np.maximum(peaks[reach] - shape, 0.0)
        old_rates = rates[reach]
        new_rates = np.array(
            [_birth_rate(each) for each in power[reach] / (weight * (smooth[reach] + new))]
        )
        # A birth is proposed from the state that lacks the line.
        chance = rates[place] / cumulative[-1]
        if not is_birth:
            chance = new_rates[place - first] / (cumulative[-1] + new_rates.sum() - old_rates.sum())
        level = math.log(power[place] / weight + smooth[place])
        odds = _birth_odds(line, level, chance, low, high, resolution)
        gain = whittle_change(power[reach], weight, smooth[reach], peaks[reach], new)
        gain += math.log(odds / (len(present) + 1) if is_birth else len(present) / odds)
        if gain > math.log(rng.random()):
            for column in range(3):
                lines[row, column] = line[column]
            if not is_birth:
                lines[row, 0] = ABSENT
            for k in range(len(new)):
                peaks[first + k] = new[k]
                rates[first + k] = new_rates[k]
            cumulative = np.cumsum(rates)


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
        """Add this shift to the spline's coefficients, within their priors."""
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
        """The same lines, with the spline that Fisher scoring finds for this periodogram.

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
