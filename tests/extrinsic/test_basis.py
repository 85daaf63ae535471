"""The extrinsic integral under the dynamic response, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from problems import SPINS, heterodyned, sample, values
from scipy.special import i0e, logsumexp, softmax
from turning import BOTH, WRAPPED, injected, patterns, time_before_merger

from bilby_heterodyne.extrinsic.series import LOG_LIKELIHOOD

EXTRINSIC = ("ra", "dec", "psi", "phase", "luminosity_distance", "geocent_time")
UNINTERPOLATED = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


def problem(case, snr, generator=None, free=EXTRINSIC):
    ifos, point, priors = injected(case, snr, generator)
    priors["geocent_time"] = Uniform(point["geocent_time"] - 0.04, point["geocent_time"] + 0.04)
    return ifos, point, PriorDict(point | {key: priors[key] for key in free})


def likelihood_of(ifos, point, priors, generator=None, **options):
    return heterodyned(
        WRAPPED, True, ifos, generator, priors=priors, fiducial_parameters=point, **BOTH | options
    )


def brute_force(ifo, point, priors, count):
    """ln of the integral, its error, and weighted declinations, for one detector's quadrupole.

    The sky and the polarization are drawn from their priors. Time and distance are on grids.
    """
    rng = np.random.default_rng(0)
    generator = WRAPPED.generator()
    mask = ifo.frequency_mask
    f = ifo.frequency_array[mask]
    modes = generator.frequency_domain_strain(point | {"luminosity_distance": 1.0})
    weights = 4 / ifo.duration / ifo.power_spectral_density_array[mask]
    before = time_before_merger(generator, point, f)
    times = priors["geocent_time"].rescale((np.arange(24) + 0.5) / 24) - point["geocent_time"]
    data = (ifo.frequency_domain_strain[mask].conj() * weights)[:, np.newaxis]
    data = data * np.exp(-2j * np.pi * np.outer(f, times))
    distances = priors["luminosity_distance"].rescale((np.arange(150) + 0.5) / 150)
    sky = np.array([priors[key].rescale(rng.random(count)) for key in ("ra", "dec", "psi")])
    logs = []
    for part in np.array_split(sky, count // 100, axis=1):
        plus, cross = patterns(ifo, f, before, *part, point["geocent_time"])
        strain = plus * modes["plus"][mask] + cross * modes["cross"][mask]
        x = abs(strain @ data)[..., np.newaxis] / distances
        y = (abs(strain) ** 2 @ weights)[:, np.newaxis, np.newaxis] / distances**2
        logs.extend(logsumexp(np.log(i0e(x)) + x - y / 2, axis=(1, 2)) - np.log(x[0].size))
    return logsumexp(logs) - np.log(count), np.linalg.norm(softmax(logs)), sky[1], softmax(logs)


@pytest.mark.parametrize("count", [3000, pytest.param(40_000, marks=pytest.mark.slow)])
def test_the_integral_against_brute_force(count):
    ifos, point, priors = problem(WRAPPED, 7)
    expected, error, declinations, weights = brute_force(ifos[0], point, priors, count)
    likelihood = likelihood_of(ifos, point, priors, extrinsic_marginalization=True)
    assert len(likelihood._extrinsic._basis.fit) > 2
    assert error < 0.2
    assert values(likelihood, [point]) == pytest.approx([expected], abs=3 * np.hypot(error, 0.05))
    rng = np.random.default_rng(0)
    drawn = [likelihood._extrinsic.estimate(point, rng, 30).drawn[1] for _ in range(400)]
    # A static detector could not tell the sky from its mirror image.
    mean = weights @ declinations
    spread = np.sqrt(weights @ (declinations - mean) ** 2)
    assert np.mean(drawn) == pytest.approx(mean, abs=3 * spread * np.hypot(error, 0.05))


@pytest.mark.slow
def test_the_integrand_is_the_exact_likelihood_at_its_drawn_points():
    source = {
        "chirp_mass": 3.0,
        "mass_ratio": 0.2,
        "theta_jn": 1.3,
        "luminosity_distance": 100.0,
    } | SPINS
    case = replace(WRAPPED, approximant="IMRPhenomXPHM", source=source, detectors=("CE", "V1"))
    case = replace(case, minimum_frequency=8)
    generator = case.generator(**UNINTERPOLATED)
    ifos, point, priors = problem(case, 100, generator)
    likelihood = likelihood_of(ifos, point, priors, generator, extrinsic_marginalization=True)
    on_nodes = likelihood._extrinsic
    exact = likelihood._evaluator().exact
    rng = np.random.default_rng(0)
    for integral in [on_nodes, on_nodes, replace(on_nodes, nodes=None)]:
        found = integral.estimate(point, rng, 30)
        expected = exact.exact_ratio(integral.point(point, found.drawn))
        assert expected > exact.exact_ratio(point) - 10
        assert found.products.sum(axis=0) @ LOG_LIKELIHOOD == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("options", "sampler_options"),
    [
        ({}, {}),
        pytest.param({"time_marginalization": True}, {}, marks=pytest.mark.slow),
        pytest.param({}, {"noise_marginalization": True}, marks=pytest.mark.slow),
    ],
)
def test_a_run_with_one_detector(options, sampler_options):
    ifos, point, priors = problem(WRAPPED, 40, free=[*EXTRINSIC, "theta_jn"])
    likelihood = likelihood_of(ifos, point, priors, **options)
    result = sample(likelihood, priors, nsamples=200, **sampler_options)
    record = result.meta_data["heterodyne_mcmc"]
    assert (record["method"], record["converged"]) == ("importance", True)
    for key in ("ra", "dec"):
        low, high = result.posterior[key].quantile([0.005, 0.995])
        assert low < point[key] < high
    if not sampler_options:
        assert likelihood.check_accuracy(result, 20, stored_values=True).passed
