"""From Bilby's parameters to the arguments of a LAL waveform.

Bilby's conversion costs as much as a cheap waveform. The usual sampling bases are therefore read
directly, and any other set of names goes through the generator's own conversion.
"""

import math
from collections.abc import Callable, Sequence, Set
from functools import lru_cache
from typing import TypeAlias

import lal
import lalsimulation
from bilby.gw import conversion

from .._support.types import Conversion, Parameters

#: Phase, both masses in kg, six spin components, inclination, and both tidal deformabilities.
Binary: TypeAlias = tuple[float, ...]
Reader: TypeAlias = Callable[[Parameters], tuple[Binary, float]]

STOCK_CONVERSIONS = (
    conversion.convert_to_lal_binary_black_hole_parameters,
    conversion.convert_to_lal_binary_neutron_star_parameters,
)
CHIRP = {"chirp_mass", "mass_ratio"}
COMPONENTS = {"mass_1", "mass_2"}
ALIGNED = {"chi_1", "chi_2"}
PRECESSING = {"a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"}
TIDES = {"lambda_1", "lambda_2"}
NO_SPINS = dict.fromkeys(PRECESSING, 0.0)
#: A name that starts with none of these has no effect on Bilby's conversions.
CONVERTED = (
    "mass_",
    "chirp_mass",
    "total_mass",
    "symmetric_mass",
    "chi_",
    "a_",
    "tilt_",
    "cos_",
    "phi_",
    "theta_jn",
    "phase",
    "delta_",
    "lambda_",
    "eos_",
    "luminosity_distance",
)


@lru_cache
def _is_usual(keys: frozenset[str], tidal: bool) -> bool:
    names = {key for key in keys if key.startswith(CONVERTED) or key.endswith("_source")}
    choices = [
        [CHIRP, COMPONENTS],
        [PRECESSING, ALIGNED],
        [{"theta_jn"}, {"cos_theta_jn"}],
        [{"phase"}, {"delta_phase"}],
        [{"luminosity_distance"}],
        [TIDES] if tidal else [TIDES, set()],
    ]
    for options in choices:
        found = next((option for option in options if option <= names), None)
        if found is None:
            return False
        names -= found
    return not names


def _direct_reader(keys: Set[str], tidal: bool, reference_frequency: float) -> Reader:
    chirp = "mass_1" not in keys
    aligned = "a_1" not in keys
    cosine = "theta_jn" not in keys
    relative_phase = "phase" not in keys
    solar_mass = lal.MSUN_SI

    def read(p: Parameters) -> tuple[Binary, float]:
        if chirp:
            ratio = float(p["mass_ratio"])
            heavy = float(p["chirp_mass"]) * math.pow(1 + ratio, 1.2) / math.pow(ratio, 0.6)
            heavy /= 1 + ratio
            mass_1 = heavy * solar_mass
            mass_2 = heavy * ratio * solar_mass
        else:
            mass_1 = float(p["mass_1"]) * solar_mass
            mass_2 = float(p["mass_2"]) * solar_mass
        theta_jn = math.acos(p["cos_theta_jn"]) if cosine else float(p["theta_jn"])
        if relative_phase:
            handedness = math.copysign(1, math.cos(theta_jn))
            phase = float(p["delta_phase"] - handedness * p["psi"]) % (2 * math.pi)
        else:
            phase = float(p["phase"])
        if aligned:
            iota = theta_jn
            x1 = 0.0
            y1 = 0.0
            z1 = float(p["chi_1"])
            x2 = 0.0
            y2 = 0.0
            z2 = float(p["chi_2"])
        else:
            iota, x1, y1, z1, x2, y2, z2 = _spins(
                p, theta_jn, mass_1, mass_2, reference_frequency, phase
            )
        tide_1, tide_2 = (float(p["lambda_1"]), float(p["lambda_2"])) if tidal else (0.0, 0.0)
        binary = phase, mass_1, mass_2, x1, y1, z1, x2, y2, z2, iota, tide_1, tide_2
        return binary, float(p["luminosity_distance"])

    return read


def _spins(
    p: Parameters, theta_jn: float, mass_1: float, mass_2: float, frequency: float, phase: float
) -> Sequence[float]:
    a_1, a_2, tilt_1, tilt_2 = (float(p[key]) for key in ("a_1", "a_2", "tilt_1", "tilt_2"))
    if max(a_1, a_2) > 1:  # LAL would print its refusal.
        raise ValueError("a spin is above 1")
    # Aligned-spin models refuse the rounding errors that the general rotation leaves.
    if (a_1 == 0 or tilt_1 in (0, math.pi)) and (a_2 == 0 or tilt_2 in (0, math.pi)):
        return theta_jn, 0.0, 0.0, a_1 * math.cos(tilt_1), 0.0, 0.0, a_2 * math.cos(tilt_2)
    return lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        theta_jn,
        float(p["phi_jl"]),
        tilt_1,
        tilt_2,
        float(p["phi_12"]),
        a_1,
        a_2,
        mass_1,
        mass_2,
        frequency,
        phase,
    )


def direct_reader(
    keys: frozenset[str], convert: Conversion, tidal: bool, reference_frequency: float
) -> Reader | None:
    """A `make_reader` that needs no call of `convert`, if there is one."""
    is_usual = convert in STOCK_CONVERSIONS and _is_usual(keys, tidal)
    return _direct_reader(keys, tidal, reference_frequency) if is_usual else None


def make_reader(
    keys: frozenset[str], convert: Conversion, tidal: bool, reference_frequency: float
) -> Reader:
    """A function from parameters with these `keys` to the binary and its distance in Mpc."""
    if direct := direct_reader(keys, convert, tidal, reference_frequency):
        return direct
    read = _direct_reader(
        COMPONENTS | PRECESSING | {"theta_jn", "phase"}, tidal, reference_frequency
    )
    return lambda parameters: read(NO_SPINS | convert(dict(parameters))[0])
