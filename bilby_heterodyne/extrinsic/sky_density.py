"""A proposal from the sky's posterior, which is much the same for all the binaries of one signal.

Arrival times alone say little of a weak signal's direction, and nothing of where the detectors are
nearly blind. Precise integrals at a few binaries show both. Their points are counted in cells of
equal area, and every later integral draws some of its directions from those counts.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

from .._support.compiling import compiled
from .._support.types import Floats, Integers
from ..heterodyne.sums import TURN
from .geometry import LONGITUDE, POLAR, TIME, Chart, cell_density, direction_at, quantile
from .timing import Timing

#: The cells from pole to pole, and round the equator. Each has about two square degrees.
ROWS = 96
COLUMNS = 192
#: The counts are smoothed over each of these widths, in cells, and each result has this share.
SMOOTHINGS = ((0.8, 0.7), (3.0, 0.3))


@compiled
def _turned(axes: Floats, polar: float, longitude: float) -> tuple[float, float]:
    """A direction's two sides of the cube in the frame in which its own frame has these `axes`."""
    height = min(max(2 * polar - 1, -1.0), 1.0)
    x, y, z = direction_at(axes, height, math.sqrt(1 - height * height), longitude)
    return (z + 1) / 2, math.atan2(y, x) / TURN % 1


@compiled
def sky_cells(cube: Floats, chart: Chart) -> Integers:
    """(points,), the cell that each lies in."""
    cells = np.empty(len(cube), np.int64)
    for n in range(len(cube)):
        polar, longitude = cube[n, POLAR], cube[n, LONGITUDE] % 1
        if chart.by_delay:
            polar, longitude = _turned(chart.axes, polar, longitude)
        row = min(max(int(polar * ROWS), 0), ROWS - 1)
        cells[n] = row * COLUMNS + min(int(longitude * COLUMNS), COLUMNS - 1)
    return cells


@compiled
def draw_on_sky(cube: Floats, chart: Chart, timing: Timing, cdf: Floats) -> None:
    """Turn uniform points of the cube into draws from the proposal, in place.

    The time is drawn as the timing proposal draws it.
    """
    inverse = chart.axes.T.copy()
    first = timing.first
    for n in range(len(cube)):
        if len(first):
            time = quantile(first, timing.low, timing.high, cube[n, TIME] * first[-1])
            cube[n, TIME] = (time - chart.earliest) / (chart.latest - chart.earliest)
        place = quantile(cdf, 0.0, float(ROWS), cube[n, LONGITUDE])
        polar, longitude = (int(place) + cube[n, POLAR]) / ROWS, place % 1
        if chart.by_delay:
            polar, longitude = _turned(inverse, polar, longitude)
        cube[n, POLAR], cube[n, LONGITUDE] = polar, longitude


@compiled
def density_on_sky(cube: Floats, chart: Chart, timing: Timing, cdf: Floats) -> Floats:
    """(points,), the proposal's density in the cube."""
    density = np.zeros(len(cube))
    first = timing.first
    span = chart.latest - chart.earliest
    for n, cell in enumerate(sky_cells(cube if len(cdf) else cube[:0], chart)):
        density[n] = (cdf[cell + 1] - cdf[cell]) * ROWS * COLUMNS
        if len(first):
            time = chart.earliest + span * cube[n, TIME]
            density[n] *= span * cell_density(first, timing.low, timing.high, time) / first[-1]
    return density


def sky_cdf(stages: Sequence[tuple[Integers, Floats]]) -> Floats:
    """The CDF over the cells, from the `sky_cells` and ln weights of some integrals' points."""
    counts = sum(np.bincount(cells, softmax(logs), ROWS * COLUMNS) for cells, logs in stages)
    table = np.reshape(counts, (ROWS, COLUMNS))
    modes = "reflect", "wrap"
    smooth = sum(share * gaussian_filter(table, width, mode=modes) for width, share in SMOOTHINGS)
    return np.r_[0.0, np.cumsum(smooth)] / np.sum(smooth)
