"""The first proposal: arrival times drawn from each detector's own SNR against time.

The loudest detector gives the time. The second gives a delay, and so a ring on the sky. The third
gives another delay, which picks one of two places on that ring.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.compiling import compiled, separate
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.sums import TURN, phasor
from .geometry import (
    LONGITUDE,
    POLAR,
    POSITION,
    TIME,
    Chart,
    Network,
    cell_density,
    cumulative,
    quantile,
)
from .series import REACH, Series, interpolated, orthogonal_parts, spline_weights

#: The SNR series are flattened by this power, since the network may prefer other times.
SOFTENING = 0.7
#: A combination of the polarizations with less than this share of their power is played down.
RIDGE = 0.02
#: A harmonic with less than this share of the power is left out. Those that have more must count,
#: since a heavy binary of unequal masses may have little of its quadrupole in the band.
FAINT = 0.05
#: A time with this share of the highest static squared SNR may be the best for a dynamic response.
CONTENDING = 0.5
#: Sites closer than this, in light seconds, give no useful delay.
SHORTEST_BASELINE = 1e-3
#: Under a time prior narrower than this, in seconds, the prior is the better guide.
NARROW_TIME = 3e-3
#: The share of points placed anywhere on the ring. It bounds the weights in the detectors' plane.
WHOLE_RING = 0.15
#: The least mass of a cell of time, beside the highest. It keeps differences of CDFs from rounding.
FLOOR = 1e-10
#: A direction along which no two sites lie, to measure longitude from.
OBLIQUE = (0.123, 0.456, 0.789)


class Timing(NamedTuple):
    """The proposals' unnormalized CDFs, each on even steps from `low` to `high` in arrival time.

    An empty CDF stands for a side of the cube that is drawn uniformly.
    length: the second detector's delay is this times the cosine of the polar angle.
    along, across: the third's is these times that cosine, and times the direction's x.
    """

    first: Floats
    second: Floats
    third: Floats
    low: float
    high: float
    length: float
    along: float
    across: float


class Signals(NamedTuple):
    """The parts of a waveform that one detector's SNR may combine freely.

    columns: (signals,), each one's harmonic times the number of patterns, plus its pattern.
    parts: (signals, signals), their `orthogonal_parts`. share: their harmonics' of the power.
    overlaps: (signals,), room for the data's overlap with each orthogonal part.
    """

    columns: Integers
    parts: Complexes
    share: float
    overlaps: Complexes


@separate
def _signals(series: Series, detector: int, used: int) -> Signals:
    """Take the first so many patterns of each harmonic that is not faint.

    Under precession the two polarizations differ in shape, and a detector may see either.
    """
    harmonics, patterns = series.h_inner_h.shape[1:3]
    gram = series.h_inner_h[detector].reshape(harmonics * patterns, -1)
    powers = np.diag(gram).real
    powers = powers[::patterns] + powers[1::patterns] + 1e-150
    total = powers.sum()
    loud = np.flatnonzero(powers >= min(FAINT * total, powers.max()))
    columns = np.array([m * patterns + p for m in loud for p in range(used)])
    own = np.empty((1, 1, len(columns), 1, len(columns)), dtype=np.complex128)
    for i, left in enumerate(columns):
        for j, right in enumerate(columns):
            ridge = RIDGE * total if i == j and left % patterns < 2 else 0.0
            own[0, 0, i, 0, j] = (gram[left, right] + ridge) / (1 + RIDGE)
    parts = orthogonal_parts(own)[0, 0]
    return Signals(columns, parts, powers[loud].sum() / total, parts[0].copy())


@compiled
def _snr_squared(
    values: NDArray[np.float32], detector: int, row: int, w: tuple, signals: Signals
) -> float:
    """The squared SNR of the best combination of the signals."""
    columns, parts, _, overlaps = signals
    total = 0.0
    for p, column in enumerate(columns):
        real = interpolated(values, detector, row, 2 * column, w)
        rest = complex(real, interpolated(values, detector, row, 2 * column + 1, w))
        for k in range(p):
            rest -= overlaps[k] * parts[k, p]
        overlaps[p] = rest * (1 / parts[p, p].real if parts[p, p].real else 0.0)
        total += overlaps[p].real ** 2 + overlaps[p].imag ** 2
    return total


@compiled
def snr_series(series: Series) -> Floats:
    """(detectors, times): the squared SNR under a static response, wherever the spline is whole."""
    values = series.d_inner_h
    w = spline_weights(0.0)
    squares = np.empty((len(values), values.shape[1] - 2 * REACH + 1))
    for d in range(len(values)):
        signals = _signals(series, d, 2)
        for row in range(squares.shape[1]):
            squares[d, row] = _snr_squared(values, d, row, w, signals)
    return squares


@compiled
def highest_log_likelihood(series: Series, squares: Floats) -> float:
    """About the highest possible ln L: the detectors' own best, with all patterns and harmonics."""
    w = spline_weights(0.0)
    total = 0.0
    for d, own in enumerate(squares):
        signals = _signals(series, d, series.h_inner_h.shape[2])
        highest = 0.0
        for row in np.flatnonzero(own > CONTENDING * own.max()):
            highest = max(highest, _snr_squared(series.d_inner_h, d, row, w, signals))
        total += highest / (2 * signals.share)
    return total


@compiled
def _weights(series: Series, squares: Floats, detector: int) -> Floats:
    """A zero, and then the proposal's mass in cells about as wide as the peak."""
    values = series.d_inner_h
    own = squares[detector]
    top = own.max()
    signals = _signals(series, detector, 2)
    parts = int(min(series.step * TURN * series.moments[detector, 0, 1] * math.sqrt(top) + 1, 32))
    logs = np.full((len(own) - 1) * parts + 1, -math.inf)
    for row in range(len(own) - 1):
        near = max(own[row], own[row + 1]) > 0.6 * top and parts > 1
        for part in range(parts):
            value = (own[row] + own[row + 1]) / 2
            if near:
                value = _snr_squared(
                    values, detector, row, spline_weights((part + 0.5) / parts), signals
                )
            logs[1 + row * parts + part] = value * SOFTENING / 2
    top = logs.max()
    for cell in range(1, len(logs)):
        logs[cell] = math.exp(logs[cell] - top) + FLOOR if logs[cell] > top - 20 else FLOOR
    logs[0] = 0.0
    return logs


@compiled
def _accumulated(mass: Floats) -> Floats:
    for cell in range(1, len(mass)):
        mass[cell] += mass[cell - 1]
    return mass


@compiled
def _coincident(mass: Floats, cdf: Floats, low: float, high: float, reach: float) -> None:
    """Weight the first detector's times by another's mass within `reach` of them, in place."""
    for cell in range(1, len(mass)):
        if mass[cell] > FLOOR:
            time = low + (high - low) * (cell - 0.5) / (len(mass) - 1)
            near = cumulative(cdf, low, high, time + reach) - cumulative(
                cdf, low, high, time - reach
            )
            mass[cell] = max(mass[cell] * near / cdf[-1], FLOOR)


@compiled
def _dot(left: Floats, right: Floats) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@compiled
def _less(left: Floats, factor: float, right: Floats) -> Floats:
    """The vector `left` less `factor` times `right`."""
    return np.array([left[i] - factor * right[i] for i in range(3)])


@compiled
def _take_loudest(tops: Floats) -> int:
    loudest = tops.argmax()
    tops[loudest] = -1.0
    return int(loudest)


@compiled
def plan(series: Series, squares: Floats, network: Network) -> tuple[Chart, Timing]:
    """Choose the cube's meaning and the first proposal, from the `snr_series`."""
    low = series.start + series.step * (REACH - 1)
    high = low + series.step * (squares.shape[1] - 1)
    earliest, latest = network.bounds[TIME, 0], network.bounds[TIME, 1]
    axes = network.sky_axes
    second = third = np.zeros(0)
    length = along = across = 0.0
    if latest - earliest < NARROW_TIME:
        chart = Chart(axes, network.origin, earliest, latest, False, False)
        return chart, Timing(second, second, third, low, high, length, along, across)
    tops = np.array([own.max() for own in squares])
    first = _take_loudest(tops)
    pivot = network.sites[first, POSITION:].copy()
    for _ in range(len(tops) - 1 if network.broad_sky else 0):
        other = _take_loudest(tops)
        baseline = _less(pivot, 1.0, network.sites[other, POSITION:])
        shared = _dot(baseline, axes[2]) if length else 0.0
        baseline = _less(baseline, shared, axes[2])
        size = math.sqrt(_dot(baseline, baseline))
        if size < SHORTEST_BASELINE:
            continue
        cdf = _accumulated(_weights(series, squares, other))
        if length:
            axes = _axes(axes[2], baseline)
            third = cdf
            along = shared
            across = size
            break
        axes = _axes(baseline / size, np.array(OBLIQUE))
        second = cdf
        length = size
    offset = _less(pivot, 1.0, network.origin)
    reach = math.sqrt(_dot(offset, offset))
    earliest = max(earliest - reach, low)
    latest = max(min(latest + reach, high), earliest + series.step)
    mass = _weights(series, squares, first)
    if len(second):
        _coincident(mass, second, low, high, length)
    if len(third):
        _coincident(mass, third, low, high, math.hypot(along, across))
    timing = Timing(_accumulated(mass), second, third, low, high, length, along, across)
    return Chart(axes, pivot, earliest, latest, True, length > 0), timing


@compiled
def _axes(pole: Floats, towards: Floats) -> Floats:
    """Orthonormal rows x, y and z, with z the unit vector `pole`, and x leaning `towards`."""
    axes = np.empty((3, 3))
    lean = 0.0
    size = 0.0
    for i in range(3):
        lean += pole[i] * towards[i]
    for i in range(3):
        size += (towards[i] - lean * pole[i]) ** 2
    for i in range(3):
        axes[0, i] = (towards[i] - lean * pole[i]) / math.sqrt(size)
        axes[2, i] = pole[i]
    for i in range(3):
        axes[1, i] = axes[2, i - 2] * axes[0, i - 1] - axes[2, i - 1] * axes[0, i - 2]
    return axes


@compiled
def _between(
    cdf: Floats, low: float, high: float, centre: float, reach: float, level: float
) -> float:
    """A draw within `reach` of `centre`, in units of that reach."""
    below = cumulative(cdf, low, high, centre - reach)
    above = cumulative(cdf, low, high, centre + reach)
    time = quantile(cdf, low, high, below + level * (above - below))
    return min(max((time - centre) / reach, -1.0), 1.0)


@compiled
def _density_between(
    cdf: Floats, low: float, high: float, centre: float, reach: float, place: float
) -> float:
    """The density of that draw at `place`."""
    mass = cumulative(cdf, low, high, centre + reach) - cumulative(cdf, low, high, centre - reach)
    return reach * cell_density(cdf, low, high, centre + reach * place) / (mass + 1e-300)


@compiled
def draw_timed(cube: Floats, chart: Chart, timing: Timing) -> None:
    """Turn uniform points of the cube into draws from the proposal, in place."""
    first, second, third, low, high = timing[:5]
    for n in range(len(cube) if len(first) else 0):
        time = quantile(first, low, high, cube[n, TIME] * first[-1])
        cube[n, TIME] = (time - chart.earliest) / (chart.latest - chart.earliest)
        if len(second):
            height = _between(second, low, high, time, timing.length, cube[n, POLAR])
            cube[n, POLAR], level = (
                (height + 1) / 2,
                (cube[n, LONGITUDE] - WHOLE_RING) / (1 - WHOLE_RING),
            )
            if len(third) and level < 0:
                cube[n, LONGITUDE] /= WHOLE_RING
            elif len(third):
                reach = timing.across * math.sqrt(1 - height * height) + 1e-12
                cosine = _between(
                    third, low, high, time + timing.along * height, reach, 2 * level % 1
                )
                cube[n, LONGITUDE] = math.copysign(math.acos(cosine) / TURN, level - 0.5) % 1


@compiled
def timed_density(cube: Floats, chart: Chart, timing: Timing) -> Floats:
    """(points,), the proposal's density in the cube."""
    first, second, third, low, high = timing[:5]
    density = np.ones(len(cube))
    span = chart.latest - chart.earliest
    for n in range(len(cube) if len(first) else 0):
        time = chart.earliest + span * cube[n, TIME]
        height = 2 * cube[n, POLAR] - 1
        density[n] = span * cell_density(first, low, high, time) / first[-1]
        if len(second):
            density[n] *= 2 * _density_between(second, low, high, time, timing.length, height)
        if len(third):
            turned = phasor(cube[n, LONGITUDE])
            reach = timing.across * math.sqrt(max(1 - height * height, 0.0)) + 1e-12
            on_ring = _density_between(
                third, low, high, time + timing.along * height, reach, turned.real
            )
            density[n] *= WHOLE_RING + (1 - WHOLE_RING) * on_ring * math.pi * abs(turned.imag)
    return density
