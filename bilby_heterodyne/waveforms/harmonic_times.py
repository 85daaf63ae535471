"""Each harmonic on the full grid, and the time at which it passes each frequency.

The time is the series of Poisson and Will (1995, arXiv:gr-qc/9502040), for a circular orbit.
"""

import math
import re
from collections.abc import Hashable
from functools import lru_cache

import lal
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw.conversion import convert_to_lal_binary_black_hole_parameters

from .._support.compiling import vectorized
from .._support.types import Floats, Modes, Parameters
from .generators import NO_MULTIBANDING
from .lal_parameters import COMPONENTS, direct_reader
from .model import private_arguments
from .source_model import is_plain_generator, own_harmonics

#: Hz. The time to merger is infinite at zero frequency, where no model has a signal.
LOWEST_FREQUENCY = 1e-3
SECONDS_PER_KG = lal.MTSUN_SI / lal.MSUN_SI

QUADRUPOLE = 2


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


def harmonic_orders(generator: WaveformGenerator) -> tuple[int, ...]:
    """Each harmonic's m, which is the last digit of its label. A whole model counts as m = 2."""
    labels = own_harmonics(generator) if is_plain_generator(generator) else {}
    digits = (re.findall("[1-9]", label) or [QUADRUPOLE] for label in labels)
    return tuple(int(each[-1]) for each in digits) or (QUADRUPOLE,)


def _weak_harmonics(generator: WaveformGenerator, values: tuple, settings: str) -> list[Modes]:
    """All but the first. `settings` serves only to tell one entry of the cache from another."""
    source = dict(zip(sorted(generator.source_parameter_keys), values, strict=True))
    # Only the change in a weak harmonic's response counts, so LAL may interpolate it.
    given = generator.waveform_arguments
    arguments = source | {key: value for key, value in given.items() if key not in NO_MULTIBANDING}
    _, *models = own_harmonics(generator).values()
    return [
        model(generator.frequency_array, **private_arguments(arguments)) or {} for model in models
    ]


#: Bilby asks for one detector's strain after another.
_latest_weak_harmonics = lru_cache(1)(_weak_harmonics)


def weak_harmonics(generator: WaveformGenerator, parameters: Parameters) -> list[Modes]:
    """The polarizations of each harmonic after the first. The model must have several."""
    converted = generator.parameter_conversion(dict(parameters))[0]
    values = tuple(converted[key] for key in sorted(generator.source_parameter_keys))
    grid = generator.duration, generator.sampling_frequency
    settings = repr((generator.waveform_arguments, generator.frequency_domain_source_model, grid))
    # A conversion may hand its model arrays, which cannot be looked up.
    hashable = all(isinstance(value, Hashable) for value in values)
    return (_latest_weak_harmonics if hashable else _weak_harmonics)(generator, values, settings)
