"""The Bayes factor for eccentricity in GW170817, beside its Savage-Dickey ratio.

python examples/eccentricity.py [--data FOLDER]
"""

import argparse
from pathlib import Path

import bilby
import numpy as np
from open_data import GW170817, aligned_priors, gw170817_detectors
from scipy.stats import gaussian_kde

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

#: The data start at this frequency in Hz, and the eccentricity is the one that the orbit has there.
LOWEST = 50.0
GREATEST_ECCENTRICITY = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder of GWOSC files")
    parser.add_argument("--outdir", type=Path, default=Path("outdir_eccentricity"))
    arguments = parser.parse_args()

    # EccentricFD has no tides, so the data stop at 384 Hz. Nor has it spins.
    detectors = gw170817_detectors(arguments.data, LOWEST, sampling_frequency=1024)
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_eccentric_binary_black_hole_no_spins,
        waveform_arguments={"minimum_frequency": LOWEST, "reference_frequency": LOWEST},
    )

    def analyse(label: str, eccentricity: bilby.core.prior.Prior):
        priors = aligned_priors(GW170817, (1.18, 1.21), (10, 100), minimum_mass_ratio=0.5)
        del priors["chi_1"], priors["chi_2"]
        priors["eccentricity"] = eccentricity
        likelihood = HeterodynedGravitationalWaveTransient(detectors, generator, priors=priors)
        return bilby.run_sampler(
            likelihood,
            priors,
            label=label,
            sampler="heterodyne_mcmc",
            outdir=str(arguments.outdir),
            seed=1,
        )

    eccentric = analyse("eccentric", bilby.core.prior.Uniform(0, GREATEST_ECCENTRICITY))
    circular = analyse("circular", bilby.core.prior.DeltaFunction(0.0))
    factor = eccentric.log_evidence - circular.log_evidence
    error = np.hypot(eccentric.log_evidence_err, circular.log_evidence_err)
    print(f"ln Bayes factor for eccentricity: {factor:.2f} +- {error:.2f}")

    # Zero is the prior's bound, so a kernel's share beyond it is reflected back.
    samples = eccentric.posterior["eccentricity"]
    density = 2 * gaussian_kde(samples)(0)[0]
    print(f"The same from the Savage-Dickey ratio: {-np.log(density * GREATEST_ECCENTRICITY):.2f}")
    print(f"The eccentricity is below {samples.quantile(0.9):.3f}, with 90% probability")


if __name__ == "__main__":
    main()
