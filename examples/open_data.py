"""Bilby interferometers with open data, fetched from GWOSC or read from a folder of its files."""

import math
from pathlib import Path

import bilby
import numpy as np
from gwpy.timeseries import TimeSeries

#: The GPS times of that merger, and of the glitch in Livingston's data before it.
GW170817 = 1187008882.43
L1_GLITCH = 1187008881.389


def read_strain(detector: str, merger_time: float, folder: Path | None) -> TimeSeries:
    """32 s of strain around the merger."""
    if folder is None:
        return TimeSeries.fetch_open_data(
            detector, round(merger_time) - 16, round(merger_time) + 16
        )
    for path in sorted(folder.glob(f"?-{detector}_*-*-*.hdf5")):
        start, length = map(int, path.stem.split("-")[-2:])
        if start < merger_time < start + length:
            strain = TimeSeries.read(path, format="hdf5.gwosc")
            first = max(round(merger_time) - 16, start)
            return strain.crop(first, min(first + 32, start + length))
    raise SystemExit(f"{folder} has no GWOSC file for {detector} that covers GPS {merger_time}")


def make_interferometer(
    strain: TimeSeries,
    detector: str,
    merger_time: float,
    duration: float,
    asd_file: Path | None = None,
    sampling_frequency: float = 2048,
    minimum_frequency: float = 20,
) -> bilby.gw.detector.Interferometer:
    """Data that end 2 s after the merger. The PSD is the file's if it exists, or else Welch's."""
    ifo = bilby.gw.detector.get_empty_interferometer(detector)
    if strain.sample_rate.value != sampling_frequency:
        strain = strain.resample(sampling_frequency)
    if asd_file and asd_file.exists():
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(asd_file=str(asd_file))
    else:
        psd = strain.psd(fftlength=2, overlap=1, window="hann", method="median")
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=psd.frequencies.value, psd_array=psd.value
        )
    end = round(merger_time) + 2
    ifo.strain_data.roll_off = 0.4
    ifo.set_strain_data_from_gwpy_timeseries(strain.crop(end - duration, end))
    # Stay below the resampling filter's roll-off.
    ifo.minimum_frequency, ifo.maximum_frequency = minimum_frequency, 0.375 * sampling_frequency
    return ifo


def ligo_event(
    name: str, merger_time: float, duration: float, folder: Path | None
) -> bilby.gw.detector.InterferometerList:
    """Hanford and Livingston, with the ASDs `NAME_H1_ASD.txt` and so on if the folder has them."""
    ifos = []
    for detector in ("H1", "L1"):
        strain = read_strain(detector, merger_time, folder)
        asd_file = folder / f"{name}_{detector}_ASD.txt" if folder else None
        ifos.append(make_interferometer(strain, detector, merger_time, duration, asd_file))
    return bilby.gw.detector.InterferometerList(ifos)


def gw170817_detectors(
    folder: Path | None, minimum_frequency: float, sampling_frequency: float = 4096
) -> list:
    """The 16 s that the 32 s files allow, with Livingston's glitch gated."""
    ifos = []
    for name in ("H1", "L1", "V1"):
        strain = read_strain(name, GW170817, folder).highpass(0.6 * minimum_frequency)
        if name == "L1":
            ramp = np.clip((abs(strain.times.value - L1_GLITCH) - 0.08) / 0.25, 0, 1)
            strain = strain * np.sin(np.pi / 2 * ramp) ** 2
        ifos.append(
            make_interferometer(
                strain, name, GW170817, 16, None, sampling_frequency, minimum_frequency
            )
        )
    return ifos


def aligned_priors(
    merger_time: float,
    chirp_mass: tuple[float, float],
    distance: tuple[float, float],
    minimum_mass_ratio: float = 0.125,
    maximum_spin: float = 0.9,
) -> bilby.core.prior.PriorDict:
    """Priors for a binary with aligned spins, uniform in volume."""
    prior, turn = bilby.core.prior, math.tau
    priors = {
        "chirp_mass": prior.Uniform(*chirp_mass),
        "mass_ratio": prior.Uniform(minimum_mass_ratio, 1),
        "chi_1": prior.Uniform(-maximum_spin, maximum_spin),
        "chi_2": prior.Uniform(-maximum_spin, maximum_spin),
        "luminosity_distance": prior.PowerLaw(2, *distance),
        "theta_jn": prior.Sine(),
        "ra": prior.Uniform(0, turn, boundary="periodic"),
        "dec": prior.Cosine(),
        "psi": prior.Uniform(0, turn / 2, boundary="periodic"),
        "phase": prior.Uniform(0, turn, boundary="periodic"),
        "geocent_time": prior.Uniform(merger_time - 0.1, merger_time + 0.1),
    }
    for key, each in priors.items():
        each.name, each.latex_label = key, None
    return prior.PriorDict(priors)
