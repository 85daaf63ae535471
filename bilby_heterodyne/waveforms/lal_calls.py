"""Calls of LAL on sequences of frequencies, made so that they give the full grid's waveform.

Some models work out their precession angles anew in every call, however few the nodes. That fixed
cost grows with the length of the signal, and LAL would repeat it for each harmonic. So these models
are called once for all harmonics, on nodes that are dense enough to follow the beats between them.
The exception is a model whose angles LAL gives apart, which `spin_taylor` serves.
"""

import math
from collections.abc import Callable, Sequence

import lal
import lalsimulation
import numpy as np
from bilby.gw import source as bilby_source

from .._support.types import Complexes, Floats, Parameters, Stored
from .lal_parameters import Binary
from .model import ModeGroups, mode_groups, private_arguments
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

ORDERS = ("pn_spin_order", "pn_tidal_order", "pn_phase_order")
#: The asymmetric models leave a sequence of just this length unsmoothed.
UNSMOOTHED_LENGTH = 81
#: LAL is called at one distance, in Mpc, so that a change of distance needs no new waveform.
DISTANCE = 100.0

Call = Callable[[Binary], dict[str, Complexes]]


def break_even(traits: Traits) -> int:
    if traits.separate_angles:  # Only the nodes give the sampler every phase from one evolution.
        return 0
    return SPIN_TAYLOR_BREAK_EVEN if traits.evolves_spins and not traits.asymmetric else BREAK_EVEN


def cut_off(total_mass: float) -> float:
    """The model's highest frequency in Hz, for a mass in kg."""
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
    """The arguments with a minimum frequency just below this one, which spares LAL work.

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


def lal_dictionary(arguments: Stored) -> lal.Dict:
    """A new one, as Bilby makes it of these waveform arguments."""
    # LAL looks each entry up several times a call, so those at its own default of -1 are left out.
    options = private_arguments(arguments) | {key: None for key in ORDERS if arguments[key] == -1}
    # Bilby leaves the tides of its last call in the user's dictionary.
    tides = 0.0 if "lal_waveform_dictionary" in options else None
    return bilby_source.set_waveform_dictionary(options, tides, tides)


def sequence_call(
    arguments: Stored,
    frequencies: Floats,
    length: int | None = None,
    face_on: bool = False,
    first: float | None = None,
) -> Call:
    """Make the function that calls LAL at these frequencies.

    With `length`, the sequence is filled up to exactly that many frequencies.
    With `face_on`, plus stands for cross too, which is -1j times it.
    `first` opens the sequence in place of the minimum frequency, even if it is above the next.
    """
    # Several models take their taper, time origin or spin evolution from the ends of the sequence.
    lowest = float(arguments["minimum_frequency"])
    highest = float(arguments["maximum_frequency"])
    before = [lowest] if lowest < frequencies[0] else []
    before = before if first is None else [first]
    after = [highest] if highest > frequencies[-1] else []
    values = np.r_[before, frequencies, after]
    inside: slice | np.ndarray = slice(len(before), len(before) + len(frequencies))
    if length:
        values = np.union1d(values, np.linspace(values[0], values[1], length - len(values) + 2))
        inside = np.searchsorted(values, frequencies)
    sequence = lal.CreateREAL8Vector(len(values))
    sequence.data = values

    template = lal_dictionary(arguments)
    approximant = lalsimulation.GetApproximantFromString(arguments["waveform_approximant"])
    reference_frequency = float(arguments["reference_frequency"])
    distance = DISTANCE * 1e6 * lal.PC_SI
    generate = lalsimulation.SimInspiralChooseFDWaveformSequence
    duplicate = lal.DictDuplicate

    tidal = traits_of(arguments).tidal

    def call(binary: Binary) -> dict[str, Complexes]:
        phase, mass_1, mass_2, x1, y1, z1, x2, y2, z2, iota, tide_1, tide_2 = binary
        # LAL writes derived values into the dictionary, which would leak into the next call.
        # An aligned quadrupole with no tides has none.
        dictionary = (
            template if face_on and not (tide_1 or tide_2 or tidal) else duplicate(template)
        )
        if tide_1 or tide_2:
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(dictionary, tide_1)
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(dictionary, tide_2)
        plus, cross = generate(
            phase,
            mass_1,
            mass_2,
            x1,
            y1,
            z1,
            x2,
            y2,
            z2,
            reference_frequency,
            distance,
            iota,
            dictionary,
            approximant,
            sequence,
        )
        strain = plus.data.data[inside]
        return {"plus": strain, "cross": strain if face_on else cross.data.data[inside]}

    return call


def harmonic_calls(arguments: Stored, groups: ModeGroups, frequencies: Sequence[Floats]) -> Call:
    """One call of LAL for each harmonic, at its own nodes."""
    calls = []
    if groups and not arguments["reference_frequency"]:
        # To LAL, zero means the first frequency, which would differ from harmonic to harmonic.
        arguments = arguments | {"reference_frequency": arguments["minimum_frequency"]}
    for modes, nodes in zip(list(groups.values()) or [[]], frequencies, strict=True):
        own = arguments | ({"mode_array": modes} if modes else {})
        orders = {abs(m) for _, m in modes or [(2, 2)]}
        # Evolved spins start where the harmonic does, which must be early enough.
        if orders == {1} and traits_of(arguments).evolves_spins:
            own["minimum_frequency"] = 0.45 * arguments["minimum_frequency"]
        smoothed = 2 in orders and traits_of(arguments).asymmetric
        if smoothed and len(nodes) < 8 * UNSMOOTHED_LENGTH:
            chunks = np.array_split(nodes, math.ceil(len(nodes) / (UNSMOOTHED_LENGTH - 2)))
            calls += [sequence_call(own, chunk, UNSMOOTHED_LENGTH) for chunk in chunks]
        else:
            calls.append(sequence_call(own, nodes))
    if len(calls) == 1:
        return calls[0]

    def call(binary: Binary) -> dict[str, Complexes]:
        parts = [each(binary) for each in calls]
        return {mode: np.concatenate([part[mode] for part in parts]) for mode in parts[0]}

    return call


def whole_call(arguments: Stored, nodes: Floats, bin_width: float) -> Call:
    """One call of a costly model for all its harmonics."""
    if not traits_of(arguments).asymmetric:
        early, late = (
            sequence_call(each, nodes, first=matching_start(each, bin_width))
            for each in (arguments, started_near(arguments, nodes[0]))
        )
        # The (4, 4) mode needs the spins from half of its own frequency.
        start = nodes[0] / 2
        return lambda binary: (early if is_heavy(binary[1] + binary[2], start) else late)(binary)
    ends = [float(arguments[f"{end}_frequency"]) for end in ("minimum", "maximum")]
    sequence = filled_in(np.union1d(nodes, ends), bin_width)
    places = np.searchsorted(sequence, nodes)

    def call(binary: Binary) -> dict[str, Complexes]:
        # LAL tabulates the angles up to the end of the sequence, even where the waveform is zero.
        end = cut_off(binary[1] + binary[2])
        kept = sequence[: max(int(np.searchsorted(sequence, end)) + 1, 2)]
        modes = sequence_call(arguments | {"maximum_frequency": kept[-1]}, kept)(binary)
        beyond = 0, len(sequence) - len(kept)
        return {mode: np.pad(strain, beyond)[places] for mode, strain in modes.items()}

    return call
