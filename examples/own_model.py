"""A test of general relativity: a source model of your own that supplies its harmonics.

python examples/own_model.py
"""

import bilby
import numpy as np
from bilby.core.prior import PriorDict, Uniform

from bilby_heterodyne import HeterodynedGravitationalWaveTransient


class Harmonic:
    """Some modes of IMRPhenomXHM, with a dipole term that goes by the orbital frequency."""

    def __init__(self, m: int, modes: list[tuple[int, int]]) -> None:
        self.m, self.modes = m, modes + [(ell, -order) for ell, order in modes]

    def __call__(self, frequency_array, dipole, **binary):
        inside = frequency_array >= 20
        spins = dict.fromkeys(["a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"], 0.0)
        # The sequence form of a model takes any frequencies. lal_binary_black_hole does not.
        polarizations = bilby.gw.source.binary_black_hole_frequency_sequence(
            frequency_array, frequencies=frequency_array[inside], **binary, **spins,
            waveform_approximant="IMRPhenomXHM", reference_frequency=20.0, mode_array=self.modes,
        )  # fmt: skip
        orbital = frequency_array[inside] / self.m
        turn = np.exp(1j * dipole * self.m * (orbital / 10) ** (-7 / 3))
        return {
            name: np.pad(strain * turn, (len(inside) - len(strain), 0))
            for name, strain in polarizations.items()
        }


def dipole_model(frequency_array, mass_1, mass_2, luminosity_distance, theta_jn, phase, dipole):
    """An ordinary Bilby source model: the sum of its harmonics."""
    binary = {"mass_1": mass_1, "mass_2": mass_2, "luminosity_distance": luminosity_distance}
    parts = [
        harmonic(frequency_array, dipole, theta_jn=theta_jn, phase=phase, **binary)
        for harmonic in dipole_model.harmonics.values()
    ]
    return {name: sum(part[name] for part in parts) for name in parts[0]}


# The one line that the heterodyned likelihood looks for. The strongest harmonic comes first.
dipole_model.harmonics = {"m=2": Harmonic(2, [(2, 2), (3, 2)]), "m=3": Harmonic(3, [(3, 3)])}


def main() -> None:
    bilby.core.utils.random.seed(1)
    injection = {
        "chirp_mass": 15.0, "mass_ratio": 0.25, "luminosity_distance": 500.0, "theta_jn": 1.0,
        "phase": 1.3, "dipole": 0.0, "ra": 1.95, "dec": -1.25, "psi": 0.7,
        "geocent_time": 1126259462.4,
    }  # fmt: skip
    generator = bilby.gw.WaveformGenerator(8, 1024, 1126259456, dipole_model)
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1"])
    interferometers.set_strain_data_from_power_spectral_densities(1024, 8, 1126259456)
    interferometers.inject_signal(injection, waveform_generator=generator)
    priors = PriorDict(dict(injection))
    priors.update(
        chirp_mass=Uniform(14.5, 15.5),
        mass_ratio=Uniform(0.15, 0.5),
        dipole=Uniform(-2, 2),
        phase=Uniform(0, 2 * np.pi, boundary="periodic"),
        geocent_time=Uniform(1126259462.35, 1126259462.45),
    )

    likelihood = HeterodynedGravitationalWaveTransient(interferometers, generator, priors=priors)
    exact = bilby.gw.GravitationalWaveTransient(interferometers, generator)
    summary = likelihood.meta_data["heterodyne"]
    print(
        f"{summary['route']} route, harmonics {summary['harmonics']}, {summary['nodes'][0]} nodes"
    )
    error = likelihood.log_likelihood_ratio(injection) - exact.log_likelihood_ratio(injection)
    print(f"Error in ln L at the injection: {error:.4f}")


if __name__ == "__main__":
    main()
