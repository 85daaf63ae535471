"""Long signals, and two references for the dynamic response that share no code with ours."""

from dataclasses import replace

import lal
import lalsimulation
import numpy as np
from bilby.gw.detector import PowerSpectralDensity
from problems import NEUTRON_STARS

from bilby_heterodyne import inject_signal

BOTH = {"earth_rotation": True, "finite_arms": True}
#: The signal lasts for hours, and wraps round its short data. That leaves a likelihood with few
#: bins in which the Earth turns by a radian.
WRAPPED = replace(
    NEUTRON_STARS,
    approximant="IMRPhenomXAS",
    source={
        "chirp_mass": 1.2,
        "mass_ratio": 0.9,
        "chi_1": 0.02,
        "chi_2": 0.0,
        "luminosity_distance": 100.0,
    },
    chirp_mass=(1.2 - 1e-6, 1.2 + 1e-6),
    detectors=("CE",),
    duration=32,
    sampling_frequency=128,
    minimum_frequency=4,
)


def injected(case, snr, generator=None, **options):
    """Detectors with white noise and the dynamic response's signal, its point, and priors."""
    generator = generator or case.generator()
    ifos = case.interferometers(signal=False)
    rng = np.random.default_rng(1)
    for ifo in ifos:
        frequencies = ifo.frequency_array
        ifo.power_spectral_density = PowerSpectralDensity(
            frequency_array=frequencies, psd_array=np.full(len(frequencies), 1e-46)
        )
        noise = rng.normal(size=2 * len(frequencies)).view(complex)
        ifo.strain_data.frequency_domain_strain = noise * np.sqrt(1e-46 * case.duration) / 2
    point = case.injection | {"luminosity_distance": 100.0}
    modes = generator.frequency_domain_strain(dict(point))
    squares = sum(ifo.optimal_snr_squared(ifo.get_detector_response(modes, point)) for ifo in ifos)
    distance = point["luminosity_distance"] = float(100 * np.sqrt(squares.real) / snr)
    inject_signal(ifos, point, generator, **options)
    return ifos, point, replace(case, distance=(distance / 4, 3 * distance)).priors()


def patterns(ifo, frequencies, before, ra, dec, psi, time):
    """F+ and Fx, (skies, frequencies), with the whole delay, so many seconds `before` `time`."""
    ra, dec, psi = (np.reshape(each, (-1, 1)) for each in (ra, dec, psi))
    hour = ra - lal.GreenwichMeanSiderealTime(time) + 2 * np.pi * before / lal.DAYSID_SI
    dec = dec + 0 * hour
    source = np.array([np.cos(dec) * np.cos(hour), np.cos(dec) * np.sin(hour), np.sin(dec)])
    west = np.array([np.sin(hour), -np.cos(hour), 0 * hour])
    north = np.cross(west, source, axis=0)
    north *= np.sign(north[2])
    first = west * np.cos(psi) + north * np.sin(psi)
    second = north * np.cos(psi) - west * np.sin(psi)
    x = frequencies * ifo.length * 1000 / lal.C_SI
    plus = cross = 0
    for arm, half in ((ifo.x, 0.5), (ifo.y, -0.5)):
        one, two, mu = (np.tensordot(arm, each, 1) for each in (first, second, -source))
        transfer = np.exp(1j * np.pi * x * (1 - mu)) * np.sinc(x * (1 + mu)) / 2
        transfer += np.exp(-1j * np.pi * x * (1 + mu)) * np.sinc(x * (1 - mu)) / 2
        plus = plus + half * transfer * (one**2 - two**2)
        cross = cross + half * transfer * 2 * one * two
    arrival = time - ifo.start_time - np.tensordot(ifo.vertex / lal.C_SI, source, 1)
    shift = np.exp(-2j * np.pi * frequencies * arrival)
    return plus * shift, cross * shift


def time_before_merger(generator, point, frequencies):
    """From the slope of the phase of LAL's TaylorF2, to second order."""
    p = generator.parameter_conversion(dict(point))[0]
    spins = [p[f"a_{n}"] * np.cos(p[f"tilt_{n}"]) for n in "12"]
    series = lalsimulation.SimInspiralTaylorF2AlignedPhasing(p["mass_1"], p["mass_2"], *spins, None)
    speed = np.cbrt(np.pi * (p["mass_1"] + p["mass_2"]) * lal.MTSUN_SI * frequencies)
    slope = sum(series.v[k] * (k - 5) / 3 * speed ** (k - 5) for k in range(5)) / frequencies
    return -slope / (2 * np.pi)


def projected_by_lal(ifo, modes, point):
    """The strain from LAL's projection in the time domain. `modes` must fade at both ends."""
    site, frame = ifo.geometry, lal.FrDetector()
    frame.name, frame.prefix = ifo.name, ifo.name[0] + ifo.name[-1]
    frame.vertexLatitudeRadians = site.latitude_radians
    frame.vertexLongitudeRadians = site.longitude_radians
    frame.vertexElevation = site.elevation
    frame.xArmAltitudeRadians, frame.yArmAltitudeRadians = site.xarm_tilt, site.yarm_tilt
    frame.xArmAzimuthRadians = np.radians((90 - site.xarm_azimuth) % 360)
    frame.yArmAzimuthRadians = np.radians((90 - site.yarm_azimuth) % 360)
    frame.xArmMidpoint = frame.yArmMidpoint = 500 * site.length
    detector = lal.CreateDetector(None, frame, lal.LALDETECTORTYPE_IFODIFF)
    rate = ifo.sampling_frequency
    shift = np.exp(-2j * np.pi * ifo.frequency_array * (point["geocent_time"] - ifo.start_time))
    pair = []
    for name in ("plus", "cross"):
        values = np.fft.irfft(modes[name] * shift)
        series = lal.CreateREAL8TimeSeries(
            "", ifo.start_time, 0, 1 / rate, lal.StrainUnit, len(values)
        )
        series.data.data = values
        pair.append(series)
    sky = point["ra"], point["dec"], point["psi"]
    strain = lalsimulation.SimDetectorStrainREAL8TimeSeries(*pair, *sky, detector)
    lead = float(ifo.start_time - strain.epoch) * rate
    return np.fft.rfft(np.roll(strain.data.data, -round(lead)), len(values))
