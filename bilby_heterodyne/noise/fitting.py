"""Starting the spline-and-lines model from a periodogram: its knots, its lines and its priors."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import gammainccinv

from .._support.types import Floats
from .spline_lines import SplineLines

#: Knots lie this far apart in ln f, or this many bins if that is wider.
KNOT_SPACING = 0.15
KNOT_BINS = 24
MOST_LINES = 80
#: The expected number of lines that pure noise gives at each of the widths searched, in bins.
FALSE_LINES = 0.1
LINE_WIDTHS = (1, 3, 7, 15)
#: Half the width of the prior on each spline coefficient, about its first fit.
SPLINE_RANGE = 4.0


def _knots(frequencies: Floats) -> Floats:
    logs = np.log(frequencies)
    chosen = [0]
    while True:
        wanted = int(np.searchsorted(logs, logs[chosen[-1]] + KNOT_SPACING))
        if (index := max(wanted, chosen[-1] + KNOT_BINS)) >= len(logs) - KNOT_BINS:
            return np.pad(logs[[*chosen, -1]], 3, mode="edge")
        chosen.append(index)


def _first_spline(
    frequencies: Floats, periodogram: Floats, weight: float
) -> tuple[SplineLines, Floats]:
    """A fit to the running median, which lines do not move."""
    typical = median_filter(periodogram, 2 * KNOT_BINS + 1, mode="mirror") / (weight * np.log(2))
    unit = float(np.median(typical))
    model = SplineLines(frequencies, unit, _knots(frequencies), np.zeros(0), np.zeros(0))
    basis = model.basis
    values = np.linalg.lstsq((basis.T @ basis).toarray(), basis.T @ np.log(typical / unit))[0]
    return replace(model, low=values - SPLINE_RANGE, high=values + SPLINE_RANGE), values


def _strongest_excess(ratio: Floats) -> tuple[int, int] | None:
    """The bin and width of the power that the model explains worst, unless noise could make it."""
    best = 1.0
    found = None
    for width in LINE_WIDTHS:
        mean = uniform_filter1d(ratio, width, mode="constant")
        excess = mean * width / gammainccinv(width, FALSE_LINES / len(ratio))
        if excess.max() > best:
            best = excess.max()
            found = (int(excess.argmax()), width)
    return found


def fit_noise(
    name: str, frequencies: Floats, periodogram: Floats, weight: float, rng: np.random.Generator
) -> tuple[SplineLines, Floats]:
    """A model for one detector's periodogram, and a typical vector of its parameters."""
    if len(frequencies) < 4 * KNOT_BINS or not np.all(median_filter(periodogram, KNOT_BINS) > 0):
        raise ValueError(
            f"{name}: the noise model needs noise in at least {4 * KNOT_BINS} frequency bins"
        )
    model, values = _first_spline(frequencies, periodogram, weight)
    resolution = np.diff(frequencies).min()
    for count in range(MOST_LINES):
        found = _strongest_excess(periodogram / (weight * model.psd(values)))
        if found is None:
            break
        peak, bins = found
        near = slice(max(peak - bins // 2, 0), peak + bins // 2 + 1)
        height = np.log(periodogram[near].mean() / (weight * model.unit))
        centre = frequencies[peak]
        width = resolution * bins / 4
        floor = np.log(model.smooth(values)[peak])
        slack = resolution * (1 + bins / 2)
        low = [min(floor, height) - 2, centre - slack, np.log(resolution / 8)]
        high = [height + 5, centre + slack, np.log(8 * width + 2 * resolution)]
        model = replace(model, low=np.r_[model.low, low], high=np.r_[model.high, high])
        values = np.r_[values, height, centre, np.log(width)]
        # Let the lines so far take their shapes, so that their wings are not found as lines.
        if count % 4 == 3 or periodogram[peak] > 100 * model.unit * np.exp(floor):
            values = model.update(values, periodogram, weight, 12, rng)
    return model, model.update(values, periodogram, weight, 150, rng)
