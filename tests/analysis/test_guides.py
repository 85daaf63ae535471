"""Guide models: which is picked, and that none changes the answer."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.waveform_generator import GWSignalWaveformGenerator
from problems import (
    FEW,
    HEAVY,
    SPINS,
    Exact,
    assert_same_posterior,
    few_priors,
    heterodyned,
    sample,
    values,
)

from bilby_heterodyne.waveforms.guides import guide_generator

QUIET = replace(
    HEAVY,
    approximant="IMRPhenomTPHM",
    source={"chirp_mass": 40.0, "mass_ratio": 0.7, "luminosity_distance": 2500.0} | SPINS,
    chirp_mass=(30, 50),
    distance=(100, 8000),
)


def dispersed(
    frequency_array,
    mass_1,
    mass_2,
    luminosity_distance,
    a_1,
    tilt_1,
    phi_12,
    a_2,
    tilt_2,
    phi_jl,
    theta_jn,
    phase,
    dispersion,
    **kwargs,
):
    """A test of general relativity, which needs evenly spaced frequencies."""
    modes = bilby.gw.source.lal_binary_black_hole(
        frequency_array,
        mass_1,
        mass_2,
        luminosity_distance,
        a_1,
        tilt_1,
        phi_12,
        a_2,
        tilt_2,
        phi_jl,
        theta_jn,
        phase,
        **kwargs,
    )
    turn = np.exp(1j * dispersion * 100 / np.maximum(frequency_array, 1))
    return {name: strain * turn for name, strain in modes.items()}


@pytest.mark.slow
def test_a_users_own_slow_model_gets_a_guide():
    generator, priors = HEAVY.generator(), few_priors()
    generator = bilby.gw.WaveformGenerator(
        4, 1024, generator.start_time, dispersed, waveform_arguments=generator.waveform_arguments
    )
    priors["dispersion"] = Uniform(-0.3, 0.3)
    likelihood = heterodyned(
        HEAVY,
        generator=generator,
        priors=priors,
        fiducial_parameters=HEAVY.injection | {"dispersion": 0.0},
    )
    guided, alone = (
        sample(likelihood, priors, nsamples=200, guide=guide, label=str(guide))
        for guide in ("auto", None)
    )
    assert guided.meta_data["heterodyne_mcmc"]["guide"] == "IMRPhenomXHM"
    assert "guide" not in alone.meta_data["heterodyne_mcmc"]
    assert_same_posterior(guided, alone, guided.search_parameter_keys)
    points = guided.posterior[list(priors)][:10].to_dict("records")
    np.testing.assert_allclose(
        guided.posterior.log_likelihood[:10],
        values(Exact(HEAVY.interferometers(), generator), points),
        atol=0.03,
    )
    with pytest.raises(ValueError, match="guide"):
        sample(likelihood, priors, guide="PhenomNothing")


@pytest.mark.parametrize("tides", [{}, {"lambda_1": 50.0, "lambda_2": 400.0}])
def test_a_tidal_guide_has_the_users_tides_or_none(tides):
    name = "IMRPhenomPv2_NRTidalv2"
    case = replace(HEAVY, source=HEAVY.source | {"chirp_mass": 2.0} | tides)
    point = {"lambda_1": 0.0, "lambda_2": 0.0} | case.injection
    expected = replace(case, approximant=name, source=point).generator()
    np.testing.assert_array_equal(
        guide_generator(case.generator(), name).frequency_domain_strain(case.injection)["plus"],
        expected.frequency_domain_strain(point)["plus"],
    )


def test_a_guide_that_cannot_take_the_priors_is_named_and_left_out(log):
    case = replace(QUIET, approximant="IMRPhenomXP")
    priors = few_priors(case)
    problem = heterodyned(case, priors=priors).sampling_problem(priors)
    assert len(problem.schedule("IMRPhenomD").levels) == 1
    assert any(level == "WARNING" and "IMRPhenomD has no waveform" in text for level, text in log)


@pytest.mark.slow
def test_a_loud_unequal_precessing_binary_with_no_guide_a_good_one_and_a_bad_one():
    """The good guide has another final spin. The bad one also lacks higher harmonics."""
    source = {"chirp_mass": 25.0, "mass_ratio": 0.25, "theta_jn": 1.0, "luminosity_distance": 550.0}
    case = replace(HEAVY, approximant="IMRPhenomXPHM", source=source | SPINS, chirp_mass=(20, 30))
    free = [*FEW, "mass_ratio", "a_1", "tilt_1", "theta_jn", "phi_jl", "ra", "dec"]
    # With LAL's interpolation on, this binary would take the exact route, and far longer.
    uninterpolated = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
    generator = case.generator(PhenomXPFinalSpinMod=2, **uninterpolated)
    likelihood = heterodyned(case, True, generator=generator, priors=few_priors(case, free))
    assert likelihood.meta_data["heterodyne"]["reference_snr"] > 25
    alone = sample(likelihood, few_priors(case, free), nsamples=400, guide=None)
    for guide in ("IMRPhenomXPHM", "IMRPhenomXP"):
        guided = sample(likelihood, few_priors(case, free), nsamples=400, guide=guide, label=guide)
        record = guided.meta_data["heterodyne_mcmc"]
        assert (record["guide"], record["converged"]) == (guide, True)
        assert_same_posterior(guided, alone, free)


def assert_guided_to_the_injection(generator):
    priors, ifos = few_priors(QUIET), QUIET.interferometers()
    result = sample(heterodyned(QUIET, True, ifos, generator, priors=priors), priors, nsamples=50)
    record, posterior = result.meta_data["heterodyne_mcmc"], result.posterior
    assert (record["guide"], record["converged"]) == ("IMRPhenomXPHM", True)
    points = posterior[list(priors)][:5].to_dict("records")
    np.testing.assert_allclose(
        posterior.log_likelihood[:5], values(Exact(ifos, generator), points), atol=0.03
    )
    assert abs(posterior.chirp_mass.mean() - 40) < 4 * posterior.chirp_mass.std()


@pytest.mark.slow
def test_a_time_domain_model():
    assert_guided_to_the_injection(QUIET.generator())


@pytest.mark.slow
@pytest.mark.parametrize("through", ["generator", "source model"])
def test_a_gwsignal_model(through):
    pytest.importorskip("pyseobnr")
    generator = replace(QUIET, approximant="SEOBNRv5PHM").generator("gwsignal_{}", lmax_nyquist=1)
    if through == "generator":
        generator = GWSignalWaveformGenerator(
            duration=generator.duration,
            sampling_frequency=generator.sampling_frequency,
            start_time=generator.start_time,
            waveform_arguments=generator.waveform_arguments,
        )
    assert_guided_to_the_injection(generator)
