"""One-dimensional priors as tables that compiled code can evaluate and draw from."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from .._support.compiling import compiled
from .._support.types import Floats
from ..marginalization.times import PRIOR_DEPTH

#: The rows of the tables. Time is in seconds after the start of the data. The last is the prior
#: of ln(1 / distance in Mpc), in which a power law is smooth.
TIME, POLAR, LONGITUDE, PSI, PHASE, LOG_AMPLITUDE = range(6)
#: The density is constant within each of this many cells, which errs by under 1e-3 in ln L.
CELLS = 8192
#: A table is tried between the prior's quantiles at these levels. Each interval's mass must be
#: right to the share below, and at most that share of the prior may lie beyond the table.
TRIAL_LEVELS = ndtr(np.linspace(-3.6, 3.6, 37))
MASS_ERROR = 0.02


def tabulate(density: Callable[[Floats], Floats], low: float, high: float) -> tuple[Floats, Floats]:
    """The bounds, (2,), within which the density counts, and its CDF, (CELLS + 1,), across them."""
    for _ in range(3):
        edges = np.linspace(low, high, CELLS + 1)
        mass = np.asarray(density((edges[1:] + edges[:-1]) / 2), dtype=float)
        (likely,) = np.nonzero(mass >= mass.max() * np.exp(-PRIOR_DEPTH))
        if likely[-1] - likely[0] > CELLS * 0.9:
            break
        low = edges[max(likely[0] - 1, 0)]
        high = edges[min(likely[-1] + 2, CELLS)]
    return edges[[0, -1]], np.r_[0, np.cumsum(mass)] / mass.sum()


def follows(bounds: Floats, cdf: Floats, quantiles: Floats) -> bool:
    """Whether a table is that of the prior which has these quantiles at the `TRIAL_LEVELS`."""
    inside = (quantiles >= bounds[0]) & (quantiles <= bounds[1])
    found = abs(
        np.diff(np.interp(quantiles[inside], np.linspace(bounds[0], bounds[1], len(cdf)), cdf))
    )
    expected = np.diff(TRIAL_LEVELS[inside])
    return expected.sum() > 1 - MASS_ERROR and np.allclose(found, expected, MASS_ERROR, 1e-4)


@compiled
def cell_density(cdf: Floats, low: float, high: float, value: float) -> float:
    """The slope of a CDF that is linear between even steps from `low` to `high`, or else zero."""
    place = (value - low) / (high - low) * (len(cdf) - 1)
    if not 0 <= place < len(cdf) - 1:
        return 0.0
    cell = np.uint64(place)
    return (cdf[cell + np.uint64(1)] - cdf[cell]) * (len(cdf) - 1) / (high - low)


@compiled
def cumulative(cdf: Floats, low: float, high: float, value: float) -> float:
    """That CDF at `value`."""
    place = min(max((value - low) / (high - low), 0.0), 1.0) * (len(cdf) - 1)
    cell = min(int(place), len(cdf) - 2)
    return cdf[cell] + (place - cell) * (cdf[cell + 1] - cdf[cell])


@compiled
def quantile(cdf: Floats, low: float, high: float, level: float) -> float:
    """Its inverse. A fixed parameter has `low` equal to `high`."""
    if low == high:
        return low
    cells = len(cdf) - 1
    first = min(max(int(level * cells), 0), cells - 1)
    if not cdf[first] <= level < cdf[first + 1]:  # The guess is right for a uniform prior.
        first = 0
        last = cells
        while last - first > 1:
            middle = (first + last) >> 1
            first, last = (middle, last) if cdf[middle] <= level else (first, middle)
    within = (level - cdf[first]) / max(cdf[first + 1] - cdf[first], 1e-300)
    return low + (high - low) * (first + min(within, 1.0)) / cells
