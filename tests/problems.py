"""Simulated problems, and the comparison with Bilby's exact likelihood that most tests end in."""

import copy
import weakref
from dataclasses import replace
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import PriorDict
from scipy import stats

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.simulation import HEAVY_BINARY, Simulation, posterior_walk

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


WALKS = weakref.WeakKeyDictionary()


def near_points(likelihood, count=30):
    """Points of the posterior, as sampled, from a walk of emcee's that set-up never saw."""
    if likelihood not in WALKS:
        setup, twin = likelihood._setup, copy.copy(likelihood._hierarchy)
        as_sampled = setup.marginalization.as_sampled
        # The walk must not count in `grid_usage`, and is short where every call is exact.
        walker = copy.copy(likelihood)
        walker._hierarchy = twin
        points = posterior_walk(
            lambda point: walker.log_likelihood_ratio(as_sampled(point)),
            setup.search_priors.space, setup.reference, 200, 100 if twin else 10,
        )  # fmt: skip
        WALKS[likelihood] = list(map(as_sampled, points))
    return [dict(point) for point in WALKS[likelihood][:count]]


def prior_points(priors, count=30, seed=6):
    bilby.core.utils.random.seed(seed)
    return [priors.sample() for _ in range(count)]


def summary(likelihood):
    return likelihood.meta_data["heterodyne"]


def assert_agrees(likelihood, exact, points, max_error=0.1):
    """The promise: within `max_error` over the posterior, and 1% of the drop further down."""
    expected = values(exact, points)
    reference = likelihood._setup.marginalization.as_sampled(likelihood.fiducial_parameters)
    drop = max(expected.max(), values(exact, [reference])[0]) - expected
    allowed = max_error * np.maximum(1, drop / 10)
    np.testing.assert_array_less(abs(values(likelihood, points) - expected), allowed)


def assert_fast_and_right(likelihood, exact, priors, route="tuned", count=30):
    assert summary(likelihood)["route"] == route
    before = likelihood.grid_usage["exact"]
    assert_agrees(likelihood, exact, near_points(likelihood, count))
    assert likelihood.grid_usage["exact"] == before
    assert_agrees(likelihood, exact, prior_points(priors, count))


class Function(bilby.Likelihood):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def log_likelihood(self, parameters=None):
        return self.function(**parameters)


def sample(likelihood, priors, **options):
    options = {"nsamples": 1000, "seed": 1, "save": False} | options
    return bilby.run_sampler(likelihood, priors, sampler="heterodyne_mcmc", **options)


FEW = ("chirp_mass", "geocent_time", "phase", "luminosity_distance", "psi")


def few_priors(case=HEAVY, free=FEW):
    return PriorDict(case.injection | {key: case.priors()[key] for key in free})


def assert_same_posterior(one, two, keys):
    for key in keys:
        assert stats.ks_2samp(one.posterior[key], two.posterior[key]).pvalue > 2e-4, key
    error = np.hypot(one.log_evidence_err, two.log_evidence_err)
    assert one.log_evidence == pytest.approx(two.log_evidence, abs=4 * error + 0.03)
