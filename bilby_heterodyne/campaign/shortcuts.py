"""Quicker forms of two of Bilby's functions, which would be a quarter of an event's time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from bilby.core import sampler
from bilby.gw import conversion
from bilby.gw.cosmology import get_cosmology
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from .._support.types import Floats

#: They span the range in which Bilby solves, and a spline through them errs by under a millionth.
REDSHIFTS = np.geomspace(1e-8, 1e3, 200)

#: Bilby would start pip or conda for each event, to list the same packages again.
_packages = cache(sampler.env_package_list)


def _redshifts(distance: ArrayLike, cosmology: object = None) -> Floats:
    """By a spline through the distances in Mpc of known redshifts. Bilby solves for each."""
    knots = get_cosmology(cosmology).luminosity_distance(REDSHIFTS).value
    spline = make_interp_spline(np.log(knots), np.log(REDSHIFTS), k=5)
    return np.exp(spline(np.log(distance)))


@contextmanager
def shortcuts() -> Iterator[None]:
    """Put them in place of Bilby's own for a while."""
    own = conversion.luminosity_distance_to_redshift, sampler.env_package_list
    conversion.luminosity_distance_to_redshift = _redshifts
    sampler.env_package_list = _packages
    try:
        yield
    finally:
        conversion.luminosity_distance_to_redshift, sampler.env_package_list = own
