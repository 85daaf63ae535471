"""IMRPhenomXPHM with SpinTaylor angles, harmonic by harmonic, from one evolution of the spins.

Nearly all of a call goes into that evolution, and LAL would repeat it for each harmonic. But LAL
also gives the model's two ingredients apart: the Euler angles of the co-precessing frame, and the
modes in that frame. Turning those modes into the observer's frame is called twisting up. By the
stationary phase approximation, a mode of order m takes the angles at 2 / m times its frequency.

LAL's function for the angles and its waveform do not choose their frequencies alike, and the angles
depend on that choice. So `full_grid_angles` makes the choices that the waveform would.
"""

import cmath
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import lal
import lalsimulation
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline, make_interp_spline

from .._support.types import Complexes, Floats, Stored
from .coprecessing import polarization_factors, relative_to, spinor
from .lal_calls import (
    Call,
    cut_off,
    harmonic_calls,
    is_heavy,
    lal_dictionary,
    may_fail,
    sequence_call,
)
from .lal_parameters import Binary
from .model import ModeGroups, mode_groups

#: The two masses in kg, and the three components of each spin.
Bodies: TypeAlias = tuple[float, ...]

#: LAL evolves the spins from so many steps of frequency below the first that it is asked for.
MARGIN = 3
#: LAL integrates gamma in steps of at most so many hertz.
WIDEST_STEP = 0.1
#: Rough angles take steps of so many hertz, or of so many of LAL's steps if that is less.
ROUGH_STEP = 0.25
ROUGH_STRIDE = 4
#: The angles are kept each time that ln frequency has grown by the first of these, or alpha and
#: gamma have turned by the second.
KEPT_STEP = 0.01
KEPT_TURN = 0.2

#: LAL evolves no spins whose parts in the orbit's plane are smaller than this.
LEAST_PRECESSION = 1e-7
#: The co-precessing modes are the same for any angles, so they are asked for with the cheapest.
COPRECESSING: Stored = {"PhenomXPrecVersion": 102, "PhenomXReturnCoPrec": 1}
#: What LAL takes in place of an evolution that fails, as it does for a very heavy binary.
CLOSED_FORM: Stored = {"PhenomXPrecVersion": 223}


@dataclass(frozen=True)
class EulerAngles:
    """One binary's, from the frame of its total angular momentum to the co-precessing frame.

    spline: alpha, cos beta and gamma against the quadrupole's frequency in Hz.
    start: the frequency below which the angles stay put. The spline may begin a little above it.
    reference: the reference frequency, at which alpha is zero.
    azimuth: that of the total spin there, which fixes gamma.
    lead: in LAL's waveform, gamma is that of a frequency one step higher. This is the part of that
        step, in Hz, that the spline lacks.
    """

    spline: BSpline
    start: float
    reference: float
    azimuth: float
    lead: float

    def frame(self, frequencies: Floats) -> Complexes:
        """(2, frequencies), the spinor of the co-precessing frame in LAL's frame of the source."""
        frequencies = np.r_[frequencies.clip(self.start, self.spline.t[-1]), self.reference]
        alpha, cos_beta, _ = self.spline(frequencies).T
        gamma = self.spline(frequencies + self.lead)[:, 2]
        gamma += math.pi - self.azimuth - gamma[-1]
        origin = spinor(0.0, cos_beta[-1], gamma[-1])
        return relative_to(origin, spinor(alpha, cos_beta, gamma)[:, :-1])


#: They are wanted from the given frequency up. None where the evolution fails.
Angles: TypeAlias = Callable[[Bodies, float], EulerAngles | None]


def reference_frequency(arguments: Stored) -> float:
    return float(arguments["reference_frequency"] or arguments["minimum_frequency"])


def _azimuth(bodies: Bodies) -> float:
    mass_1, mass_2, x1, y1, _, x2, y2, _ = bodies
    return math.atan2(mass_1**2 * y1 + mass_2**2 * y2, mass_1**2 * x1 + mass_2**2 * x2)


def _turned(bodies: Bodies, angle: float) -> Bodies:
    """The bodies, with both spins turned about the orbit's axis."""
    mass_1, mass_2, x1, y1, z1, x2, y2, z2 = bodies
    first = complex(x1, y1) * cmath.rect(1, angle)
    second = complex(x2, y2) * cmath.rect(1, angle)
    return mass_1, mass_2, first.real, first.imag, z1, second.real, second.imag, z2


def _gamma_step(bodies: Bodies, reference: float) -> float:
    """The waveform's, in Hz."""
    mass_1, mass_2, _, _, z1, _, _, z2 = bodies
    seconds = lalsimulation.SimInspiralChirpTimeBound(reference, mass_1, mass_2, z1, z2)
    return min(0.5 ** math.ceil(math.log2(seconds)), WIDEST_STEP)


@contextlib.contextmanager
def _without_messages() -> Iterator[None]:
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)


def _evolved(
    arguments: Stored, bodies: Bodies, start: float, step: float, order: int
) -> list[Floats] | None:
    """The three angles at even steps, as far up as the harmonic of this order needs them."""
    highest = min(float(arguments["maximum_frequency"]), cut_off(bodies[0] + bodies[1]))
    end = highest * 2 / order + step
    reference = reference_frequency(arguments)
    # Given the modes, LAL would lower the start for them a second time.
    dictionary = lal_dictionary(arguments | {"mode_array": None})
    with contextlib.suppress(RuntimeError), _without_messages():
        found = lalsimulation.SimIMRPhenomXPSpinTaylorAngles(
            *bodies, start, end, step, reference, 0.0, dictionary
        )
        return [each.data for each in found]
    return None


def _spline(columns: Sequence[Floats], start: float, step: float) -> BSpline:
    """A spline through some of the three angles' values, which are at evenly spaced frequencies."""
    alpha, _, gamma = columns
    frequencies = start + step * np.arange(len(alpha))
    turned = np.r_[0, np.cumsum(abs(np.diff(alpha)) + abs(np.diff(gamma)))]
    progress = np.floor(np.log(frequencies) / KEPT_STEP + turned / KEPT_TURN)
    kept = np.r_[True, progress[1:-1] > progress[:-2], True]
    values = np.column_stack([each[kept] for each in columns])
    return make_interp_spline(frequencies[kept], values, check_finite=False)


def full_grid_angles(
    arguments: Stored, bin_width: float, bodies: Bodies, lowest: float
) -> EulerAngles | None:
    """The `Angles` of the waveform on a full grid with bins of this width, in Hz.

    It raises a ValueError where they cannot be had, and the exact likelihood then answers.
    """
    orders = [abs(modes[0][1]) for modes in mode_groups(arguments).values()]
    reference = reference_frequency(arguments)
    own_step = _gamma_step(bodies, reference)
    start = (float(arguments["minimum_frequency"]) - MARGIN * bin_width) * 2 / max(orders)
    if may_fail(bodies[0] + bodies[1], start):
        # This is the waveform's own evolution, so both fail or neither.
        first = start + MARGIN * bin_width
        step = (first - start) / MARGIN
        if first > reference or max(orders) == 2:
            raise ValueError("only the full grid shows whether LAL's evolution fails here")
    elif is_heavy(bodies[0] + bodies[1], lowest):
        first = start
        step = bin_width
    else:
        # GWTC-4's waveforms start far below the band, which would be most of the work. Whole steps
        # are skipped, since gamma depends on where they fall if alpha jumps.
        step = own_step
        first = start + step * max((lowest - start) // step - 1, 0)
    if not (columns := _evolved(arguments, bodies, first, step, min(orders))):
        return None
    spline = _spline(columns, first, step)
    return EulerAngles(spline, start, reference, _azimuth(bodies), own_step - step)


def rough_angles(
    arguments: Stored, bin_width: float, start: float, bodies: Bodies, lowest: float
) -> EulerAngles | None:
    """Near the `full_grid_angles`, for a third of the cost. They stay put below `start` Hz.

    They also turn exactly with the spins, and so with Bilby's phase. LAL's own do not quite, since
    the last step of its evolution depends on the spins' azimuth.
    """
    azimuth = _azimuth(bodies)
    bodies = _turned(bodies, -azimuth)
    if is_heavy(bodies[0] + bodies[1], lowest):
        found = full_grid_angles(arguments, bin_width, bodies, lowest)
        return found and replace(found, azimuth=azimuth)
    reference = reference_frequency(arguments)
    own_step = _gamma_step(bodies, reference)
    step = min(ROUGH_STEP, ROUGH_STRIDE * own_step)
    start = min(start, reference) - step
    if not (columns := _evolved(arguments, bodies, start, step, 2)):
        return None
    alpha, cos_beta, _ = columns
    # In such long steps, LAL's rule for gamma fails where alpha jumps.
    gamma = -cumulative_trapezoid(cos_beta, alpha, initial=0)
    spline = _spline([alpha, cos_beta, gamma], start, step)
    return EulerAngles(spline, start, reference, azimuth, own_step)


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
