"""A time-domain model's harmonics, and so its waveform at every phase, from one call.

LAL's phase is the observer's azimuth about the orbit's axis. Bilby's `phase` is the same number,
but Bilby also turns the in-plane spins with it, so as to keep `theta_jn` and `phi_jl`. For
IMRPhenomTPHM that only turns each co-precessing harmonic. Other models give no such harmonics, or
have equatorial asymmetry. For those the spins stay put, as in RIFT, and so those two angles change
with the phase.

The modes are started, tapered and filtered as LAL does a whole waveform. Whether they then add up
to the generator's own waveform is for a trial to say. LAL's own functions for that take one pair of
polarizations at a time, which would add a quarter to the model's cost, so we treat all together.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import lal
import lalsimulation
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw import source as bilby_source
from scipy import fft

from .._support.compiling import compiled
from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Parameters, Point, Stored
from .coprecessing import (
    DEGREE,
    ORDERS,
    UNTURNED,
    SphericalModes,
    harmonics_in,
    relative_to,
    spinor,
)
from .guides import is_gwsignal, is_stock_model
from .lal_model import stock_arguments, stock_traits
from .lal_parameters import Binary, make_reader

#: LAL starts early by this share of the chirp time and by so many cycles, and tapers that part.
EXTRA_SHARE = 0.1
EXTRA_CYCLES = 3.0
#: The order of its Butterworth filter, and the share of the power that passes at the cut-off.
FILTER_ORDER = 8
PASSED_POWER = 0.99
#: Its tapers of a single cycle have at least so many samples.
SHORTEST_TAPER = 4

#: If the reference frequency is reached within so many total masses of the peak, LAL's fixed frame
#: can be that of another time.
MERGER = 50.0
ORBIT_KEYS = {"eccentricity", "mean_per_ano"}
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
    cut_off: the frequency below which it is filtered.
    first, last: the frequencies of the single cycles that are tapered after filtering.
    """

    start: float
    taper: float
    cut_off: float
    first: float
    last: float


def conditioning(binary: Binary, minimum_frequency: float) -> Conditioning:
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
    return Conditioning(start, taper, minimum_frequency, first, 1 / (6**1.5 * half_period))


def eccentric_conditioning(minimum_frequency: float) -> Conditioning:
    """An eccentric orbit is defined at its start. So it begins there, with only a short taper."""
    return Conditioning(minimum_frequency, 0.0, 0.0, minimum_frequency, math.inf)


@compiled
def _high_pass(series: Floats, corner: float, damping: float) -> None:
    """Filter (times, series) in place by s^2 / (s^2 + 2 damping corner s + corner^2).

    That is one section of a Butterworth filter, where s = (z - 1) / (z + 1).
    """
    gain = 1 / (1 + 2 * damping * corner + corner**2)
    feedback_1 = 2 * (1 - corner**2) * gain
    feedback_2 = (2 * damping * corner - 1 - corner**2) * gain
    last = np.zeros(series.shape[1])
    before = np.zeros(series.shape[1])
    for t in range(len(series)):
        for k in range(len(last)):
            state = series[t, k] + feedback_1 * last[k] + feedback_2 * before[k]
            series[t, k] = gain * (state - 2 * last[k] + before[k])
            before[k] = last[k]
            last[k] = state


def _taper(series: Floats, length: int) -> None:
    """Let the first `length` rows rise from zero, in place, as half of a Hann window does."""
    rows = np.arange(min(length, len(series)))
    series[: len(rows)] *= np.sin(rows[:, np.newaxis] * np.pi / (2 * length)) ** 2


def conditioned(strains: Complexes, step: float, how: Conditioning) -> Complexes:
    """(strains, times), each of which is h+ - 1j hx, with samples `step` seconds apart."""
    series = strains.T.copy().view(float)
    _taper(series, round(how.taper / step))
    # The filter runs forwards and backwards, so that it shifts no phase.
    corner = math.tan(math.pi * how.cut_off * step)
    corner *= (PASSED_POWER**-0.5 - 1) ** (0.5 / FILTER_ORDER)
    for section in range(FILTER_ORDER // 2):
        damping = math.sin(math.pi * (section + 0.5) / FILTER_ORDER)
        _high_pass(series, corner, damping)
        _high_pass(series[::-1], corner, damping)
    # The last taper would reach zero one sample past the end.
    window = np.ones((len(series) + 1, 1))
    _taper(window, max(round(1 / (how.first * step)), SHORTEST_TAPER))
    _taper(window[::-1], max(round(1 / (how.last * step)), SHORTEST_TAPER))
    return (series * window[:-1]).view(complex).T


class TimeModes(NamedTuple):
    """A binary's modes against time, at 1 Mpc.

    epoch: the time of the first sample. frame: the spinor of the modes' frame.
    """

    epoch: float
    modes: SphericalModes
    frame: Complexes = UNTURNED


def _read_modes(linked: lalsimulation.SphHarmTimeSeries) -> TimeModes:
    modes = {}
    entry = linked
    while entry:
        modes[entry.l, entry.m] = entry.mode.data.data.copy()
        entry = entry.next
    return TimeModes(float(linked.mode.epoch), modes)


def _lal_modes(arguments: Stored, binary: Binary, start: float, step: float) -> TimeModes:
    linked = lalsimulation.SimInspiralChooseTDModes(
        binary[0],
        step,
        *binary[1:9],
        start,
        float(arguments["reference_frequency"]),
        1e6 * lal.PC_SI,
        bilby_source.set_waveform_dictionary(dict(arguments)),
        DEGREE,
        lalsimulation.GetApproximantFromString(arguments["waveform_approximant"]),
    )
    return _read_modes(linked)


def _matching_origin(moving: TimeModes, fixed: TimeModes) -> int:
    """The sample at which the moving frame is the fixed one, by the strain at the peak."""
    peak = np.argmax(abs(moving.modes[2, 2]))

    def strain(frames: Complexes, modes: SphericalModes) -> Complexes:
        held = {key: np.full(frames.shape[1], mode[peak]) for key, mode in modes.items()}
        return harmonics_in(frames, held, 1.0).sum(axis=0)

    a, b = relative_to(moving.frame[:, peak], moving.frame)
    from_each = strain(np.array([a.conj(), -b]), moving.modes)
    return int(np.argmin(abs(from_each - strain(UNTURNED, fixed.modes))))


def _coprecessing_modes(arguments: Stored, binary: Binary, start: float, step: float) -> TimeModes:
    """IMRPhenomTPHM's. LAL would take four times as long again to turn them into a fixed frame."""
    linked, *angles, _ = lalsimulation.SimIMRPhenomTPHM_CoprecModes(
        *binary[1:9],
        1e6 * lal.PC_SI,
        binary[9],
        step,
        start,
        float(arguments["reference_frequency"]),
        binary[0],
        bilby_source.set_waveform_dictionary(dict(arguments)),
        0,
    )
    alpha, cos_beta, gamma = (each.data.data for each in angles)
    found = _read_modes(linked)._replace(frame=spinor(alpha, cos_beta, gamma))
    # LAL sets gamma to -alpha at the reference frequency, and besides only at the first sample.
    origin = 1 + int(np.argmin(abs(alpha + gamma)[1:]))
    total_mass = (binary[1] + binary[2]) / lal.MSUN_SI * lal.MTSUN_SI
    if found.epoch + origin * step > -MERGER * total_mass:
        origin = _matching_origin(found, _lal_modes(arguments, binary, start, step))
    return found._replace(frame=relative_to(found.frame[:, origin], found.frame))


def _gwsignal_modes(arguments: Stored, binary: Binary, start: float, step: float) -> TimeModes:
    # gwsignal takes seconds to import.
    from astropy import units
    from lalsimulation.gwsignal import gwsignal_get_waveform_generator

    given = {key: value for key, value in arguments.items() if key not in GWSIGNAL_DEFAULTS}
    if (chosen := given.pop("mode_array", None)) is not None:
        given["ModeArray"] = [(int(float(ell)), int(float(m))) for ell, m in chosen]
    if "eccentricity" in given:
        given["eccentricity"] *= units.one
        given["meanPerAno"] = given.pop("mean_per_ano") * units.rad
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
    return TimeModes(float(modes[2, 2].t0.value), {key: each.value for key, each in modes.items()})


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
        """The binary at zero phase, and its distance."""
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
        fixed = _gwsignal_modes if is_gwsignal(generator) else _lal_modes
        call = _coprecessing_modes if self.coprecessing else fixed
        try:
            binary, distance = self._binary(point)
            orbit = {key: point[key] for key in ORBIT_KEYS & generator.source_parameter_keys}
            how = eccentric_conditioning(lowest) if orbit else conditioning(binary, lowest)
            epoch, modes, frame = call(arguments | orbit, binary, how.start, step)
        except (*DOMAIN_ERRORS, LookupError, TypeError):
            return None
        series = conditioned(harmonics_in(frame, modes, binary[9]), step, how)
        # Of a waveform that is longer than the data, LAL keeps the end.
        epoch += step * max(series.shape[-1] - size, 0)
        (bins,) = np.nonzero((frequencies >= lowest) & (frequencies <= highest))
        band = slice(bins[0], bins[-1] + 1)
        spectra = fft.fft(series[:, -size:].astype(np.complex64, order="C"), size)
        scale = np.exp(-2j * np.pi * epoch * frequencies[band]) * (step / distance / 2)
        # Each polarization is real, so a part's negative frequencies belong to the opposite order.
        own = spectra[:, band] * scale
        opposite = spectra[::-1].take(-bins, axis=1).conj() * scale
        strain = np.zeros((2, len(ORDERS), len(frequencies)), dtype=complex)
        strain[0, :, band] = own + opposite
        strain[1, :, band] = 1j * (own - opposite)
        return strain

    def angles(self, point: Parameters, phase: float) -> Point:
        """The angles of Bilby's that change for the view of the `harmonics` at this phase."""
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
    """The kinds that one of LAL's or gwsignal's time-domain models may have, the better first."""
    if is_gwsignal(generator):
        return [ModeWaveform(generator, False)]
    if not (is_stock_model(generator) and (traits := stock_traits(generator)).time_domain):
        return []
    kinds = [True, False] if traits.coprecessing_modes else [False]
    return [ModeWaveform(generator, coprecessing) for coprecessing in kinds]
