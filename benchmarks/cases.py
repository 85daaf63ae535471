"""The simulated analyses that the benchmarks time, and Bilby's likelihoods for them."""

import copy
from dataclasses import replace
from typing import Any

import common
from bilby.gw import likelihood as stock

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.simulation import HEAVY_BINARY, Simulation

HLV = ("H1", "L1", "V1")
HEAVY = replace(HEAVY_BINARY, approximant="IMRPhenomD")
LIGHT = replace(
    HEAVY_BINARY, duration=16, chirp_mass=(7, 9), distance=(50, 2000),
    source=HEAVY_BINARY.source | {"chirp_mass": 8.0, "luminosity_distance": 550.0},
)  # fmt: skip
PRECESSING = Simulation(
    "IMRPhenomXPHM",
    {"chirp_mass": 15.3, "mass_ratio": 0.28, "a_1": 0.45, "a_2": 0.3, "tilt_1": 0.9, "tilt_2": 1.2,
     "phi_12": 1.7, "phi_jl": 0.3, "luminosity_distance": 600.0, "theta_jn": 0.8},
    chirp_mass=(13, 18), distance=(100, 2500), detectors=HLV, duration=8,
)  # fmt: skip
NEUTRON_STARS = Simulation(
    "IMRPhenomXAS_NRTidalv3",
    {"chirp_mass": 1.1975, "mass_ratio": 0.87, "chi_1": 0.01, "chi_2": 0.0, "lambda_1": 300.0,
     "lambda_2": 600.0, "luminosity_distance": 90.0},
    chirp_mass=(1.19, 1.21), distance=(5, 300), detectors=HLV, duration=128,
    sampling_frequency=4096, minimum_frequency=23, minimum_mass_ratio=0.4, maximum_spin=0.05,
)  # fmt: skip
CASES = {
    "heavy, 4 s, IMRPhenomD": HEAVY,
    "light, 16 s, IMRPhenomXAS": LIGHT,
    "8 s, IMRPhenomXPHM": PRECESSING,
    "neutron stars, 128 s": NEUTRON_STARS,
}


def make(kind: str, case: Simulation, ifos: Any, reference: dict | None, **options: Any) -> Any:
    """A likelihood of this kind. Ours searches for its own reference if it is given none.

    Relative binning gets the injection. It divides by its reference, and fails outright on a peak
    whose tidal taper falls inside the band.
    """
    options.setdefault("priors", case.priors())
    if kind == "exact":
        return stock.GravitationalWaveTransient(ifos, case.generator(), **options)
    if kind == "relative binning":
        generator, reference = (
            case.generator("lal_{}_relative_binning"),
            case.injection | {"time_jitter": 0.0},
        )
        return stock.RelativeBinningGravitationalWaveTransient(
            ifos, generator, reference, **options
        )
    if kind == "multiband":
        ifos = copy.deepcopy(ifos)  # With time marginalized, it changes their antenna patterns.
        generator, highest = (
            case.generator("{}_frequency_sequence"),
            4 if "HM" in case.approximant else 2,
        )
        return stock.MBGravitationalWaveTransient(
            ifos, generator, case.chirp_mass[0], highest, **options
        )
    return HeterodynedGravitationalWaveTransient(
        ifos, case.generator(), fiducial_parameters=reference,
        update_fiducial_parameters=reference is None, **options,
    )  # fmt: skip


def unseen_points(case: Simulation, ifos: Any, reference: dict, count: int) -> list[dict]:
    """Points that spread like the posterior, from a walk that no set-up has a part in."""
    return common.walked(make("ours", case, ifos, reference, seed=1), case.priors(), count)
