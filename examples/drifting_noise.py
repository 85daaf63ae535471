"""Noise that grows louder while a neutron-star binary chirps, analysed with and without its drift.

python examples/drifting_noise.py

The noise is quiet on average but loud near the merger. A stationary PSD trusts the last seconds
too much, and its posterior is too narrow. The dynamic spectrum here is estimated from the strain.
"""

import argparse
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np
from bilby.core.prior import Uniform

from bilby_heterodyne import DynamicSpectrum, HeterodynedGravitationalWaveTransient

DURATION, SAMPLING_FREQUENCY, START = 32, 1024, 1187008852.0
INJECTION = {
    "chirp_mass": 1.2, "mass_ratio": 0.9, "chi_1": 0.0, "chi_2": 0.0, "luminosity_distance": 60.0,
    "theta_jn": 0.4, "psi": 0.7, "phase": 1.3, "ra": 3.4, "dec": -0.4, "geocent_time": START + 30,
}  # fmt: skip


def gain(seconds: np.ndarray) -> np.ndarray:
    """The noise's amplitude: six times its usual level around the merger."""
    return 1 + 5 * np.exp(-(((seconds - 30) / 1.5) ** 2))


def simulate(generator):
    """Detectors whose stationary PSD is right on average over the data."""
    bilby.core.utils.random.seed(3)
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1"])
    for ifo in interferometers:
        ifo.minimum_frequency = 40
        ifo.set_strain_data_from_power_spectral_density(SAMPLING_FREQUENCY, DURATION, START)
        scale = gain(ifo.time_array - START)
        noise = np.fft.rfft(np.fft.irfft(ifo.frequency_domain_strain) * scale)
        signal = ifo.get_detector_response(generator.frequency_domain_strain(INJECTION), INJECTION)
        ifo.frequency_domain_strain = noise + signal
        average = ifo.power_spectral_density_array * np.mean(scale**2)
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            ifo.frequency_array, average
        )
    return interferometers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--outdir", type=Path, default=Path("outdir_drift"))
    parser.add_argument("--nsamples", type=int, default=2000)
    arguments = parser.parse_args()

    generator = bilby.gw.WaveformGenerator(
        DURATION, SAMPLING_FREQUENCY, START, bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomXAS", "minimum_frequency": 40.0},
    )  # fmt: skip
    interferometers = simulate(generator)
    sampled = {
        "chirp_mass": Uniform(1.198, 1.202),
        "geocent_time": Uniform(START + 29.98, START + 30.02),
        "luminosity_distance": Uniform(20, 150),
        "phase": Uniform(0, 2 * np.pi, boundary="periodic"),
    }
    estimated = {ifo.name: DynamicSpectrum.from_strain(ifo, 0.7) for ifo in interferometers}

    shown = ["chirp_mass", "geocent_time", "luminosity_distance"]
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for label, spectra in (("stationary", None), ("dynamic", estimated)):
        priors = bilby.core.prior.PriorDict(INJECTION | sampled)
        likelihood = HeterodynedGravitationalWaveTransient(
            interferometers, generator, priors=priors, dynamic_spectra=spectra
        )
        result = bilby.run_sampler(
            likelihood, priors, sampler="heterodyne_mcmc", nsamples=arguments.nsamples, seed=1,
            outdir=str(arguments.outdir), label=label,
        )  # fmt: skip
        for axes, key in zip(panels, shown, strict=True):
            offsets = result.posterior[key] - INJECTION[key]
            sigmas = offsets.mean() / offsets.std()
            print(f"{label}: {key} width {offsets.std():.2g}, {sigmas:+.1f} widths from the truth")
            axes.hist(offsets, 30, density=True, histtype="step", label=f"{label} PSD")
            axes.axvline(0, color="k", lw=0.8)
            axes.set(xlabel=f"{key.replace('_', ' ')}, less the truth", yticks=[])
            axes.locator_params(nbins=4)
    panels[0].legend()
    figure.savefig(arguments.outdir / "drift.png", dpi=100)


if __name__ == "__main__":
    main()
