"""The paper's dynamic frequency spacing, and its envelope for polynomials of order J."""

import numpy as np

from .._support.types import Complexes, Floats, Integers


def band_of(frequencies: Floats) -> slice:
    """Where these neighbouring bins lie on the full grid, which starts at zero frequency."""
    first, second = frequencies[:2]
    start = round(first / (second - first))
    return slice(start, start + len(frequencies))


def pilot_bins(bins: int, first_bin: float, count: int) -> Integers:
    """Choose at most `count` of `bins` bins, evenly spaced in log frequency, both ends among them.

    `first_bin` is the lowest frequency in units of the bin width.
    """
    start = max(first_bin, 1.0)
    return np.unique(np.rint(np.geomspace(start, start + bins - 1, count) - start).astype(np.int64))


def linear_spacing(bins: Integers, slow_terms: Complexes, tolerance: Floats) -> Integers:
    """Bins between which a straight line follows every slow term within the tolerance.

    slow_terms: (curves, len(bins)). tolerance: (len(bins),), absolute.
    """

    def straight(low: int, high: int) -> bool:
        inside = slice(low + 1, high)
        along = (bins[inside] - bins[low]) / (bins[high] - bins[low])
        line = np.outer(slow_terms[:, low], 1 - along) + np.outer(slow_terms[:, high], along)
        return bool(np.all(abs(slow_terms[:, inside] - line) <= tolerance[inside]))

    chosen = [0]
    last = len(bins) - 1
    while (low := chosen[-1]) < last:
        high = low + 1
        while high < last:
            wider = min(high + 1 + (high - low) // 16, last)
            if not straight(low, wider):
                break
            high = wider
        chosen.append(high)
    return bins[chosen]


def envelope(linear: Integers, order: int) -> Integers:
    """Band edges: each band is `order` times the finest linear spacing that it overlaps."""
    spacing = np.diff(linear)
    # The last interval ends with the data, not with the tolerance.
    spacing[-1] = spacing[-2:].max()
    edges = [int(linear[0])]
    while (low := edges[-1]) < linear[-1]:
        index = int(np.searchsorted(linear, low, side="right")) - 1
        width = order * spacing[index]
        while index + 1 < len(spacing) and linear[index + 1] < low + width:
            index += 1
            width = min(width, order * spacing[index])
        edges.append(min(low + width, linear[-1]))
    return np.array(edges, dtype=np.int64)


def roundest(low: Integers, high: Integers) -> Integers:
    """In each range, both ends included, the number that has the most factors of 2."""
    unit = 1 << np.maximum(np.frexp((low - 1).clip(0) ^ high)[1].astype(np.int64) - 1, 0)
    return high // unit * unit


def snapped(bins: Integers, origin: int) -> Integers:
    """Ascending bins, each moved by under a third of its gaps to the roundest number in reach.

    `origin` is the number of bin 0 among all bins from zero frequency. The ends move only inwards.
    The last one always does if it can, since LAL leaves modes out of a band's very last bin.
    """
    reach = np.diff(bins) // 3
    above = np.r_[reach, -np.sign(reach[-1])]
    return roundest(origin + bins - np.r_[0, reach], origin + bins + above) - origin


def split_bands(edges: Integers, chosen: np.ndarray | slice = slice(None)) -> Integers:
    """The `edges` with the chosen bands cut in two."""
    return np.union1d(edges, ((edges[:-1] + edges[1:]) // 2)[chosen])
