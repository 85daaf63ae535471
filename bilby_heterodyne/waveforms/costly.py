"""LAL's models that work out their precession angles anew in every call, however few the nodes.

That fixed cost grows with the length of the signal, and LAL would repeat it for each harmonic. So
these models are called once for all harmonics, on nodes that are dense enough to follow the beats
between them.
"""

import math

import lal
import numpy as np

from .._support.types import Floats, Stored

#: These smooth their asymmetry over 80 entries of the sequence. That is harmless on a dense one,
#: but an error of 1% on nodes.
ASYMMETRIC = ("IMRPhenomXO4a", "IMRPhenomXPNR")
#: With steps of this share of the frequency, that error is typically 2e-4.
ASYMMETRIC_STEP = 1e-3
#: With fewer analysed bins than this, the nodes would save too little of a call to be worth it.
BREAK_EVEN = 6000


def evolves_spins(arguments: Stored) -> bool:
    """Whether the model integrates the SpinTaylor equations."""
    name = arguments["waveform_approximant"]
    asked = "PhenomXP" in name and int(arguments.get("PhenomXPrecVersion") or 0) >= 300
    return asked or name == "IMRPhenomXPNR"


def has_costly_angles(arguments: Stored) -> bool:
    return evolves_spins(arguments) or arguments["waveform_approximant"] in ASYMMETRIC


def inspiral_length(mass_1: float, mass_2: float, frequency: float) -> float:
    """The leading-order time to merger, in units of the total mass. The masses are in kg.

    `frequency` is that of the dominant harmonic, in Hz.
    """
    total = mass_1 + mass_2
    speed_cubed = math.pi * total / lal.MSUN_SI * lal.MTSUN_SI * frequency
    return 5 / 256 * total**2 / (mass_1 * mass_2) * speed_cubed ** (-8 / 3)


def filled_in(nodes: Floats, bin_width: float) -> Floats:
    """A sequence that is dense enough for an asymmetric model, with the nodes among it."""
    widest = np.maximum(ASYMMETRIC_STEP * nodes[:-1], bin_width * (1 + 1e-6))
    places = np.r_[0, np.cumsum(np.ceil(np.diff(nodes) / widest))].astype(np.int64)
    return np.interp(np.arange(places[-1] + 1), places, nodes)
