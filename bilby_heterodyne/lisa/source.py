"""Massive black-hole binaries in LISA's channels, as Bilby source models."""

import math
from collections.abc import Sequence
from functools import partial

import bilby
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer
from lisabeta import pyconstants
from lisabeta.lisa import lisa, lisatools

from .._support.types import Complexes, Floats, Parameters, Point
from .channel import CHANNELS, to_ecliptic

MODES = {"|m|=2": [(2, 2), (3, 2)], "|m|=3": [(3, 3)], "|m|=1": [(2, 1)], "|m|=4": [(4, 4)]}
HIGHEST_MASS_FREQUENCY = 0.2999
#: lisabeta is called on at most this many frequencies at once, which bounds its memory.
CHUNK = 1 << 17


def _tdi(
    frequency_array: Floats,
    approximant: str,
    modes: Sequence[tuple[int, int]],
    minimum_frequency: float = 1e-5,
    **p: float,
) -> dict[str, Complexes]:
    longitude, latitude = to_ecliptic(p["ra"], p["dec"])
    at_barycentre = float(lisatools.tSSBfromLframe(p["geocent_time"], longitude, latitude))
    binary = {
        "m1": p["mass_1"],
        "m2": p["mass_2"],
        "chi1": p["chi_1"],
        "chi2": p["chi_2"],
        "dist": p["luminosity_distance"],
        "inc": p["theta_jn"],
        "phi": p["phase"],
        "psi": p["psi"],
        "lambda": longitude,
        "beta": latitude,
        "Deltat": 0.0,
    }
    strain = np.zeros((3, len(frequency_array)), dtype=complex)
    # The models end here, and refuse an array that starts beyond it or has one frequency.
    cut_off = HIGHEST_MASS_FREQUENCY / ((p["mass_1"] + p["mass_2"]) * pyconstants.MTSUN_SI)
    first, last = np.searchsorted(frequency_array, [minimum_frequency, cut_off]).tolist()
    chunks = math.ceil((last - first) / CHUNK) if last - first > 1 else 0
    for chunk in range(chunks):
        part = slice(*(first + (last - first) * end // chunks for end in (chunk, chunk + 1)))
        frequencies = np.ascontiguousarray(frequency_array[part], dtype=float)
        made = lisa.GenerateLISATDI_SMBH(
            binary,
            gridfreq=frequencies,
            t0=at_barycentre / pyconstants.YRSID_SI,
            modes=list(modes),
            approximant=approximant,
            scale_freq_hm=False,
            TDI="TDIAET",
            TDIrescaled=False,
        )
        # The merger is put at time zero in the constellation. The channel moves it from there.
        turning = 2 * np.pi * (at_barycentre - p["geocent_time"]) * frequencies
        for harmonic in (made[mode] for mode in modes):
            phase = harmonic["phase"] + harmonic["phaseRdelay"] + turning
            carrier = harmonic["amp"] * np.exp(1j * phase)
            for row, key in zip(strain, ("transferL1", "transferL2", "transferL3"), strict=True):
                row[part] += carrier * harmonic[key]
    # lisabeta's Fourier convention is the conjugate of Bilby's.
    return dict(zip(CHANNELS, np.conjugate(strain, out=strain), strict=True))


def binary_black_hole(
    frequency_array: Floats,
    mass_1: float,
    mass_2: float,
    chi_1: float,
    chi_2: float,
    luminosity_distance: float,
    theta_jn: float,
    phase: float,
    ra: float,
    dec: float,
    psi: float,
    geocent_time: float,
    **kwargs: float,
) -> dict[str, Complexes]:
    """The dominant harmonic (IMRPhenomXAS) in each channel, with the full moving response.

    Parameters
    ----------
    frequency_array : ndarray
        Ascending, in Hz.
    mass_1, mass_2, chi_1, chi_2, luminosity_distance, theta_jn, phase : float
        The binary. See `bilby_heterodyne.lisa` for units and conventions.
    ra, dec, psi, geocent_time : float
        Its place in the sky and in time.
    **kwargs
        The one waveform argument is `minimum_frequency`, 1e-5 Hz by default.

    Examples
    --------
    >>> binary = 1e6, 8e5, 0.1, 0.2, 2e4, 0.9, 1.0, 1.2, 0.5, 0.4, 5e4
    >>> sorted(binary_black_hole(np.linspace(1e-3, 5e-3, 9), *binary))
    ['A', 'E', 'T']
    """
    p: Point = {key: value for key, value in locals().items() if key != "kwargs"}
    p |= kwargs
    return _tdi(approximant="IMRPhenomX", modes=[(2, 2)], **p)


def binary_black_hole_harmonics(
    frequency_array: Floats,
    mass_1: float,
    mass_2: float,
    chi_1: float,
    chi_2: float,
    luminosity_distance: float,
    theta_jn: float,
    phase: float,
    ra: float,
    dec: float,
    psi: float,
    geocent_time: float,
    **kwargs: float,
) -> dict[str, Complexes]:
    """Like `binary_black_hole`, with the five modes of IMRPhenomXHM.

    Parameters
    ----------
    frequency_array : ndarray
        Ascending, in Hz.
    mass_1, mass_2, chi_1, chi_2, luminosity_distance, theta_jn, phase : float
        The binary. See `bilby_heterodyne.lisa` for units and conventions.
    ra, dec, psi, geocent_time : float
        Its place in the sky and in time.
    **kwargs
        The one waveform argument is `minimum_frequency`, 1e-5 Hz by default.

    Examples
    --------
    >>> binary = 1e6, 8e5, 0.1, 0.2, 2e4, 0.9, 1.0, 1.2, 0.5, 0.4, 5e4
    >>> sorted(binary_black_hole_harmonics(np.linspace(1e-3, 5e-3, 9), *binary))
    ['A', 'E', 'T']
    """
    p: Point = {key: value for key, value in locals().items() if key != "kwargs"}
    p |= kwargs
    modes = [mode for group in MODES.values() for mode in group]
    return _tdi(approximant="IMRPhenomXHM", modes=modes, **p)


binary_black_hole_harmonics.harmonics = {  # type: ignore[attr-defined]
    label: partial(_tdi, approximant="IMRPhenomXHM", modes=modes) for label, modes in MODES.items()
}


def component_masses(parameters: Parameters) -> tuple[Point, list[str]]:
    """The generator's parameter conversion."""
    converted = bilby.gw.conversion.generate_component_masses(dict(parameters))
    return converted, [key for key in converted if key not in parameters]


def waveform_generator(
    interferometers: Sequence[Interferometer], higher_harmonics: bool = False
) -> WaveformGenerator:
    """A Bilby waveform generator for these channels.

    Parameters
    ----------
    interferometers : list of Channel
        From `channels`.
    higher_harmonics : bool
        Whether to use IMRPhenomXHM in place of IMRPhenomXAS.

    Examples
    --------
    >>> generator = waveform_generator(channels(2**16, 1 / 16))
    """
    first = interferometers[0]
    return bilby.gw.WaveformGenerator(
        first.duration,
        first.sampling_frequency,
        first.start_time,
        binary_black_hole_harmonics if higher_harmonics else binary_black_hole,
        parameter_conversion=component_masses,
        waveform_arguments={
            "minimum_frequency": min(ifo.minimum_frequency for ifo in interferometers)
        },
    )
