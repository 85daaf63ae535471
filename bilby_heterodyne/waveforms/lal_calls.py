"""Calls of LAL on sequences of frequencies, made so that they give the full grid's waveform."""

import math
from collections.abc import Callable, Sequence

import lal
import lalsimulation
import numpy as np
from bilby.gw import source as bilby_source

from .._support.types import Complexes, Floats, Stored
from .costly import cut_off, filled_in, is_heavy, matching_start, started_near
from .harmonics import ModeGroups
from .lal_parameters import Binary
from .model import private_arguments
from .traits import traits_of

ORDERS = ("pn_spin_order", "pn_tidal_order", "pn_phase_order")
#: The asymmetric models leave a sequence of just this length unsmoothed.
UNSMOOTHED_LENGTH = 81
#: LAL is called at one distance, in Mpc, so that a change of distance needs no new waveform.
DISTANCE = 100.0

Call = Callable[[Binary], dict[str, Complexes]]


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
    """With `length`, the sequence is filled up to exactly that many frequencies.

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
