"""Neutron stars in one Einstein Telescope, whose rotation with the Earth tells the sky position.

python examples/einstein_telescope.py                            # from 5 Hz, 8192 s
python examples/einstein_telescope.py --minimum-frequency 12     # 1024 s

It simulates and analyses the signal twice, with the Earth turning and with it standing still, and
draws both sky maps.
"""

import argparse
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, PriorDict, Sine, Uniform
from matplotlib.figure import Figure

from bilby_heterodyne import HeterodynedGravitationalWaveTransient, inject_signal

MERGER_TIME = 1187008882.43
SAMPLING_FREQUENCY = 512
INJECTION = {
    "chirp_mass": 1.43, "mass_ratio": 0.9, "chi_1": 0.01, "chi_2": 0.0, "lambda_1": 300.0,
    "lambda_2": 500.0, "luminosity_distance": 500.0, "theta_jn": 0.8, "psi": 0.7, "phase": 1.3,
    "ra": 2.0, "dec": -0.1, "geocent_time": MERGER_TIME,
}  # fmt: skip


def simulate(minimum_frequency: float, response: dict[str, bool], duration: float | None = None):
    """The three detectors with the signal in noise, the waveform generator, and priors."""
    bilby.core.utils.random.seed(1)
    masses = bilby.gw.conversion.chirp_mass_and_mass_ratio_to_component_masses(
        INJECTION["chirp_mass"], INJECTION["mass_ratio"]
    )
    seconds = bilby.gw.utils.calculate_time_to_merger(minimum_frequency, *masses)
    duration = duration or float(2 ** np.ceil(np.log2(seconds + 2)))
    start = round(MERGER_TIME) + 2 - duration
    generator = bilby.gw.WaveformGenerator(
        duration,
        SAMPLING_FREQUENCY,
        start,
        bilby.gw.source.lal_binary_neutron_star,
        parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters,
        waveform_arguments={
            "waveform_approximant": "IMRPhenomXAS_NRTidalv3",
            "reference_frequency": 100.0,
            "minimum_frequency": minimum_frequency,
        },
    )
    interferometers = bilby.gw.detector.InterferometerList(["ET"])
    for ifo in interferometers:
        ifo.minimum_frequency = minimum_frequency
        ifo.maximum_frequency = SAMPLING_FREQUENCY / 2
    interferometers.set_strain_data_from_power_spectral_densities(
        SAMPLING_FREQUENCY, duration, start
    )
    inject_signal(interferometers, INJECTION, generator, **response)

    # As wide in chirp mass as a search pipeline would leave it: some tens of cycles.
    spread = 15 / (seconds * minimum_frequency)
    priors = {
        "chirp_mass": Uniform(1.43 - spread, 1.43 + 1.3 * spread),
        "mass_ratio": Uniform(0.6, 1),
        "luminosity_distance": PowerLaw(2, 50, 4000),
        "theta_jn": Sine(),
        "dec": Cosine(),
        "psi": Uniform(0, np.pi, boundary="periodic"),
        "geocent_time": Uniform(MERGER_TIME - 0.1, MERGER_TIME + 0.1),
    }
    priors |= {key: Uniform(-0.05, 0.05) for key in ("chi_1", "chi_2")}
    priors |= {key: Uniform(0, 3000) for key in ("lambda_1", "lambda_2")}
    priors |= {key: Uniform(0, 2 * np.pi, boundary="periodic") for key in ("ra", "phase")}
    return interferometers, generator, PriorDict(priors)


def analyse(arguments: argparse.Namespace, earth_rotation: bool) -> bilby.result.Result:
    response = {"earth_rotation": earth_rotation, "finite_arms": True}
    interferometers, generator, priors = simulate(arguments.minimum_frequency, response)
    likelihood = HeterodynedGravitationalWaveTransient(
        interferometers, generator, priors=priors, **response
    )
    error = likelihood.log_likelihood_ratio(INJECTION) - likelihood.exact_ratio(INJECTION)
    print(f"{len(likelihood.frequency_nodes)} nodes for {len(generator.frequency_array)} bins")
    print(f"Error in ln L at the injection: {error:.4f}")
    return bilby.run_sampler(
        likelihood,
        priors,
        sampler="heterodyne_mcmc",
        nsamples=arguments.nsamples,
        seed=1,
        outdir=arguments.outdir,
        label="turning" if earth_rotation else "still",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minimum-frequency", type=float, default=5.0)
    parser.add_argument("--nsamples", type=int, default=1000)
    parser.add_argument("--outdir", default="outdir_einstein_telescope")
    arguments = parser.parse_args()
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, 2, subplot_kw={"projection": "mollweide"})
    for axes, earth_rotation in zip(panels, (True, False), strict=True):
        posterior = analyse(arguments, earth_rotation).posterior
        axes.scatter(np.pi - posterior.ra, posterior.dec, s=2, alpha=0.5, lw=0)
        axes.scatter(np.pi - INJECTION["ra"], INJECTION["dec"], marker="+", color="red")
        axes.set(title=f"earth_rotation={earth_rotation}", xticklabels=[])
        axes.grid()
    figure.savefig(Path(arguments.outdir, "sky.png"), dpi=110)


if __name__ == "__main__":
    main()
