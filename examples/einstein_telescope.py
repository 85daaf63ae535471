"""A neutron-star binary in the Einstein Telescope, with a detector class that turns with the Earth.

python examples/einstein_telescope.py                            # from 12 Hz, 1024 s
python examples/einstein_telescope.py --minimum-frequency 5      # 8192 s, ten million bins
"""

import argparse

import bilby
import lal
import numpy as np
from bilby.core.prior import Cosine, PriorDict, Sine, Uniform

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

MERGER_TIME, SAMPLING_FREQUENCY = 1187008882.43, 2560
INJECTION = {
    "chirp_mass": 1.2, "mass_ratio": 0.9, "chi_1": 0.01, "chi_2": 0.0, "lambda_1": 300.0,
    "lambda_2": 500.0, "luminosity_distance": 300.0, "theta_jn": 0.8, "psi": 0.7, "phase": 1.3,
    "ra": 3.4, "dec": 0.4, "geocent_time": MERGER_TIME,
}  # fmt: skip


def time_to_merger(frequencies, chirp_mass: float):
    """Seconds, at leading order, for the dominant harmonic."""
    mass = chirp_mass * lal.MTSUN_SI
    return 5 / 256 * mass * (np.pi * mass * frequencies) ** (-8 / 3)


class RotatingInterferometer(bilby.gw.detector.Interferometer):
    """Each frequency sees the antenna pattern and delay of the moment that it passes.

    Taking `frequencies` is what lets the heterodyned likelihood call it at the nodes alone.
    """

    def get_detector_response(self, waveform_polarizations, parameters, frequencies=None):
        plus, cross = waveform_polarizations["plus"], waveform_polarizations["cross"]
        if frequencies is not None:
            return self._project(plus, cross, parameters, frequencies)
        strain = np.zeros(len(plus), dtype=complex)
        for bins in np.array_split(np.flatnonzero(self.frequency_mask), len(plus) // 50_000 + 1):
            strain[bins] = self._project(
                plus[bins], cross[bins], parameters, self.frequency_array[bins]
            )
        return strain

    def _project(self, plus, cross, p, frequencies):
        before = time_to_merger(frequencies, p["chirp_mass"])
        sidereal = lal.GreenwichMeanSiderealTime(p["geocent_time"]) % (2 * np.pi)
        hour = p["ra"] - sidereal + 2 * np.pi * before / lal.DAYSID_SI
        cosine, sine, zero = np.cos(hour), np.sin(hour), np.zeros(len(hour))
        up, out = np.sin(p["dec"]), np.cos(p["dec"])
        west, north = (
            np.array([sine, -cosine, zero]),
            np.array([-up * cosine, -up * sine, out + zero]),
        )
        pulled = self.detector_tensor @ west
        even = np.sum(pulled * west - (self.detector_tensor @ north) * north, axis=0)
        pattern = (even + 2j * np.sum(pulled * north, axis=0)) * np.exp(-2j * p["psi"])
        x, y, z = self.vertex / lal.C_SI
        arrival = (p["geocent_time"] - self.start_time) - (out * (x * cosine + y * sine) + up * z)
        return (pattern.real * plus + pattern.imag * cross) * np.exp(
            -2j * np.pi * frequencies * arrival
        )


def simulate(minimum_frequency: float, duration: float | None = None):
    """The three detectors with the signal in noise, the waveform generator, and priors."""
    bilby.core.utils.random.seed(1)
    chirp = time_to_merger(minimum_frequency, INJECTION["chirp_mass"])
    duration = duration or float(2 ** np.ceil(np.log2(1.1 * chirp + 2)))
    span = SAMPLING_FREQUENCY, duration, round(MERGER_TIME) + 2 - duration
    generator = bilby.gw.WaveformGenerator(
        duration, SAMPLING_FREQUENCY, span[2], bilby.gw.source.lal_binary_neutron_star,
        parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters,
        waveform_arguments={
            "waveform_approximant": "IMRPhenomXAS_NRTidalv3", "reference_frequency": 100.0,
            "minimum_frequency": minimum_frequency,
        },
    )  # fmt: skip
    interferometers = bilby.gw.detector.InterferometerList(["ET"])
    for ifo in interferometers:
        ifo.__class__ = RotatingInterferometer
        ifo.minimum_frequency, ifo.maximum_frequency = minimum_frequency, SAMPLING_FREQUENCY / 2
        ifo.set_strain_data_from_power_spectral_density(*span)
        signal = ifo.get_detector_response(generator.frequency_domain_strain(INJECTION), INJECTION)
        ifo.frequency_domain_strain = ifo.frequency_domain_strain + signal
    # As wide in chirp mass as a search pipeline would leave it: some tens of cycles.
    spread = 1.2 * 30 / (chirp * minimum_frequency * 8 / 3)
    priors = {
        "chirp_mass": Uniform(1.2 - spread, 1.2 + 1.3 * spread),
        "mass_ratio": Uniform(0.6, 1),
        "luminosity_distance": Uniform(50, 1000),
        "theta_jn": Sine(),
        "dec": Cosine(),
        "psi": Uniform(0, np.pi, boundary="periodic"),
        "geocent_time": Uniform(MERGER_TIME - 0.1, MERGER_TIME + 0.1),
    }
    priors |= {key: Uniform(-0.05, 0.05) for key in ("chi_1", "chi_2")}
    priors |= {key: Uniform(0, 3000) for key in ("lambda_1", "lambda_2")}
    priors |= {key: Uniform(0, 2 * np.pi, boundary="periodic") for key in ("ra", "phase")}
    return interferometers, generator, PriorDict(priors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minimum-frequency", type=float, default=12.0)
    parser.add_argument("--nsamples", type=int, default=500)
    parser.add_argument("--outdir", default="outdir_einstein_telescope")
    arguments = parser.parse_args()
    interferometers, generator, priors = simulate(arguments.minimum_frequency)
    likelihood = HeterodynedGravitationalWaveTransient(interferometers, generator, priors=priors)
    exact = bilby.gw.GravitationalWaveTransient(interferometers, generator)
    error = likelihood.log_likelihood_ratio(INJECTION) - exact.log_likelihood_ratio(INJECTION)
    print(f"{len(likelihood.frequency_nodes)} nodes for {len(generator.frequency_array)} bins")
    print(f"Error in ln L at the injection: {error:.4f}")

    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="heterodyne_mcmc",
        nsamples=arguments.nsamples,
        ntemps=4,  # The posterior is broad, so it needs tempering. A few temperatures will do.
        seed=1,
        outdir=arguments.outdir,
        label="einstein_telescope",
    )
    for key, value in INJECTION.items():
        low, high = result.posterior[key].quantile([0.05, 0.95])
        print(f"{key}: injected {value:.14g}, 90% in {low:.14g} to {high:.14g}")


if __name__ == "__main__":
    main()
