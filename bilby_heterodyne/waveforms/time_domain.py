"""A time-domain model's harmonics, and so its waveform at every phase, from one call for its modes.

LAL's phase is the observer's azimuth about the orbit's axis. Bilby's `phase` is the same number,
but Bilby also turns the in-plane spins with it, so as to keep `theta_jn` and `phi_jl`. For most
models that only turns each co-precessing harmonic. One with equatorial asymmetry changes in other
ways too. For that, the spins stay put, as in RIFT, and so those two angles change with the phase.

The modes are started, tapered and filtered as LAL does a whole waveform. Whether they then add up
to the generator's own waveform is for a trial to say.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import lal
import lalsimulation
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw import source as bilby_source
from scipy import fft

from .._support.types import DOMAIN_ERRORS, Complexes, Parameters, Point, Stored
from .coprecessing import DEGREE, ORDERS, SphericalModes, harmonics_about, orbital_axis
from .guides import is_gwsignal, is_stock_model
from .lal_model import stock_arguments, stock_traits
from .lal_parameters import Binary, make_reader

#: The time of the first sample, and the modes.
TimeModes: TypeAlias = tuple[float, SphericalModes]
#: LAL starts early by this share of the chirp time and by so many cycles, and tapers that part.
EXTRA_SHARE = 0.1
EXTRA_CYCLES = 3.0
#: The waveform arguments that Bilby does not pass on to gwsignal, with its defaults.
GWSIGNAL_DEFAULTS = {
    "waveform_approximant": "SEOBNRv5PHM",
    "reference_frequency": 50.0,
    "minimum_frequency": 20.0,
    "maximum_frequency": math.inf,
    "catch_waveform_errors": False,
}


class Conditioning(NamedTuple):
    """How a waveform begins and ends. Frequencies are in Hz.

    start: where the model starts. taper: the seconds over which it rises.
    first, last: the frequencies of the single cycles that are tapered after filtering.
    """

    start: float
    taper: float
    first: float
    last: float


def _conditioning(binary: Binary, minimum_frequency: float) -> Conditioning:
    _, mass_1, mass_2, _, _, z1, _, _, z2, *_ = binary
    half_period = math.pi * (mass_1 + mass_2) / lal.MSUN_SI * lal.MTSUN_SI
    first = min(minimum_frequency, 1 / (9**1.5 * half_period))
    chirp = lalsimulation.SimInspiralChirpTimeBound(first, mass_1, mass_2, z1, z2)
    spin = lalsimulation.SimInspiralFinalBlackHoleSpinBound(z1, z2)
    merger = lalsimulation.SimInspiralMergeTimeBound(mass_1, mass_2)
    ringdown = lalsimulation.SimInspiralRingdownTimeBound(mass_1 + mass_2, spin)
    taper = EXTRA_SHARE * chirp + EXTRA_CYCLES / first
    whole = taper + chirp + merger + ringdown
    start = lalsimulation.SimInspiralChirpStartFrequencyBound(whole, mass_1, mass_2)
    return Conditioning(start, taper, first, 1 / (6**1.5 * half_period))


def _lal_modes(arguments: Stored, binary: Binary, start: float, step: float) -> TimeModes:
    """At 1 Mpc."""
    name = arguments["waveform_approximant"]
    linked = lalsimulation.SimInspiralChooseTDModes(
        binary[0],
        step,
        *binary[1:9],
        start,
        float(arguments["reference_frequency"]),
        1e6 * lal.PC_SI,
        bilby_source.set_waveform_dictionary(dict(arguments)),
        DEGREE,
        lalsimulation.GetApproximantFromString(name),
    )
    modes = {}
    entry = linked
    while entry:
        modes[entry.l, entry.m] = entry.mode.data.data.copy()
        entry = entry.next
    return float(linked.mode.epoch), modes


def _gwsignal_modes(arguments: Stored, binary: Binary, start: float, step: float) -> TimeModes:
    """At 1 Mpc."""
    # gwsignal takes seconds to import.
    from astropy import units
    from lalsimulation.gwsignal import gwsignal_get_waveform_generator

    given = {key: value for key, value in arguments.items() if key not in GWSIGNAL_DEFAULTS}
    if (chosen := given.pop("mode_array", None)) is not None:
        given["ModeArray"] = [(int(float(ell)), int(float(m))) for ell, m in chosen]
    spins = zip(["1x", "1y", "1z", "2x", "2y", "2z"], binary[3:9], strict=True)
    given |= {f"spin{name}": value * units.one for name, value in spins}
    given |= {
        "mass1": binary[1] / lal.MSUN_SI * units.solMass,
        "mass2": binary[2] / lal.MSUN_SI * units.solMass,
        "deltaT": step * units.s,
        "f22_start": start * units.Hz,
        "f22_ref": arguments["reference_frequency"] * units.Hz,
        "distance": 1.0 * units.Mpc,
        "phi_ref": binary[0] * units.rad,
        "inclination": binary[9] * units.rad,
        "condition": 0,
    }
    model = gwsignal_get_waveform_generator(arguments["waveform_approximant"])
    modes = model.generate_td_modes(**given)
    return float(modes[2, 2].t0.value), {key: each.value for key, each in modes.items()}


def _conditioned(strain: Complexes, step: float, cut_off: float, how: Conditioning) -> Complexes:
    """(2, times), the polarizations of h+ - 1j hx, filtered below the frequency `cut_off`."""
    pair = []
    for values in (strain.real, -strain.imag):
        pair.append(lal.CreateREAL8TimeSeries("", 0, 0, step, lal.StrainUnit, len(strain)))
        # LAL cuts off trailing zeros, which are all that an absent harmonic has.
        pair[-1].data.data = values + 1e-100
    lalsimulation.SimInspiralTDConditionStage1(*pair, how.taper, cut_off)
    lalsimulation.SimInspiralTDConditionStage2(*pair, how.first, how.last)
    return np.array([each.data.data for each in pair])


@dataclass(frozen=True)
class ModeWaveform:
    """The modes of a generator's model, which is one of LAL's or gwsignal's.

    coprecessing: whether the harmonics are about the moving axis. If not, the spins stay put.
    """

    generator: WaveformGenerator
    coprecessing: bool

    @property
    def _arguments(self) -> Stored:
        if is_gwsignal(self.generator):
            return GWSIGNAL_DEFAULTS | self.generator.waveform_arguments
        return stock_arguments(self.generator)

    def _binary(self, point: Parameters) -> tuple[Binary, float]:
        """At zero phase, and its distance."""
        point = {key: value for key, value in point.items() if key != "delta_phase"}
        point["phase"] = 0.0
        reference = float(self._arguments["reference_frequency"])
        convert = self.generator.parameter_conversion
        return make_reader(frozenset(point), convert, False, reference)(point)

    def harmonics(self, point: Parameters) -> Complexes | None:
        """(2, ORDERS, bins), plus and cross on the full grid. None where the call fails."""
        generator = self.generator
        arguments = self._arguments
        frequencies = generator.frequency_array
        lowest = float(arguments["minimum_frequency"])
        highest = min(float(arguments["maximum_frequency"]), frequencies[-1])
        size = 2 << math.ceil(math.log2(highest * generator.duration))
        step = generator.duration / size
        call = _gwsignal_modes if is_gwsignal(generator) else _lal_modes
        try:
            binary, distance = self._binary(point)
            how = _conditioning(binary, lowest)
            epoch, modes = call(arguments, binary, how.start, step)
        except (*DOMAIN_ERRORS, LookupError, TypeError):
            return None
        axis = orbital_axis(modes) if self.coprecessing else np.array([[0.0], [0.0], [1.0]])
        parts = harmonics_about(axis, modes, binary[9])
        series = np.stack([_conditioned(each, step, lowest, how) for each in parts], axis=1)
        # Of a waveform that is longer than the data, LAL keeps the end.
        epoch += step * max(series.shape[-1] - size, 0)
        (bins,) = np.nonzero((frequencies >= lowest) & (frequencies <= highest))
        band = slice(bins[0], bins[-1] + 1)
        plus, cross = fft.rfft(series[..., -size:], size)[..., band]
        # Each polarization is real, so a part and its conjugate give opposite orders.
        own = plus - 1j * cross
        opposite = (plus + 1j * cross)[::-1]
        scale = np.exp(-2j * np.pi * epoch * frequencies[band]) * (step / distance / 2)
        strain = np.zeros((2, len(ORDERS), len(frequencies)), dtype=complex)
        strain[0, :, band] = (own + opposite) * scale
        strain[1, :, band] = (own - opposite) * (1j * scale)
        return strain

    def angles(self, point: Parameters, phase: float) -> Point:
        """Those of Bilby's angles that change for the view of the `harmonics` at this phase."""
        _, mass_1, mass_2, *spins, inclination, _, _ = self._binary(point)[0]
        if self.coprecessing or not (spins[0] or spins[1] or spins[3] or spins[4]):
            return {}
        theta_jn, phi_jl, *_ = lalsimulation.SimInspiralTransformPrecessingWvf2PE(
            inclination,
            *spins,
            mass_1 / lal.MSUN_SI,
            mass_2 / lal.MSUN_SI,
            float(self._arguments["reference_frequency"]),
            phase,
        )
        angles = {"theta_jn": theta_jn, "cos_theta_jn": math.cos(theta_jn), "phi_jl": phi_jl}
        return {key: value for key, value in angles.items() if key in point}


def mode_waveforms(generator: WaveformGenerator) -> list[ModeWaveform]:
    """Both kinds, the better first, for one of LAL's or gwsignal's time-domain models."""
    stock = is_stock_model(generator) and stock_traits(generator).time_domain
    if not (stock or is_gwsignal(generator)):
        return []
    return [ModeWaveform(generator, coprecessing) for coprecessing in (True, False)]
