"""All that the package knows of LAL's approximants by name, in one table.

Everything else is found by trial. An approximant that is not listed gets the defaults.
"""

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import lalsimulation

from .._support.types import Stored

#: The modes of the IMRPhenomX models, strongest first.
MODES = ((2, 2), (3, 3), (2, 1), (4, 4), (3, 2))
BOTH_SIGNS = (*MODES, *((ell, -m) for ell, m in MODES))


@dataclass(frozen=True)
class Traits:
    """How an approximant behaves on a sequence of frequencies.

    Frequencies are in units of the inverse total mass.
    modes: its (l, m), in the co-precessing frame, if it has several harmonics.
    phenom_x: whether it is of that family, which shares one convention for the phase.
    costly: whether a call takes milliseconds, however few the nodes.
    one_call: whether that cost lies in its precession angles, which each harmonic would repeat.
    evolves_spins: whether those come from integrating the SpinTaylor equations.
    separate_angles: whether LAL gives those angles and its co-precessing modes apart.
    asymmetric: whether it smooths its asymmetry over 80 entries of the sequence. That is harmless
        on a dense one, but an error of 1% on nodes.
    matches: whether a sequence can be made to give the angles of the full grid.
    swaps_spins: whether, at exactly equal masses, only a sequence swaps the aligned spins.
    tidal: whether LAL writes derived tides into its dictionary.
    mixed: whether its first body must be a black hole, which LAL checks on the full grid alone.
    highest_start: LAL's models end between 0.2 and 0.3, and refuse a band that starts above that,
        but only on the full grid. Tidal ones end sooner, and can crash on such a sequence.
    highest_end: beyond this, it writes past the end of its arrays.
    time_domain: whether it has no form in the frequency domain at all.
    coprecessing_modes: whether LAL gives its modes in time about the orbit's moving axis, with
        angles that have a sample at the reference frequency.
    """

    modes: tuple[tuple[int, int], ...] = ()
    phenom_x: bool = False
    costly: bool = False
    one_call: bool = False
    evolves_spins: bool = False
    separate_angles: bool = False
    asymmetric: bool = False
    matches: bool = True
    swaps_spins: bool = False
    tidal: bool = False
    mixed: bool = False
    highest_start: float = 0.15
    highest_end: float = float("inf")
    time_domain: bool = False
    coprecessing_modes: bool = False


#: The values of PhenomXPFinalSpinMod that take the spins at the reference frequency.
FIXED_SPINS = ("0", "1", "2", "3")
COSTLY_ANGLES: Stored = {"costly": True, "one_call": True}
ASYMMETRIC: Stored = {"modes": BOTH_SIGNS, "asymmetric": True, "swaps_spins": True} | COSTLY_ANGLES
#: Every row whose pattern fits the name applies, in this order.
TABLE: dict[str, Stored] = {
    "IMRPhenomX*": {"phenom_x": True},
    "IMRPhenomXHM*": {"modes": BOTH_SIGNS},
    "IMRPhenomXPHM*": {"modes": BOTH_SIGNS, "swaps_spins": True},
    "IMRPhenomXO4a": ASYMMETRIC,
    "IMRPhenomXPNR": ASYMMETRIC | {"evolves_spins": True},
    "IMRPhenomHM": {"modes": (*MODES, (4, 3)), "costly": True},
    "IMRPhenomTPHM": {"coprecessing_modes": True},
    "*Taylor*": {"tidal": True},
    "*Tidal*": {"tidal": True, "highest_start": 0.01},
    "*NSBH*": {"tidal": True, "highest_start": 0.01, "mixed": True},
    "IMRPhenomPv2_NRTidal": {"highest_end": 0.199},
    "IMRPhenomPv2_NRTidalv2": {"highest_end": 0.199},
}


def names_approximant(arguments: Stored) -> bool:
    """Whether these waveform arguments name one that the table lists, and LAL knows."""
    name = str(arguments.get("waveform_approximant"))
    return hasattr(lalsimulation, name) and any(fnmatchcase(name, each) for each in TABLE)


def traits_of(arguments: Stored) -> Traits:
    """The traits of the approximant that these waveform arguments name, as they set it up."""
    name = arguments["waveform_approximant"]
    approximant = lalsimulation.GetApproximantFromString(name)
    found = Traits(time_domain=not lalsimulation.SimInspiralImplementedFDApproximants(approximant))
    for pattern, row in TABLE.items():
        found = replace(found, **row) if fnmatchcase(name, pattern) else found
    # Version 300 stands for LAL's default. IMRPhenomX's default angles have a closed form.
    version = int(arguments.get("PhenomXPrecVersion") or 300)
    precessing = name.startswith("IMRPhenomXP") or found.asymmetric
    if precessing and version > 300:
        found = replace(found, evolves_spins=True, matches=bool(found.modes), **COSTLY_ANGLES)
        # By default the final spin, and with it every mode, depends on the evolution.
        final_spin = str(arguments.get("PhenomXPFinalSpinMod"))
        return replace(found, separate_angles=name == "IMRPhenomXPHM" and final_spin in FIXED_SPINS)
    return replace(found, coprecessing_modes=found.coprecessing_modes and version == 300)
