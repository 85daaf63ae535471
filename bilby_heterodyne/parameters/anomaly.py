"""An eccentric binary's anomaly at the merger, in which its posterior is simple.

The anomaly is the place on the orbit, counted from the periastron. A model takes it at its start,
but the data measure it late in the inspiral. The advance in between is hundreds of radians, and it
changes by tens of them across a posterior. So the sampler works with the anomaly plus its advance.

It is the mean anomaly that advances evenly. The eccentric models of gwsignal take the true one,
which is the angle itself, although Bilby calls it `mean_per_ano`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import lal
import numpy as np

from .._support.types import Floats

#: Bilby's name for it, and those of what its advance depends on. The spins may be missing.
ANOMALY = "mean_per_ano"
ORBIT = ("chirp_mass", "mass_ratio", "eccentricity", "chi_1", "chi_2")
#: The advance goes about as this power of 1 - e^2, by the equations of Peters (1964).
ECCENTRIC_POWER = 3.2


def anomaly_advance(binary: Mapping[str, Floats], start: float) -> Floats:
    """The advance in radians, to 1.5 post-Newtonian order, from the frequency `start` in Hz.

    `binary` has the parameters of the `ORBIT`.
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


def _mean_anomaly(true: Floats, eccentricity: Floats) -> tuple[Floats, Floats]:
    """The mean anomaly to first order in the eccentricity, and its slope against the true one.

    The same function with the opposite eccentricity is its exact inverse.
    """
    factor = 1 + eccentricity * np.exp(1j * true)
    return true - 2 * np.angle(factor), (1 - eccentricity**2) / abs(factor) ** 2


@dataclass(frozen=True)
class Anomaly:
    """What a model means by its anomaly. `binary` has the `ORBIT`, and angles are in radians.

    start: the frequency in Hz at which it is given. is_true: whether it is the true anomaly.
    """

    start: float
    is_true: bool

    def late(self, early: Floats, binary: Mapping[str, Floats]) -> Floats:
        """The mean anomaly at the merger, from the model's own."""
        mean, _ = _mean_anomaly(early, self.is_true * binary["eccentricity"])
        return mean + anomaly_advance(binary, self.start)

    def early(self, late: Floats, binary: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """The inverse of `late`, and its slope."""
        mean = late - anomaly_advance(binary, self.start)
        return _mean_anomaly(mean, -binary["eccentricity"] * self.is_true)
