"""LISA's TDI channels A, E and T as Bilby interferometers, and massive black-hole binaries in them.

Waveforms, the response and the noise curves are lisabeta's. The parameters keep Bilby's names,
because its exact likelihood insists on them::

    mass_1, mass_2       redshifted, in solar masses (or sample chirp_mass and mass_ratio)
    chi_1, chi_2         aligned spins
    luminosity_distance  Mpc
    theta_jn, phase      inclination and orbital phase
    ra, dec              J2000
    psi                  polarization angle, in lisabeta's ecliptic convention
    geocent_time         the merger's arrival at the centre of the constellation, in seconds since
                         the start of lisabeta's orbits
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, PriorDict, Sine, Uniform
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerList

from ._support.memory import require_memory
from ._support.types import Complexes, Floats, Parameters, Point
from .simulation import add_signal_and_noise, named

try:
    from lisabeta import pyconstants
    from lisabeta.lisa import lisa, lisatools, pyLISAnoise
except ImportError as error:
    raise ImportError(
        "bilby_heterodyne.lisa needs lisabeta. Install the extra bilby_heterodyne[lisa] "
        "(pip install '.[lisa]' in a clone), or pip install lisabeta"
    ) from error

__all__ = [
    "Channel",
    "binary_black_hole",
    "binary_black_hole_harmonics",
    "channels",
    "inject",
    "priors",
    "waveform_generator",
]

CHANNELS = ("A", "E", "T")
OBLIQUITY = math.radians(23.4392911)
MODES = {"|m|=2": [(2, 2), (3, 2)], "|m|=3": [(3, 3)], "|m|=1": [(2, 1)], "|m|=4": [(4, 4)]}
HIGHEST_MASS_FREQUENCY = 0.2999
#: lisabeta is called on at most this many frequencies at once, which bounds its memory.
CHUNK = 1 << 17


class Channel(bilby.gw.detector.Interferometer):
    """One TDI channel. The source model holds the response, so this only places it in time.

    Parameters
    ----------
    name : str
        "A", "E" or "T".
    power_spectral_density : PowerSpectralDensity
        Its noise.
    minimum_frequency, maximum_frequency : float
        The analysed band, in Hz.

    Examples
    --------
    >>> isinstance(channels(2**16, 1 / 16)[0], Channel)
    True
    """

    def __init__(
        self,
        name: str,
        power_spectral_density: bilby.gw.detector.PowerSpectralDensity,
        minimum_frequency: float,
        maximum_frequency: float,
    ) -> None:
        site = dict.fromkeys(["latitude", "longitude", "elevation", "xarm_azimuth"], 0.0)
        super().__init__(
            name,
            power_spectral_density,
            minimum_frequency,
            maximum_frequency,
            length=2.5e6,
            yarm_azimuth=60.0,
            **site,
        )

    def time_delay_from_geocenter(self, ra: float, dec: float, time: float) -> float:
        return 0.0

    def mirror_images(self, point: Parameters) -> list[Point]:
        """The seven other views of a binary that a constellation at rest could hardly tell from it.

        They are its reflection in the constellation's plane, and quarter turns about the normal
        (Marsat et al. 2021, arXiv:2003.00357). Set-up climbs from each.
        """
        time = point["geocent_time"]
        ecliptic = _ecliptic(point["ra"], point["dec"])
        at_barycentre = lisatools.tSSBfromLframe(time, *ecliptic)
        own = lisatools.ConvertSSBframeParamsToLframe(at_barycentre, *ecliptic, point["psi"], 0.0)
        _, longitude, latitude, psi = own
        images = []
        for side, turns in list(itertools.product((1, -1), range(4)))[1:]:
            turn = turns * math.pi / 2
            seen = time, longitude + turn, side * latitude, side * psi + turn
            _, east, north, angle = lisatools.ConvertLframeParamsToSSBframe(*seen, 0.0)
            ra, dec = _ecliptic(east, north, -OBLIQUITY)
            theta_jn = math.pi / 2 + side * (point["theta_jn"] - math.pi / 2)
            images.append({**point, "ra": ra, "dec": dec, "psi": angle, "theta_jn": theta_jn})
        return images

    def get_detector_response(
        self,
        waveform_polarizations: Mapping[str, Complexes],
        parameters: Parameters,
        frequencies: Floats | None = None,
    ) -> Complexes:
        strain = waveform_polarizations[self.name]
        if frequencies is None:
            frequencies = self.frequency_array
            strain = strain * self.frequency_mask
        elapsed = parameters["geocent_time"] - self.strain_data.start_time
        return strain * np.exp((-2j * np.pi * elapsed) * frequencies)


def _ecliptic(ra: float, dec: float, tilt: float = OBLIQUITY) -> tuple[float, float]:
    """The ecliptic longitude and latitude. The opposite `tilt` goes the other way."""
    x = math.cos(dec) * math.cos(ra)
    y = math.cos(dec) * math.sin(ra)
    z = math.sin(dec)
    cosine = math.cos(tilt)
    sine = math.sin(tilt)
    y, z = cosine * y + sine * z, cosine * z - sine * y
    return math.atan2(y, x), math.atan2(z, math.hypot(x, y))


def _tdi(
    frequency_array: Floats,
    approximant: str,
    modes: Sequence[tuple[int, int]],
    minimum_frequency: float = 1e-5,
    **p: float,
) -> dict[str, Complexes]:
    longitude, latitude = _ecliptic(p["ra"], p["dec"])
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
        The binary. See the module for units and conventions.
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
        The binary. See the module for units and conventions.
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


def _component_masses(parameters: Parameters) -> tuple[Point, list[str]]:
    converted = bilby.gw.conversion.generate_component_masses(dict(parameters))
    return converted, [key for key in converted if key not in parameters]


def channels(
    duration: float,
    sampling_frequency: float,
    start_time: float = 0.0,
    minimum_frequency: float = 1e-4,
    maximum_frequency: float | None = None,
    names: Sequence[str] = CHANNELS,
) -> InterferometerList:
    """First-generation TDI channels with no data yet.

    The noise is that of the Science Requirements Document, with the Galactic foreground.

    Parameters
    ----------
    duration, start_time : float
        In seconds.
    sampling_frequency, minimum_frequency, maximum_frequency : float
        In Hz. The band ends by default at half the sampling frequency.
    names : sequence of str
        Any of "A", "E" and "T".

    Examples
    --------
    >>> tdi = channels(2**16, 1 / 16)
    """
    if unknown := [name for name in names if name not in CHANNELS]:
        raise ValueError(f"LISA has no channel {unknown[0]}: choose from {', '.join(CHANNELS)}")
    require_memory(duration, sampling_frequency, len(names))
    frequencies = bilby.core.utils.create_frequency_series(sampling_frequency, duration)[1:]
    noise = pyLISAnoise.evaluate_AET_psd(
        frequencies, LISAnoise=pyLISAnoise.LISAnoiseSciRDv1, TDI="TDIAET", TDIrescaled=False
    )
    made = []
    for name in names:
        psd = np.where(noise[f"TDI{name}"] > 0, noise[f"TDI{name}"], np.inf)
        density = bilby.gw.detector.PowerSpectralDensity(frequency_array=frequencies, psd_array=psd)
        made.append(Channel(name, density, minimum_frequency, maximum_frequency or frequencies[-1]))
        made[-1].set_strain_data_from_zero_noise(sampling_frequency, duration, start_time)
    return bilby.gw.detector.InterferometerList(made)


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
        parameter_conversion=_component_masses,
        waveform_arguments={
            "minimum_frequency": min(ifo.minimum_frequency for ifo in interferometers)
        },
    )


def inject(
    interferometers: Sequence[Interferometer],
    generator: WaveformGenerator,
    parameters: Parameters,
    seed: int | None = None,
) -> None:
    """Set the channels' data to a signal.

    Parameters
    ----------
    interferometers : list of Channel
        They are changed in place.
    generator : WaveformGenerator
        From `waveform_generator`.
    parameters : dict
        The binary.
    seed : int, optional
        Seeds Gaussian noise. With no seed there is no noise.

    Examples
    --------
    >>> tdi = channels(2**16, 1 / 16)
    >>> inject(tdi, waveform_generator(tdi), priors((7e5, 9e5), 5e4).sample(), seed=1)
    """
    add_signal_and_noise(interferometers, generator, dict(parameters), seed)


def priors(
    chirp_mass: tuple[float, float],
    merger_time: float,
    time_window: float = 1200.0,
    luminosity_distance: tuple[float, float] = (1e3, 2e5),
) -> PriorDict:
    """Broad priors for a massive black-hole binary.

    Parameters
    ----------
    chirp_mass : tuple of float
        Its range, in redshifted solar masses.
    merger_time, time_window : float
        The merger lies within `time_window` seconds of `merger_time`.
    luminosity_distance : tuple of float
        Its range, in Mpc.

    Examples
    --------
    >>> len(priors(chirp_mass=(7e5, 9e5), merger_time=5e4))
    11
    """
    made = {
        "chirp_mass": Uniform(*chirp_mass),
        "mass_ratio": Uniform(0.1, 1),
        "chi_1": Uniform(-0.99, 0.99),
        "chi_2": Uniform(-0.99, 0.99),
        # Flat, since a Euclidean volume means little at these redshifts.
        "luminosity_distance": PowerLaw(0, *luminosity_distance),
        "theta_jn": Sine(),
        "phase": Uniform(0, 2 * np.pi, boundary="periodic"),
        "ra": Uniform(0, 2 * np.pi, boundary="periodic"),
        "dec": Cosine(),
        "psi": Uniform(0, np.pi, boundary="periodic"),
        "geocent_time": Uniform(merger_time - time_window, merger_time + time_window),
    }
    return named(made)
