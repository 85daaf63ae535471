"""Whole analyses of simulated signals like the catalogues' exceptional events.

python benchmarks/exceptional.py [NAME...] [--nautilus]

With `--nautilus`, that sampler analyses each too, which needs `pip install nautilus-sampler`.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import common
import numpy as np
from bilby.gw.conversion import component_masses_to_chirp_mass
from events import derived, with_bilby, with_nautilus
from scipy.stats import ks_2samp

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.simulation import Simulation

COMPARED = ["chirp_mass", "mass_ratio", "chi_eff", "chi_p", "theta_jn", "luminosity_distance"]
THREE = ("H1", "L1", "V1")
USUAL = {
    "approximant": "IMRPhenomXPHM",
    "distance": (5, 5000),
    "minimum_mass_ratio": 0.05,
    "maximum_spin": 0.99,
}
LONG = {"duration": 128, "sampling_frequency": 4096, "distance": (1, 1000)}
#: Detector-frame masses, spin magnitudes, tilts, inclination, SNR, and the other settings.
SIGNALS = {
    "GW190814": (
        (24.4, 2.72), (0.04, 0.4), (1.5, 1.2), 0.85, 25,
        {"chirp_mass": (5.9, 6.9), "duration": 16, "detectors": THREE},
    ),
    "GW250114": (
        (36.5, 35.0), (0.1, 0.12), (1.9, 1.7), 0.8, 77, {"chirp_mass": (22, 42), "duration": 8},
    ),
    "GW241011": (
        (20.5, 6.2), (0.78, 0.3), (0.55, 1.5), 0.6, 36,
        {"chirp_mass": (8.5, 10.5), "duration": 16, "detectors": ("H1", "V1")},
    ),
    "GW230529": (
        (3.8, 1.45), (0.4, 0.02), (1.9, 1.0), 0.6, 12,
        LONG | {"chirp_mass": (1.98, 2.04), "detectors": ("L1",)},
    ),
    "GW170817": (
        (1.48, 1.28), (0.02, 0.02), (1.0, 2.0), 2.6, 33,
        LONG | {
            "approximant": "IMRPhenomPv2_NRTidalv2", "chirp_mass": (1.18, 1.21),
            "detectors": THREE, "maximum_spin": 0.05, "minimum_frequency": 23,
        },
    ),
}  # fmt: skip


def simulated(name: str) -> Simulation:
    masses, spins, tilts, inclination, snr, settings = SIGNALS[name]
    source = {
        "chirp_mass": float(component_masses_to_chirp_mass(*masses)),
        "mass_ratio": masses[1] / masses[0],
        "theta_jn": inclination,
        "phi_12": 1.7,
        "phi_jl": 0.9,
        "luminosity_distance": 1.0,
    }
    source |= dict(zip(["a_1", "a_2", "tilt_1", "tilt_2"], spins + tilts, strict=True))
    if "Tidal" in settings.get("approximant", ""):
        source |= {"lambda_1": 250.0, "lambda_2": 550.0}
    simulation = Simulation(source=source, **USUAL | settings)
    clean = replace(simulation, seed=None).interferometers()
    squares = sum(ifo.optimal_snr_squared(ifo.frequency_domain_strain).real for ifo in clean)
    return replace(simulation, source=source | {"luminosity_distance": np.sqrt(squares) / snr})


def analysed(name: str, nautilus: bool) -> dict[str, Any]:
    simulation = simulated(name)
    ifos = simulation.interferometers()
    priors = simulation.priors()
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(ifos, simulation.generator(), priors=priors)
    set_up = time.process_time() - began
    samples, row = with_bilby(likelihood, priors)
    row |= {"set-up (CPU s)": set_up, "all (CPU s)": time.process_time() - began}
    if nautilus:
        others, theirs = with_nautilus(likelihood, priors)
        pairs = ((derived(samples)[key], derived(others)[key]) for key in COMPARED)
        row["nautilus's ln B"] = theirs["ln B"]
        row["largest KS distance"] = max(ks_2samp(*pair).statistic for pair in pairs)
    return {"like": name} | row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SIGNALS)}")
    parser.add_argument("--nautilus", action="store_true")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in SIGNALS]:
        parser.error(f"there is no signal {unknown[0]}")
    for name in arguments.names or SIGNALS:
        common.print_table([analysed(name, arguments.nautilus)])


if __name__ == "__main__":
    main()
