"""Discrete Legendre polynomials on the bins 0..N: equations (5) and (6) of Cornish (2021)."""

import numpy as np
from numpy.typing import ArrayLike

from .._support.types import Floats


def recursion_coefficients(last_bin: ArrayLike, order: int) -> tuple[Floats, Floats]:
    """`a` and `b` of ``P[n+1](k) = a[n] (N - 2k) P[n](k) - b[n] P[n-1](k)``, each (..., order).

    N + 1 bins carry no polynomial above order N, so both are zero from there on.
    """
    last = np.asarray(last_bin, dtype=float)[..., np.newaxis]
    n = np.arange(order)
    scale = np.where(n < last, 1 / ((n + 1) * np.maximum(last - n, 1)), 0.0)
    return (2 * n + 1) * scale, n * (last + n + 1) * scale


def discrete_legendre(bins: ArrayLike, last_bin: ArrayLike, order: int) -> Floats:
    """P_0..P_order at `bins`, on a new last axis. `bins` need not be whole, nor inside 0..N."""
    rising, falling = recursion_coefficients(last_bin, order)
    centred = np.asarray(last_bin) - 2.0 * np.asarray(bins)
    values = [np.zeros_like(centred), np.ones_like(centred)]
    for n in range(order):
        values.append(rising[..., n] * centred * values[-1] - falling[..., n] * values[-2])
    return np.stack(values[1:], axis=-1)
