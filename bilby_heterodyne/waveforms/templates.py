"""A binary's quadrupole at a few frequencies, in microseconds, for the sampler's emulator.

It must precess as the user's model does: in the closed form of Chatziioannou et al. (2017,
arXiv:1703.03967), or by evolving the spins. The two differ by enough to change ln L by about 1.

The slow models evolve the orbit-averaged post-Newtonian equations, in milliseconds. A few steps for
each cycle of precession take microseconds, and are enough for the sampler's emulator. No likelihood
is made from them. Masses are in units of the total mass, and v is the orbital speed in units of
light's.
"""

import cmath
import contextlib
import math
from collections.abc import Sequence
from typing import TypeAlias

import lal
import numpy as np
from bilby.gw import WaveformGenerator

from .._support.compiling import compiled, separate
from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Parameters
from .guides import SEARCH_MODEL, guide_arguments, is_gwsignal
from .lal_calls import sequence_call
from .lal_model import stock_traits, with_defaults
from .lal_parameters import Binary, make_reader
from .traits import names_approximant, traits_of

Vector: TypeAlias = tuple[float, float, float]

#: Where a state has the orbit's axis, the two spins, and the phase that the axis's turning adds.
AXIS = 0
FIRST_SPIN = 3
SECOND_SPIN = 6
PHASE = 9
#: Steps for each unit of v^-3 / eta. That is about seven for each cycle of precession.
STEP_RATE = 0.15
#: The series break down at the merger, so the axis is held from this speed on.
FASTEST = 0.6

#: The quadrupole model whose precession has the closed form.
CLOSED_FORM_MODEL = "IMRPhenomXP"


@compiled
def _vector(state: Floats, start: int) -> Vector:
    return state[start], state[start + 1], state[start + 2]


@compiled
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _orbital_momentum(v: float, eta: float) -> float:
    return eta / v * (1 + v**2 * (3 / 2 + eta / 6) + v**4 * (27 / 8 - 19 / 8 * eta + eta**2 / 24))


@compiled
def _inspiral_rate(v: float, mass_1: float, axis: Vector, first: Vector, second: Vector) -> float:
    """dv/dt of TaylorT4, as a share of its leading order."""
    mass_2 = 1 - mass_1
    eta = mass_1 * mass_2
    along_1 = _dot(axis, first)
    along_2 = _dot(axis, second)
    total = along_1 + along_2
    difference = (mass_1 - mass_2) * (along_2 / mass_2 - along_1 / mass_1)
    spin_spin = (721 * along_1 * along_2 - 247 * _dot(first, second)) / (48 * eta)
    spin_spin += (719 * along_1**2 - 233 * _dot(first, first)) / (96 * mass_1**2)
    spin_spin += (719 * along_2**2 - 233 * _dot(second, second)) / (96 * mass_2**2)
    c2 = -743 / 336 - 11 / 4 * eta
    c3 = 4 * math.pi - 47 / 3 * total - 25 / 4 * difference
    c4 = 34103 / 18144 + 13661 / 2016 * eta + 59 / 18 * eta**2 + spin_spin
    c5 = -(4159 / 672 + 189 / 8 * eta) * math.pi
    c5 += (1001 / 12 * eta - 5861 / 144) * total + (281 / 8 * eta - 809 / 84) * difference
    c6 = 160.95 - 1712 / 105 * math.log(4 * v) - 165.38 * eta + 0.604 * eta**2 - 2.162 * eta**3
    c6 -= math.pi * (188 / 3 * total + 151 / 6 * difference)
    c7 = (-4415 / 4032 + 358675 / 6048 * eta + 91495 / 1512 * eta**2) * math.pi
    return max(1 + v**2 * (c2 + v * (c3 + v * (c4 + v * (c5 + v * (c6 + v * c7))))), 0.2)


@compiled
def _precession_rate(v: float, own_mass: float, own_along: float, other_along: float) -> float:
    """The precession rate of one spin about the orbit's axis, over v^5.

    The spins' parts along that axis are given.
    """
    other_mass = 1 - own_mass
    eta = own_mass * other_mass
    delta = own_mass - other_mass
    leading = 3 / 4 + eta / 2 - 3 / 4 * delta
    spin_spin = -3 / 2 * (other_along + other_mass / own_mass * own_along)
    next_order = 9 / 16 + 5 / 4 * eta - eta**2 / 24 + delta * (5 / 8 * eta - 9 / 16)
    return leading + v * spin_spin + v**2 * next_order


@separate
def _slopes(state: Floats, v: float, mass_1: float, pole: Vector, slopes: Floats) -> None:
    """Write the state's derivatives by v^-3, in which precession is nearly even, into `slopes`."""
    eta = mass_1 * (1 - mass_1)
    axis = _vector(state, AXIS)
    first = _vector(state, FIRST_SPIN)
    second = _vector(state, SECOND_SPIN)
    scale = -5 / (96 * eta * _inspiral_rate(v, mass_1, axis, first, second))
    rate_1 = _precession_rate(v, mass_1, _dot(axis, first), _dot(axis, second))
    rate_2 = _precession_rate(v, 1 - mass_1, _dot(axis, second), _dot(axis, first))
    about_1 = _cross(axis, first)
    about_2 = _cross(axis, second)
    mutual = _cross(second, first)
    momentum = _orbital_momentum(v, eta)
    for k in range(3):
        slopes[FIRST_SPIN + k] = scale * (rate_1 * about_1[k] + v / 2 * mutual[k])
        slopes[SECOND_SPIN + k] = scale * (rate_2 * about_2[k] - v / 2 * mutual[k])
        slopes[AXIS + k] = -(slopes[FIRST_SPIN + k] + slopes[SECOND_SPIN + k]) / momentum
    # The area that the axis sweeps out about the pole. It must stay finite at the antipode.
    slopes[PHASE] = _dot(pole, _cross(axis, _vector(slopes, AXIS))) / (1.001 + _dot(pole, axis))


@compiled
def _evolve(state: Floats, start: float, end: float, mass_1: float, pole: Vector) -> None:
    """Evolve the state from one speed to another, in place, by the classical Runge-Kutta method."""
    span = end**-3 - start**-3
    steps = int(STEP_RATE * abs(span) / (mass_1 * (1 - mass_1))) + 1
    size = span / steps
    trial = state.copy()
    slopes = np.zeros((4, len(state)))
    for step in range(steps):
        for stage, ahead in enumerate((0.0, 0.5, 0.5, 1.0)):
            for k in range(len(state)):
                trial[k] = state[k] + ahead * size * slopes[stage - 1, k]
            v = (start**-3 + (step + ahead) * size) ** (-1 / 3)
            _slopes(trial, v, mass_1, pole, slopes[stage])
        for k in range(len(state)):
            state[k] += size * (slopes[0, k] + 2 * (slopes[1, k] + slopes[2, k]) + slopes[3, k]) / 6


@compiled
def _half_angle(cosine: float) -> tuple[float, float]:
    """The cosine and the sine of half of the angle."""
    return math.sqrt(max(1 + cosine, 0.0) / 2), math.sqrt(max(1 - cosine, 0.0) / 2)


@separate
def evolved_spinors(mass_1: float, spins: Floats, sight: Vector, speeds: Floats) -> Complexes:
    """(2, speeds - 1): the orbit's orientation from the line of sight, as a spinor.

    Its parts have the moduli cos(iota / 2) and sin(iota / 2), for the inclination iota at that
    speed. Their fourth powers take a face-on quadrupole to the two circular polarizations.
    The (6,) dimensionless spins and the line of sight are in LAL's frame, at the first speed.
    """
    mass_2 = 1 - mass_1
    state = np.zeros(PHASE + 1)
    state[AXIS + 2] = 1.0
    for k in range(3):
        state[FIRST_SPIN + k] = mass_1**2 * spins[k]
        state[SECOND_SPIN + k] = mass_2**2 * spins[3 + k]
    x = state[FIRST_SPIN] + state[SECOND_SPIN]
    y = state[FIRST_SPIN + 1] + state[SECOND_SPIN + 1]
    z = state[FIRST_SPIN + 2] + state[SECOND_SPIN + 2]
    z += _orbital_momentum(speeds[0], mass_1 * mass_2)
    size = math.sqrt(x * x + y * y + z * z)
    pole = x / size, y / size, z / size
    # The Euler angle alpha counts from the line of sight, about the total angular momentum.
    across = _cross(pole, sight)
    towards = _cross(across, pole)
    facing, away = _half_angle(_dot(pole, sight))
    spinors = np.empty((2, len(speeds) - 1), dtype=np.complex128)
    for n in range(len(speeds) - 1):
        _evolve(state, min(speeds[n], FASTEST), min(speeds[n + 1], FASTEST), mass_1, pole)
        axis = _vector(state, AXIS)
        alpha = math.atan2(_dot(axis, across), _dot(axis, towards))
        along, aside = _half_angle(_dot(axis, pole))
        upper = cmath.rect(along, state[PHASE] / 2)
        lower = cmath.rect(aside, state[PHASE] / 2 - alpha)
        spinors[0, n] = facing * upper + away * lower
        spinors[1, n] = facing * lower - away * upper
    return spinors


def _reference_frequency(generator: WaveformGenerator) -> float:
    arguments = with_defaults(generator.waveform_arguments, generator)
    return float(arguments["reference_frequency"] or arguments["minimum_frequency"])


def read_binaries(generator: WaveformGenerator, points: Sequence[Parameters]) -> list[Binary]:
    """The generator's conversion must give Bilby's parameters of a binary."""
    tidal = {"lambda_1", "lambda_2"} <= set(generator.source_parameter_keys)
    convert = generator.parameter_conversion
    read = make_reader(frozenset(points[0]), convert, tidal, _reference_frequency(generator))
    return [read(point)[0] for point in points]


def _polarizations(
    generator: WaveformGenerator, approximant: str, binaries: Sequence[Binary], frequencies: Floats
) -> Complexes:
    """(2, binaries, frequencies), plus and cross without tides. They are zero where LAL fails."""
    call = sequence_call(
        with_defaults(guide_arguments(generator, approximant), generator), frequencies
    )
    strain = np.zeros((2, len(binaries), len(frequencies)), dtype=complex)
    for row, binary in enumerate(binaries):
        with contextlib.suppress(*DOMAIN_ERRORS):
            modes = call((*binary[:10], 0.0, 0.0))
            strain[0, row] = modes["plus"]
            strain[1, row] = modes["cross"]
    return np.nan_to_num(strain, posinf=0, neginf=0)


def aligned_templates(
    generator: WaveformGenerator, binaries: Sequence[Binary], frequencies: Floats
) -> Complexes:
    """(binaries, frequencies), each seen face-on and without the spins in the orbit's plane."""
    aligned = [(0.0, *b[1:3], 0.0, 0.0, b[5], 0.0, 0.0, b[8], 0.0) for b in binaries]
    return _polarizations(generator, SEARCH_MODEL, aligned, frequencies)[0]


def _evolves_spins(generator: WaveformGenerator) -> bool:
    """A user's own model is taken to be like the approximant that its arguments name."""
    arguments = generator.waveform_arguments
    if names_approximant(arguments):
        return traits_of(arguments).evolves_spins
    return is_gwsignal(generator) or stock_traits(generator).time_domain


def _spinors(binary: Binary, frequencies: Floats) -> Complexes:
    """The orbit's spinors at these frequencies, as in `evolved_spinors`.

    The first of the frequencies is the reference.
    """
    phase, mass_1, mass_2, *spins, iota, _, _ = binary
    total = mass_1 + mass_2
    speeds = np.cbrt(math.pi * total / lal.MSUN_SI * lal.MTSUN_SI * frequencies)
    sight = math.sin(iota) * math.sin(phase), math.sin(iota) * math.cos(phase), math.cos(iota)
    return evolved_spinors(mass_1 / total, np.array(spins), sight, speeds)


def circular_templates(
    generator: WaveformGenerator, binaries: Sequence[Binary], frequencies: Floats
) -> Complexes:
    """(binaries, 2, frequencies), the right-handed and the left-handed polarization."""
    if not _evolves_spins(generator):
        plus, cross = _polarizations(generator, CLOSED_FORM_MODEL, binaries, frequencies)
        return np.stack([plus + 1j * cross, plus - 1j * cross], axis=1) / 2
    sequence = np.r_[_reference_frequency(generator), frequencies]
    spinors = np.nan_to_num([_spinors(binary, sequence) for binary in binaries], posinf=0, neginf=0)
    return aligned_templates(generator, binaries, frequencies)[:, np.newaxis] * spinors**4
