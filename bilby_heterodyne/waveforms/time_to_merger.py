"""When a binary passes each frequency, to second post-Newtonian order.

The series is that of Poisson and Will (1995, arXiv:gr-qc/9502040), for a circular orbit.
"""

import math

import lal
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw.conversion import convert_to_lal_binary_black_hole_parameters

from .._support.compiling import vectorized
from .._support.types import Floats, Parameters
from .lal_parameters import COMPONENTS, direct_reader

#: Hz. The time to merger is infinite at zero frequency, where no model has a signal.
LOWEST_FREQUENCY = 1e-3
SECONDS_PER_KG = lal.MTSUN_SI / lal.MSUN_SI


def read_inspiral(generator: WaveformGenerator, parameters: Parameters) -> tuple[float, ...]:
    """Both masses in seconds, and both spins along the orbit's axis. A KeyError names a mass."""
    convert = generator.parameter_conversion
    # The spins along the axis are the same at any reference frequency.
    if read := direct_reader(frozenset(parameters), convert, False, 20.0):
        _, mass_1, mass_2, _, _, spin_1, _, _, spin_2, *_ = read(parameters)[0]
        return mass_1 * SECONDS_PER_KG, mass_2 * SECONDS_PER_KG, spin_1, spin_2
    p = convert(dict(parameters))[0]
    if not p.keys() >= COMPONENTS:
        p = convert_to_lal_binary_black_hole_parameters(p)[0]
    masses = (float(p[f"mass_{n}"]) * lal.MTSUN_SI for n in "12")
    spins = (float(p.get(f"a_{n}", 0.0)) * math.cos(p.get(f"tilt_{n}", 0.0)) for n in "12")
    return *masses, *spins


def quadrupole_roots(frequencies: Floats, order: int) -> Floats:
    """f^(-1/3) of the (2, 2) mode, when the harmonic of this order has these frequencies."""
    return 1 / np.cbrt(2 / order * np.maximum(frequencies, LOWEST_FREQUENCY))


@vectorized
def time_to_merger(
    roots: Floats, mass_1: float, mass_2: float, spin_1: float, spin_2: float
) -> Floats:
    """Seconds, at these `quadrupole_roots`. The other arguments are from `read_inspiral`."""
    total = mass_1 + mass_2
    eta = mass_1 * mass_2 / total**2
    spin_orbit = 113 * (mass_1**2 * spin_1 + mass_2**2 * spin_2) / total**2
    spin_orbit = (spin_orbit + 75 * eta * (spin_1 + spin_2)) / 12
    spin_spin = 79 / 8 * eta * spin_1 * spin_2
    second = 743 / 252 + 11 / 3 * eta
    third = 8 / 5 * (spin_orbit - 4 * math.pi)
    fourth = 3058673 / 508032 + 5429 / 504 * eta + 617 / 72 * eta**2 - 2 * spin_spin
    scale = (math.pi * total) ** (-1 / 3)
    seconds = np.empty(len(roots))
    for n in range(len(roots)):
        x = scale * roots[n]  # The inverse of the orbital speed.
        series = fourth + x * (third + x * (second + x * x))
        seconds[n] = 5 / 256 * total / eta * series * (x * x) * (x * x)
    return seconds
