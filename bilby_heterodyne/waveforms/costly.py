"""LAL's models that work out their precession angles anew in every call, however few the nodes.

That fixed cost grows with the length of the signal, and LAL would repeat it for each harmonic. So
these models are called once for all harmonics, on nodes that are dense enough to follow the beats
between them. The exception is a model whose angles LAL gives apart, which `twisting` serves.
"""

import math

import lal
import numpy as np

from .._support.types import Floats, Parameters, Stored
from .harmonics import mode_groups
from .traits import Traits, traits_of

#: With steps of this share of the frequency, an asymmetric model's error is typically 2e-4.
ASYMMETRIC_STEP = 1e-3
#: Their waveforms end by this frequency, in units of the inverse total mass.
CUT_OFF = 0.33
#: A binary is heavy if its spins' evolution starts above this frequency, in the same units.
HEAVY = 0.005
#: Below this, in the same units, one step of the evolution spans far less than half a hertz.
SHORT_STEPS = 0.01
#: With fewer analysed bins than this, the nodes would save too little of a call to be worth it.
#: The second is for the SpinTaylor angles of IMRPhenomXPHM, which need no dense sequence.
BREAK_EVEN = 6000
SPIN_TAYLOR_BREAK_EVEN = 1000
#: LAL evolves the spins in steps of time, at the nodes as on the full grid. Over this many total
#: masses for each analysed bin, that is so much of a call that the nodes save less than a quarter.
LONGEST_EVOLUTION = 35.0
ASYMMETRIC_LONGEST_EVOLUTION = 70.0


def break_even(traits: Traits) -> int:
    if traits.separate_angles:  # Only the nodes give the sampler every phase from one evolution.
        return 0
    return SPIN_TAYLOR_BREAK_EVEN if traits.evolves_spins and not traits.asymmetric else BREAK_EVEN


def cut_off(total_mass: float) -> float:
    """In Hz, for a mass in kg."""
    return CUT_OFF * lal.MSUN_SI / (lal.MTSUN_SI * total_mass)


def is_heavy(total_mass: float, start: float) -> bool:
    """Whether the evolution from `start` Hz is so short that LAL's settings change its outcome.

    The angles at the merger then depend on the start, and on the width of a bin. The mass is in kg.
    """
    return bool(start * total_mass / lal.MSUN_SI * lal.MTSUN_SI > HEAVY)


def may_fail(total_mass: float, start: float) -> bool:
    """Whether the evolution from `start` Hz can fail, for a mass in kg.

    It does if none of its steps lies within half a hertz below the start, which is a matter of
    chance. LAL's waveform then takes other angles.
    """
    return bool(start * total_mass / lal.MSUN_SI * lal.MTSUN_SI > SHORT_STEPS)


def started_near(arguments: Stored, frequency: float) -> Stored:
    """With a minimum frequency just below this one, which spares LAL most of its spin evolution.

    It is raised by whole hertz, so that the steps of `matching_start` stay where they were.
    """
    if traits_of(arguments).asymmetric:  # These must start below the reference frequency.
        return arguments
    lowest = float(arguments["minimum_frequency"])
    return arguments | {
        "minimum_frequency": lowest + max(math.floor(frequency - lowest) - 1, 0),
        "reference_frequency": arguments["reference_frequency"] or lowest,
    }


def chirp_times(arguments: Stored, binary: Parameters, frequency: float) -> dict[int, float]:
    """By each harmonic's |m|, the seconds from `frequency` to the merger, at leading order.

    The quadrupole is always among them. `binary` has mass_1 and mass_2, in solar masses.
    """
    mass_1 = binary["mass_1"] * lal.MTSUN_SI
    mass_2 = binary["mass_2"] * lal.MTSUN_SI
    chirp_mass = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2
    orders = {2} | {abs(modes[0][1]) for modes in mode_groups(arguments).values()}
    return {
        m: 5 / 256 * chirp_mass ** (-5 / 3) * (2 * math.pi * frequency / m) ** (-8 / 3)
        for m in orders
    }


def evolution_dominates(arguments: Stored, binary: Parameters, bins: int) -> bool:
    """Whether evolving this binary's spins is nearly all of a call, even on `bins` frequencies."""
    # With one harmonic the evolution starts later, and the nodes are few.
    traits = traits_of(arguments)
    if not (traits.evolves_spins and mode_groups(arguments)):
        return False
    start = max(float(arguments["minimum_frequency"]), 1e-9)
    seconds = max(chirp_times(arguments, binary, start).values())
    longest = bins * (ASYMMETRIC_LONGEST_EVOLUTION if traits.asymmetric else LONGEST_EVOLUTION)
    return bool(seconds > longest * (binary["mass_1"] + binary["mass_2"]) * lal.MTSUN_SI)


def matching_start(arguments: Stored, bin_width: float) -> float:
    """The first frequency of a sequence for which IMRPhenomXPHM has the full grid's angles.

    LAL integrates one angle in fixed steps, from half a hertz below a sequence but from three bins
    below a full grid. Where the orbit's axis passes close to the total angular momentum, the result
    depends on where those steps fall, and the waveform can change altogether.
    """
    return float(arguments["minimum_frequency"]) + 0.5 - 3 * bin_width


def filled_in(nodes: Floats, bin_width: float) -> Floats:
    """A sequence that is dense enough for an asymmetric model, with the nodes among it."""
    widest = np.maximum(ASYMMETRIC_STEP * nodes[:-1], bin_width * (1 + 1e-6))
    places = np.r_[0, np.cumsum(np.ceil(np.diff(nodes) / widest))].astype(np.int64)
    return np.interp(np.arange(places[-1] + 1), places, nodes)
