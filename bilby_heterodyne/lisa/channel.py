"""LISA's TDI channels as Bilby interferometers, with lisabeta's ecliptic coordinates."""

import itertools
import math
from collections.abc import Mapping, Sequence

import bilby
import numpy as np
from bilby.gw.detector import InterferometerList
from lisabeta.lisa import lisatools, pyLISAnoise

from .._support.options import require_memory
from .._support.types import Complexes, Floats, Parameters, Point

OBLIQUITY = math.radians(23.4392911)

CHANNELS = ("A", "E", "T")


def to_ecliptic(ra: float, dec: float, tilt: float = OBLIQUITY) -> tuple[float, float]:
    """The ecliptic longitude and latitude. The opposite `tilt` goes the other way."""
    x = math.cos(dec) * math.cos(ra)
    y = math.cos(dec) * math.sin(ra)
    z = math.sin(dec)
    cosine = math.cos(tilt)
    sine = math.sin(tilt)
    y, z = cosine * y + sine * z, cosine * z - sine * y
    return math.atan2(y, x), math.atan2(z, math.hypot(x, y))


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
        ecliptic = to_ecliptic(point["ra"], point["dec"])
        at_barycentre = lisatools.tSSBfromLframe(time, *ecliptic)
        own = lisatools.ConvertSSBframeParamsToLframe(at_barycentre, *ecliptic, point["psi"], 0.0)
        _, longitude, latitude, psi = own
        images = []
        for side, turns in list(itertools.product((1, -1), range(4)))[1:]:
            turn = turns * math.pi / 2
            seen = time, longitude + turn, side * latitude, side * psi + turn
            _, east, north, angle = lisatools.ConvertLframeParamsToSSBframe(*seen, 0.0)
            ra, dec = to_ecliptic(east, north, -OBLIQUITY)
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
