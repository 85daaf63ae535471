"""The LISA binary of Cornish (2021), simulated and sampled. Needs the extra `lisa`.

python examples/lisa.py [--higher-harmonics]
"""

import argparse

import bilby

from bilby_heterodyne import HeterodynedGravitationalWaveTransient, lisa

SAMPLING_FREQUENCY = 0.1


def simulate(duration: float, higher_harmonics: bool):
    """The channels, the waveform generator, the priors and the injected parameters."""
    injection = {
        "chirp_mass": bilby.gw.conversion.component_masses_to_chirp_mass(1.02e6, 7.97e5),
        "mass_ratio": 7.97e5 / 1.02e6,
        "chi_1": 0.6,
        "chi_2": 0.4,
        "luminosity_distance": 2.5e4,
        "theta_jn": 0.9,
        "phase": 1.0,
        "ra": 1.2,
        "dec": 0.5,
        "psi": 0.4,
        "geocent_time": 2e7,
    }
    start_time = injection["geocent_time"] - 0.95 * duration
    # From 1e-4 Hz the signal lasts two months. Shorter data must start higher.
    lowest = 1e-4 * max(1, (5e6 / duration) ** (3 / 8))
    channels = lisa.channels(duration, SAMPLING_FREQUENCY, start_time, lowest)
    generator = lisa.waveform_generator(channels, higher_harmonics)
    lisa.inject(channels, generator, injection, seed=1)
    return channels, generator, lisa.priors((7e5, 9e5), merger_time=2e7 + 100), injection


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=10 * 2**21, help="seconds")
    parser.add_argument("--higher-harmonics", action="store_true")
    parser.add_argument("--nsamples", type=int, default=1000)
    parser.add_argument("--npool", type=int, default=1)
    parser.add_argument("--outdir", default="outdir_lisa")
    arguments = parser.parse_args()

    channels, generator, priors, injection = simulate(
        arguments.duration, arguments.higher_harmonics
    )
    likelihood = HeterodynedGravitationalWaveTransient(channels, generator, priors=priors)
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="heterodyne_mcmc",
        nsamples=arguments.nsamples,
        npool=arguments.npool,
        seed=1,
        outdir=arguments.outdir,
        label="lisa",
    )
    # A quarter turn of both phase and polarization leaves the dominant harmonic as it is.
    shown = {key: value for key, value in injection.items() if key not in ("phase", "psi")}
    result.plot_corner(shown, dpi=80)
    for key, value in shown.items():
        low, high = result.posterior[key].quantile([0.05, 0.95])
        rank = (result.posterior[key] < value).mean()
        print(f"{key}: injected {value:.9g} at quantile {rank:.2f}, 90% in {low:.9g} to {high:.9g}")
    print(likelihood.check_accuracy(result, max_samples=50))


if __name__ == "__main__":
    main()
