"""The shape of a spectral line, and the reversible jumps by which lines are born and die.

The lines are a Poisson process, so whether there is one at some frequency is itself sampled
(Green 1995, Biometrika 82, 711). A line is a row of ln A, centre and ln width. A row whose ln A is
`ABSENT` is room for one more.
"""

import math

import numpy as np

from .._support.compiling import compiled, separate
from .._support.types import Floats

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
def _birth_rate(ratio: float) -> float:
    """In proportion to a bin's chance of a birth, from its power over the PSD."""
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
