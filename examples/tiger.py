"""A test of general relativity with bilby-tgr's TIGER model, on a simulated signal.

pip install bilby-tgr && python examples/tiger.py
"""

import bilby
import numpy as np
from bilby.core.prior import Uniform
from bilby_tgr.tiger.source import lal_binary_black_hole_TIGER_PhenomX
from scipy.stats import gaussian_kde

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

TIME = 1126259462.4
#: Like GW150914.
BINARY = {
    "chirp_mass": 30.9,
    "mass_ratio": 0.85,
    "a_1": 0.3,
    "a_2": 0.2,
    "theta_jn": 2.6,
    "ra": 1.95,
    "dec": -1.25,
    "luminosity_distance": 1400,
}
DEVIATIONS = [
    *(f"dchi_{order}" for order in ("minus2", "minus1", 0, 1, 2, 3, 4, "5l", 6, "6l", 7)),
    *(f"db_{index}" for index in (1, 2, 3, 4)),
    *(f"dc_{index}" for index in (1, 2, 4, "l")),
]


def main() -> None:
    bilby.core.utils.random.seed(1)
    priors = bilby.gw.prior.BBHPriorDict()
    priors["chirp_mass"] = bilby.gw.prior.UniformInComponentsChirpMass(20, 40)
    priors["geocent_time"] = Uniform(TIME - 0.1, TIME + 0.1)
    # General relativity has every deviation at zero. The test frees one of them.
    priors.update(dict.fromkeys(DEVIATIONS, 0.0))
    priors.convert_floats_to_delta_functions()
    injection = priors.sample() | BINARY
    priors["dchi_3"] = Uniform(-1, 1)

    generator = bilby.gw.WaveformGenerator(
        duration=4,
        sampling_frequency=1024,
        frequency_domain_source_model=lal_binary_black_hole_TIGER_PhenomX,
        waveform_arguments={"waveform_approximant": "IMRPhenomXPHM", "reference_frequency": 20.0},
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    detectors.set_strain_data_from_power_spectral_densities(1024, 4, TIME - 2)
    detectors.inject_signal(parameters=injection, waveform_generator=generator)

    likelihood = HeterodynedGravitationalWaveTransient(detectors, generator, priors=priors)
    result = bilby.run_sampler(likelihood, priors, sampler="heterodyne_mcmc", label="tiger")
    deviation = result.posterior["dchi_3"]
    print(f"dchi_3 at 5%, 50% and 95%: {np.quantile(deviation, [0.05, 0.5, 0.95]).round(3)}")
    ratio = gaussian_kde(deviation)(0)[0] / priors["dchi_3"].prob(0)
    print(f"ln Bayes factor for general relativity: {np.log(ratio):.2f}")


if __name__ == "__main__":
    main()
