"""Simulated problems, and the comparison with Bilby's exact likelihood that most tests end in."""

from dataclasses import replace
from pathlib import Path

import bilby
import numpy as np

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.simulation import HEAVY_BINARY, Simulation

ROOT = Path(__file__).resolve().parent.parent
Exact = bilby.gw.GravitationalWaveTransient

HEAVY = replace(HEAVY_BINARY, sampling_frequency=1024)
SPINS = {"a_1": 0.6, "a_2": 0.4, "tilt_1": 1.2, "tilt_2": 0.8, "phi_12": 1.7, "phi_jl": 0.3}
NEUTRON_STARS = Simulation(
    "IMRPhenomXAS_NRTidalv3",
    {"chirp_mass": 1.2, "mass_ratio": 0.9, "chi_1": 0.02, "chi_2": 0.0, "lambda_1": 400.0,
     "lambda_2": 700.0, "luminosity_distance": 90.0},
    chirp_mass=(1.195, 1.205), distance=(10, 300), duration=16, minimum_frequency=55,
    minimum_mass_ratio=0.5, maximum_spin=0.05,
)  # fmt: skip


def heterodyned(case, search=False, ifos=None, generator=None, **options):
    """Without `search`, the injection is the reference."""
    options.setdefault("priors", case.priors())
    if not search:
        options.setdefault("fiducial_parameters", case.injection)
        options.setdefault("update_fiducial_parameters", False)
    ifos, generator = ifos or case.interferometers(), generator or case.generator()
    return HeterodynedGravitationalWaveTransient(ifos, generator, **options)


def values(likelihood, points):
    return np.array([likelihood.log_likelihood_ratio(parameters=dict(point)) for point in points])


def near_points(likelihood, count=30):
    """Mixtures of pairs of points that spread like the posterior, and so none that set-up used."""
    rng, typical = np.random.default_rng(5), likelihood._built.typical
    pairs = [(typical[i], typical[j]) for i, j in rng.integers(len(typical), size=(count, 2))]
    points = [{key: a[key] + 0.003 * (b[key] - a[key]) for key in a} for a, b in pairs]
    return [likelihood._built.scheme.as_sampled(point) for point in points]


def prior_points(priors, count=30, seed=6):
    bilby.core.utils.random.seed(seed)
    return [priors.sample() for _ in range(count)]


def summary(likelihood):
    return likelihood.meta_data["heterodyne"]


def assert_agrees(likelihood, exact, points, max_error=0.1):
    """The promise: within `max_error` over the posterior, and 2% of the drop further down."""
    expected = values(exact, points)
    reference = likelihood._built.scheme.as_sampled(likelihood.fiducial_parameters)
    drop = max(expected.max(), values(exact, [reference])[0]) - expected
    allowed = max_error * np.maximum(1, (drop - 5) / 5)
    np.testing.assert_array_less(abs(values(likelihood, points) - expected), allowed)


def assert_fast_and_right(likelihood, exact, priors, route="tuned", count=30):
    assert summary(likelihood)["route"] == route
    before = likelihood.grid_usage["exact"]
    assert_agrees(likelihood, exact, near_points(likelihood, count))
    assert likelihood.grid_usage["exact"] == before
    assert_agrees(likelihood, exact, prior_points(priors, count))
