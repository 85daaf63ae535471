"""IMRPhenomXPHM with SpinTaylor angles, harmonic by harmonic, from one evolution of the spins.

Nearly all of a call goes into that evolution, and LAL would repeat it for each harmonic. But LAL
also gives the model's two ingredients apart: the Euler angles of the co-precessing frame, and the
modes in that frame. Turning those modes into the observer's frame is called twisting up. By the
stationary phase approximation, a mode of order m takes the angles at 2 / m times its frequency.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._support.types import Complexes, Floats, Stored
from .coprecessing import polarization_factors, relative_to, spinor
from .harmonics import ModeGroups
from .lal_calls import Call, harmonic_calls, sequence_call
from .lal_parameters import Binary
from .spin_taylor import Angles, reference_frequency

#: LAL evolves no spins whose parts in the orbit's plane are smaller than this.
LEAST_PRECESSION = 1e-7
#: The co-precessing modes are the same for any angles, so they are asked for with the cheapest.
COPRECESSING: Stored = {"PhenomXPrecVersion": 102, "PhenomXReturnCoPrec": 1}
#: What LAL takes in place of an evolution that fails, as it does for a very heavy binary.
CLOSED_FORM: Stored = {"PhenomXPrecVersion": 223}


def quadrupole_frequencies(groups: ModeGroups, frequencies: Sequence[Floats]) -> Floats:
    """The quadrupole's, when each harmonic is at each of its own, one harmonic after another."""
    pairs = zip(groups.values(), frequencies, strict=True)
    return np.concatenate([2 * nodes / abs(modes[0][1]) for modes, nodes in pairs])


def twisted_call(
    arguments: Stored, groups: ModeGroups, frequencies: Sequence[Floats], angles: Angles
) -> Call:
    """All the harmonics, each at its own nodes, as from `harmonic_calls`."""
    reference = reference_frequency(arguments)
    arguments = arguments | {"reference_frequency": reference}
    aligned = harmonic_calls(arguments, groups, frequencies)
    closed_form = harmonic_calls(arguments | CLOSED_FORM, groups, frequencies)
    orders = [abs(modes[0][1]) for modes in groups.values()]
    ends = np.cumsum([len(nodes) for nodes in frequencies])
    parts = []
    for modes, m, nodes, end in zip(groups.values(), orders, frequencies, ends, strict=True):
        for ell in sorted({ell for ell, _ in modes}):
            own = COPRECESSING | {"mode_array": [mode for mode in modes if mode[0] == ell]}
            mode_at = sequence_call(arguments | own, nodes)
            parts.append((ell, m, slice(end - len(nodes), end), mode_at))
    quadrupole = quadrupole_frequencies(groups, frequencies)
    lowest = min(float(quadrupole.min()), reference)

    def call(binary: Binary) -> dict[str, Complexes]:
        phase, _, _, x1, y1, _, x2, y2, _, inclination, _, _ = binary
        if math.hypot(x1, y1, x2, y2) < LEAST_PRECESSION:
            return aligned(binary)
        if (found := angles(binary[1:9], lowest)) is None:
            return closed_form(binary)
        observer = spinor(math.pi / 2 - phase, math.cos(inclination), 0.0)
        frame = relative_to(observer, found.frame(quadrupole))
        strain = np.zeros((2, ends[-1]), dtype=complex)
        for ell, m, rows, mode_at in parts:
            # What LAL here calls plus is half of the mode.
            half = mode_at(binary)["plus"]
            strain[:, rows] += half * polarization_factors(ell, m, frame[:, rows])
        return {"plus": strain[0], "cross": strain[1]}

    return call
