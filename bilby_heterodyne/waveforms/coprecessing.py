"""A waveform's harmonics, from its spherical modes in a frame that may precess.

A harmonic is the part of the strain with one m about that frame's axis. It is the sum over l of
each mode times its spin-weighted spherical harmonic, in the direction in which the frame sees the
observer. A rotation is kept as a spinor (a, b), which stands for the matrix [[a, -b*], [b, a*]].
"""

import math
from typing import TypeAlias

import numpy as np

from .._support.types import Complexes, Floats

#: Each mode's samples in time, by its (l, m).
SphericalModes: TypeAlias = dict[tuple[int, int], Complexes]
#: The highest degree l that is asked for, and the multiples of the phase that the harmonics have.
DEGREE = 5
ORDERS = np.arange(-DEGREE, DEGREE + 1)
#: The spinor of a frame that stays as LAL's is at the reference frequency.
UNTURNED = np.array([[1 + 0j], [0j]])


def spinor(alpha: Floats | float, cos_beta: Floats | float, gamma: Floats | float) -> Complexes:
    """(2, ...), of the rotation by these Euler angles about z, y and z."""
    a = np.sqrt(np.maximum(1 + cos_beta, 0) / 2) * np.exp(-0.5j * (alpha + gamma))
    b = np.sqrt(np.maximum(1 - cos_beta, 0) / 2) * np.exp(0.5j * (alpha - gamma))
    return np.array([a, b])


def relative_to(origin: Complexes, frame: Complexes) -> Complexes:
    """(2, times), the frame's spinor as it is seen from the (2,) `origin`."""
    a, b = origin
    return np.array([[a.conjugate(), b.conjugate()], [-b, a]]) @ frame


def _powers(values: Complexes) -> list[Complexes]:
    """The powers, from the zeroth to the highest that a spherical harmonic has."""
    powers = [np.ones_like(values)]
    for _ in range(DEGREE + 2):
        powers.append(powers[-1] * values)
    return powers


def _spherical_harmonic(ell: int, m: int, a: list[Complexes], b: list[Complexes]) -> Complexes:
    """A harmonic of spin weight -2, by Wigner's D(l, 2, m), from the `_powers` of a spinor."""
    total = np.zeros_like(a[0])
    for s in range(max(m - 2, 0), min(ell + m, ell - 2) + 1):
        factor = (-1) ** abs(m - s) * math.comb(ell + m, s) * math.comb(ell - m, 2 - m + s)
        total += factor * a[ell + m - s] * b[s] * (a[ell - 2 - s] * b[2 - m + s]).conj()
    ratio = math.comb(2 * ell, ell + m) / math.comb(2 * ell, ell + 2)
    return total * math.sqrt(ratio * (2 * ell + 1) / (4 * math.pi))


def polarization_factors(ell: int, m: int, frame: Complexes) -> Complexes:
    """(2, frequencies): what takes half of the mode (l, -m) to plus and cross.

    The mode (l, m) is taken to be its mirror image. `frame` is relative to the observer.
    """
    a, b = map(_powers, frame)
    own = _spherical_harmonic(ell, -m, a, b)
    mirrored = (-1) ** ell * _spherical_harmonic(ell, m, a, b).conj()
    return np.array([own + mirrored, 1j * (own - mirrored)])


def harmonics_in(frame: Complexes, modes: SphericalModes, inclination: float) -> Complexes:
    """(ORDERS, times): the part of h+ - 1j hx that goes as exp(1j order phase).

    `frame` is the modes' spinor, (2, times), or (2, 1) if it is fixed. The observer is where LAL
    has it at zero phase.
    """
    observer = spinor(math.pi / 2, math.cos(inclination), 0.0)
    a, b = map(_powers, relative_to(observer, frame))
    parts = np.zeros((len(ORDERS), len(modes[2, 2])), dtype=complex)
    for (ell, m), mode in modes.items():
        if ell <= DEGREE and mode.any():
            parts[DEGREE - m] += mode * _spherical_harmonic(ell, m, a, b)
    return parts
