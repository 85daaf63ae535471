"""From the unit cube to coordinates in which the prior is a unit normal, where proposals live."""

import numpy as np
from scipy.special import ndtri

from .._support.types import Booleans, Floats

#: A periodic side is cut at the emptiest of this many places.
SEAMS = 24


def seam_offsets(cube: Floats, periodic: Booleans, weights: Floats | None = None) -> Floats:
    """(size,): where to cut each periodic side, so that the cut falls where few points are."""
    offset = np.zeros(len(periodic))
    for index in np.flatnonzero(periodic):
        counts = np.histogram(cube[:, index], SEAMS, (0, 1), weights=weights)[0]
        offset[index] = (np.argmin(counts + np.roll(counts, 1) + np.roll(counts, -1)) + 0.5) / SEAMS
    return offset


def to_normal(cube: Floats, offset: Floats | float) -> Floats:
    return ndtri(((cube - offset) % 1).clip(1e-15, 1 - 1e-15))
