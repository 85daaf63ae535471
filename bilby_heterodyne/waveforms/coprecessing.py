"""A precessing waveform's harmonics, from its spherical modes in an inertial frame.

A harmonic is the part of the strain with one m about the orbit's axis, which moves. That axis is
found from the modes themselves, as the one about which the quadrupole has the largest m squared.
For a model that twists up the waveform of a binary with aligned spins, it is the model's own axis.
"""

import math
from functools import cache
from typing import TypeAlias

import lal
import numpy as np

from .._support.types import Complexes, Floats

#: Each mode's samples in time, by its (l, m).
SphericalModes: TypeAlias = dict[tuple[int, int], Complexes]
#: The highest degree l that is asked for, and the multiples of the phase that the harmonics have.
DEGREE = 5
ORDERS = np.arange(-DEGREE, DEGREE + 1)


@cache
def _generators(ell: int) -> Complexes:
    """(3, 2l + 1, 2l + 1), the angular momentum's matrices, with m ascending."""
    m = np.arange(-ell, ell)
    raising = np.diag(np.sqrt(ell * (ell + 1) - m * (m + 1)), -1)
    along = np.diag(np.arange(-ell, ell + 1))
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, along])


@cache
def _tilt_basis(ell: int) -> Complexes:
    """In this, a turn about y is diagonal."""
    return np.linalg.eigh(_generators(ell)[1]).eigenvectors


def _multiplet(modes: SphericalModes, ell: int) -> Complexes:
    """(2l + 1, times), with zeros for the modes that the model lacks."""
    absent = np.zeros_like(modes[2, 2])
    return np.array([modes.get((ell, m), absent) for m in range(-ell, ell + 1)])


def orbital_axis(modes: SphericalModes) -> Floats:
    """(3, times) unit vectors."""
    quadrupole = _multiplet(modes, 2)
    quadrupole = quadrupole / (np.linalg.norm(quadrupole, axis=0) + 1e-100)
    turned = _generators(2) @ quadrupole
    tensor = np.einsum("amt,bmt->abt", turned.conj(), turned).real
    # Its eigenvalues are then near 3, 0 and 0, so that a power of it projects on to the axis.
    tensor -= np.eye(3)[..., np.newaxis]
    for _ in range(2):
        tensor = np.einsum("abt,bct->act", tensor, tensor)
    longest = np.einsum("aat->at", tensor).argmax(axis=0)
    axis = tensor[:, longest, np.arange(len(longest))]
    axis /= np.linalg.norm(axis, axis=0)
    axis[:, 1:] *= np.cumprod(np.copysign(1, np.sum(axis[:, 1:] * axis[:, :-1], axis=0)))
    # About the axis, and not its opposite, the phase of a mode with positive m falls.
    rise = np.vdot(np.einsum("at,amt->mt", axis, turned)[:, :-1], quadrupole[:, 1:]).imag
    return -math.copysign(1, rise) * axis


def _powers(turn: Complexes) -> Complexes:
    """(ORDERS, times), of numbers of unit modulus."""
    positive = np.cumprod([turn] * DEGREE, axis=0)
    return np.concatenate([positive[::-1].conj(), [np.ones_like(turn)], positive])


def _about_axis(multiplet: Complexes, azimuths: Complexes, tilts: Complexes) -> Complexes:
    """The modes in the frame of an axis, given the `_powers` of its azimuth and its tilt."""
    ell = len(multiplet) // 2
    rows = slice(DEGREE - ell, DEGREE + ell + 1)
    basis = _tilt_basis(ell)
    return basis @ (tilts[rows] * (basis.conj().T @ (azimuths[rows] * multiplet)))


def harmonics_about(axis: Floats, modes: SphericalModes, inclination: float) -> Complexes:
    """(ORDERS, times): the part of h+ - 1j hx that goes as exp(1j order phase).

    `axis` is (3, times), or (3, 1) if it is fixed. The observer is where LAL has it at zero phase.
    """
    x, y, z = axis
    azimuths = _powers(np.exp(1j * np.arctan2(y, x)))
    tilts = _powers(z + 1j * np.hypot(x, y))
    parts = np.zeros((len(ORDERS), len(modes[2, 2])), dtype=complex)
    for ell in {ell for ell, _ in modes if ell <= DEGREE}:
        view = [
            [lal.SpinWeightedSphericalHarmonic(inclination, math.pi / 2, -2, ell, m).conjugate()]
            for m in range(-ell, ell + 1)
        ]
        seen = _about_axis(np.array(view), azimuths, tilts).conj()
        own = _about_axis(_multiplet(modes, ell), azimuths, tilts)
        parts[DEGREE - ell : DEGREE + ell + 1] += (seen * own)[::-1]
    return parts
