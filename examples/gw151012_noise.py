"""GW151012 with the PSD fixed and with it marginalized, as Cornish (2021) compares them.

python examples/gw151012_noise.py [--data FOLDER]
"""

import argparse
import time
from pathlib import Path

import bilby
import matplotlib.pyplot as plt
import numpy as np
from open_data import aligned_priors, ligo_event

from bilby_heterodyne import HeterodynedGravitationalWaveTransient, NoisePosterior

MERGER_TIME = 1128678900.44
SHOWN = {
    "mass_1": "Primary mass [solar masses]",
    "mass_2": "Secondary mass [solar masses]",
    "luminosity_distance": "Luminosity distance [Mpc]",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder of GWOSC files")
    parser.add_argument("--outdir", type=Path, default=Path("outdir_gw151012"))
    parser.add_argument("--nsamples", type=int, default=3000)
    parser.add_argument("--npool", type=int, default=1)
    arguments = parser.parse_args()

    interferometers = ligo_event("GW151012", MERGER_TIME, 8, arguments.data)
    priors = aligned_priors(MERGER_TIME, chirp_mass=(12, 30), distance=(100, 4000))
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomXAS", "reference_frequency": 20.0},
    )
    likelihood = HeterodynedGravitationalWaveTransient(interferometers, generator, priors=priors)

    def sample(label: str, noise_marginalization: bool):
        began = time.perf_counter()
        result = bilby.run_sampler(
            likelihood,
            priors,
            sampler="heterodyne_mcmc",
            nsamples=arguments.nsamples,
            noise_marginalization=noise_marginalization,
            npool=arguments.npool,
            seed=1,
            outdir=str(arguments.outdir),
            label=label,
        )
        seconds = time.perf_counter() - began
        print(f"PSD {label}: {len(result.posterior)} independent samples in {seconds:.0f} s")
        return result

    marginalized = sample("marginalized", True)
    noise = NoisePosterior.from_result(marginalized)
    noise.plot(arguments.outdir / "noise.png")
    # Hold the PSD at that run's median, so that only its uncertainty makes the difference.
    frequencies = interferometers[0].frequency_array
    medians = {name: np.median(noise.psds(name), axis=0) for name in ("H1", "L1")}
    likelihood.update_noise(
        {
            name: np.interp(frequencies, noise.frequencies(name), psd)
            for name, psd in medians.items()
        }
    )
    fixed = sample("fixed", False)

    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for result in (fixed, marginalized):
        samples = bilby.gw.conversion.generate_component_masses(result.posterior)
        for axes, (key, label) in zip(panels, SHOWN.items(), strict=True):
            low, median, high = samples[key].quantile([0.05, 0.5, 0.95])
            print(f"PSD {result.label}: {key} {median:.4g}, 90% in {low:.4g} to {high:.4g}")
            axes.hist(samples[key], 30, density=True, histtype="step", label=f"PSD {result.label}")
            axes.set(xlabel=label, yticks=[])
    panels[0].legend()
    figure.savefig(arguments.outdir / "comparison.png", dpi=100)


if __name__ == "__main__":
    main()
