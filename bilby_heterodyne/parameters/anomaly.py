"""How far an eccentric binary's anomaly advances between the model's start and the merger.

The anomaly is the place on the orbit, counted from the periastron. A model takes it at its start,
but the data measure it late in the inspiral. The advance in between is hundreds of radians, and it
changes by tens of them across a posterior. So the sampler works with the anomaly plus its advance.
"""

import math
from collections.abc import Mapping

import lal

from .._support.types import Floats

#: The advance goes about as this power of 1 - e^2, by the equations of Peters (1964).
ECCENTRIC_POWER = 3.2


def anomaly_advance(binary: Mapping[str, Floats], start: float) -> Floats:
    """The advance in radians, to 1.5 post-Newtonian order, from the frequency `start` in Hz.

    `binary` has the chirp_mass, the mass_ratio and the eccentricity, and any chi_1 and chi_2.
    """
    share_1 = 1 / (1 + binary["mass_ratio"])
    share_2 = 1 - share_1
    eta = share_1 * share_2
    spin_1, spin_2 = binary.get("chi_1", 0.0), binary.get("chi_2", 0.0)
    speed = (math.pi * start * lal.MTSUN_SI * binary["chirp_mass"] / eta**0.6) ** (1 / 3)
    spin_orbit = 113 * (share_1**2 * spin_1 + share_2**2 * spin_2) + 75 * eta * (spin_1 + spin_2)
    # The orbital phase's own terms, less those of the periastron's precession.
    second = 743 / 336 + 11 / 4 * eta - 3
    third = spin_orbit / 12 - 4 * math.pi
    third += (4 * share_1**2 + 3 * eta) * spin_1 + (4 * share_2**2 + 3 * eta) * spin_2
    circular = (1 + 5 / 3 * second * speed**2 + 5 / 2 * third * speed**3) / (32 * eta * speed**5)
    return circular * (1 - binary["eccentricity"] ** 2) ** ECCENTRIC_POWER
