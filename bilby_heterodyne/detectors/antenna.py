"""The antenna patterns of a detector that turns with the Earth and has arms of finite length.

Each frequency sees the Earth as it stood when the signal passed that frequency. Each arm's term
takes the transfer function of light's round trip along it (Rakhmanov et al. 2008, arXiv:0808.3805).
The Earth's orbit is left out.
"""

import math

import lal
import numpy as np
from bilby.gw.detector import Interferometer

from .._support.compiling import compiled, vectorized
from .._support.types import Complexes, Floats
from ..heterodyne.sums import TURN, phasor

#: A site as compiled code takes it, since a loop over an array's entries would not be vectorized.
Site = tuple[float, float, float, float, float, float, float, float, float, float]


def site_row(ifo: Interferometer) -> Floats:
    """(10,): both arms' directions, and their length and the vertex in light seconds."""
    site = ifo.geometry
    return np.r_[site.x, site.y, 1000 * site.length / lal.C_SI, site.vertex / lal.C_SI]


@compiled
def as_site(row: Floats) -> Site:
    """From the last entries of `row`, which are a `site_row`."""
    r = row[-10:]
    return r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9]


@compiled
def arm_transfer(cycles: float, cosine: float) -> complex:
    """For an arm of so many wavelengths, at this cosine from the wave's direction of travel."""
    # The offset keeps sin(x) / x defined for an arm of no length.
    out = abs(cycles * (1 - cosine)) / 2 + 1e-30
    back = abs(cycles * (1 + cosine)) / 2 + 1e-30
    outward = phasor(-out)
    backward = phasor(back)
    return outward * (backward.imag / (-2 * TURN * back)) + backward * (
        outward.imag / (2 * TURN * out)
    )


@compiled
def _arm_terms(
    x: float, y: float, z: float, hour: complex, dec: complex, cycles: float
) -> tuple[complex, complex]:
    outward = x * hour.real + y * hour.imag
    west = x * hour.imag - y * hour.real
    north = z * dec.real - outward * dec.imag
    transfer = arm_transfer(cycles, -(outward * dec.real + z * dec.imag))
    return transfer * (0.5 * (west * west - north * north)), transfer * (west * north)


@compiled
def antenna_patterns(
    site: Site, hour: complex, dec: complex, turn: complex, frequency: float, arm_frequency: float
) -> tuple[complex, complex]:
    """F+ and Fx at psi = 0, with the change in the delay since the merger's as a phase.

    hour, dec: exp(1j angle), of the source's longitude over the Earth at the merger, and of its
        declination. turn: the same of the angle through which the Earth has yet to turn.
    arm_frequency: `frequency`, or zero for arms of no length.
    """
    then = hour * turn
    cycles = arm_frequency * site[6]
    x_plus, x_cross = _arm_terms(site[0], site[1], site[2], then, dec, cycles)
    y_plus, y_cross = _arm_terms(site[3], site[4], site[5], then, dec, cycles)
    moved = hour - then
    doppler = phasor(frequency * dec.real * (site[7] * moved.real + site[8] * moved.imag))
    return (x_plus - y_plus) * doppler, (x_cross - y_cross) * doppler


@vectorized
def project_dynamically(
    sites: Floats,
    plus: Complexes,
    cross: Complexes,
    plus_factor: complex,
    cross_factor: complex,
    frequencies: Floats,
    angles: Floats,
    finite_arms: bool,
    longitude: float,
    declination: float,
    psi: float,
) -> tuple[Complexes, Floats]:
    """Each detector's strain, (detectors, nodes), and the merger's delay, which that lacks.

    sites: (detectors, 10), each a `site_row`.
    angles: (nodes,), the radians through which the Earth turns between there and the merger.
    """
    hour = phasor(-longitude / TURN)
    dec = phasor(-declination / TURN)
    twice = phasor(-psi / math.pi)
    length = 1.0 if finite_arms else 0.0
    strain = np.empty((len(sites), len(plus)), dtype=np.complex128)
    delays = np.empty(len(sites))
    for detector in range(len(sites)):
        site = as_site(sites[detector])
        towards = dec.real * (site[7] * hour.real + site[8] * hour.imag)
        delays[detector] = -(towards + site[9] * dec.imag)
        row = strain[detector]
        for n in range(len(row)):
            turn = phasor(angles[n] * (-1 / TURN))
            f = frequencies[n]
            even, odd = antenna_patterns(site, hour, dec, turn, f, f * length)
            p = plus_factor * plus[n]
            c = cross_factor * cross[n]
            row[n] = even * (p * twice.real - c * twice.imag) + odd * (
                p * twice.imag + c * twice.real
            )
    return strain, delays
