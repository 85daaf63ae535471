"""Whole runs of importance sampling on our likelihood."""

import signal
from dataclasses import replace
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from bilby.gw.detector import CubicSpline
from bilby.gw.prior import CalibrationPriorDict
from problems import (
    HEAVY,
    SPINS,
    Exact,
    assert_same_posterior,
    few_priors,
    heterodyned,
    sample,
    values,
)

from bilby_heterodyne.simulation import PRECESSING_BINARY
from bilby_heterodyne.smc.run import Run


def test_an_interrupted_run_resumes_to_the_same_samples_in_a_pool(monkeypatch):
    likelihood, real = heterodyned(HEAVY, priors=few_priors()), Run.step
    whole = sample(likelihood, few_priors(), nsamples=100, label="whole")
    assert whole.meta_data["heterodyne_mcmc"]["method"] == "importance"

    def interrupted(self, state, run_all):
        if state.steps == 1:
            signal.raise_signal(signal.SIGTERM)
        return real(self, state, run_all)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Run, "step", interrupted)
        sample(likelihood, few_priors(), nsamples=100)
    kept = Path("outdir/label_resume.pickle").read_bytes()
    assert b"bilby_heterodyne" not in kept  # Our classes must stay free to move.
    ifos = HEAVY.interferometers()
    ifos[0].calibration_model = CubicSpline("recalib_H1_", 20, 512, 4)
    knots = {f"recalib_H1_{kind}_{n}": 0.0 for kind in ("amplitude", "phase") for n in range(4)}
    with pytest.raises(ValueError, match="checkpoint"):
        priors = PriorDict(dict(few_priors()) | knots)
        sample(heterodyned(HEAVY, ifos=ifos, priors=priors), priors, nsamples=100)
    assert Path("outdir/label_resume.pickle").read_bytes() == kept
    resumed = sample(likelihood, few_priors(), nsamples=100, npool=2, seed=7, save="hdf5")
    np.testing.assert_array_equal(resumed.samples, whole.samples)


def test_one_likelihood_takes_priors_in_another_basis_of_the_spins(capfd):
    case = replace(PRECESSING_BINARY, approximant="IMRPhenomXP", detectors=("H1", "L1"))
    aligned = {key: value for key, value in few_priors(case).items() if key not in SPINS}
    aligned |= {"chi_1": Uniform(-0.95, 0.95), "chi_2": 0.0}
    reused = sample(heterodyned(case), PriorDict(dict(aligned)), nsamples=300, label="reused")
    assert "XLAL" not in capfd.readouterr().err
    exact = Exact(case.interferometers(), case.generator())
    points = reused.posterior[list(aligned)][:20].to_dict("records")
    np.testing.assert_allclose(
        reused.posterior.log_likelihood[:20], values(exact, points), atol=0.1
    )


@pytest.mark.slow
def test_post_processing_keeps_the_samplers_own_draws():
    """On the exact route Bilby would draw them, and for 8 s of data its times are too narrow."""
    case, priors = replace(HEAVY, duration=8), few_priors(free=("chirp_mass", "geocent_time"))
    likelihood = heterodyned(case, priors=priors, time_marginalization=True)
    likelihood.waveform_generator = case.generator()
    assert not likelihood.grid_usage
    conversion = bilby.gw.conversion.generate_all_bbh_parameters
    posterior = sample(likelihood, priors, nsamples=150, conversion_function=conversion).posterior
    exact, scores = Exact(case.interferometers(), case.generator()), []
    for point in posterior[list(case.injection)][:80].to_dict("records"):
        shifts = np.array([-5e-5, 0, 5e-5])
        near = [point | {"geocent_time": point["geocent_time"] + each} for each in shifts]
        curvature, slope, _ = np.polyfit(shifts, values(exact, near), 2)
        scores.append(slope / np.sqrt(-2 * curvature))
    assert np.std(scores) == pytest.approx(1, abs=0.2)


def calibrated_run(method, marginalized, nsamples=300):
    ifos, priors = HEAVY.interferometers(), few_priors()
    for ifo in ifos:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 4)
        priors.update(
            CalibrationPriorDict.constant_uncertainty_spline(0.1, 0.1, 20, 512, 4, ifo.name)
        )
    flags = dict.fromkeys(["time_marginalization", "calibration_marginalization"], marginalized)
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors, number_of_response_curves=30, **flags)
    result = sample(
        likelihood,
        priors,
        nsamples=nsamples,
        method=method,
        label=method,
    )
    points = result.posterior[list(priors)][:10].to_dict("records")
    # A run this short has every sample checked, and so gets the exact values.
    checked = result.meta_data["heterodyne_mcmc"]["checked_samples"] >= len(result.posterior)
    oracle = likelihood._evaluator().exact if checked else likelihood
    np.testing.assert_allclose(
        result.posterior.log_likelihood[:10], values(oracle, points), atol=1e-6
    )
    return result


def test_sampled_calibration_is_returned_with_its_own_values():
    posterior = calibrated_run("importance", False, nsamples=50).posterior
    assert posterior.recalib_H1_amplitude_1.nunique() == len(posterior) >= 50


@pytest.mark.slow
@pytest.mark.parametrize("marginalized", [False, True])
def test_calibration_against_tempering(marginalized):
    one, two = calibrated_run("importance", marginalized), calibrated_run("tempering", marginalized)
    assert_same_posterior(one, two, one.search_parameter_keys)


@pytest.mark.parametrize("catching", [True, False])
def test_a_binary_that_lal_refuses_without_a_domain_error(catching, log):
    case = replace(HEAVY, approximant="IMRPhenomTPHM", chirp_mass=(20, 900))
    priors = few_priors(case)
    generator = case.generator(catch_waveform_errors=catching)
    likelihood = heterodyned(case, ifos=HEAVY.interferometers(), generator=generator, priors=priors)
    (target,) = likelihood.sampling_problem(priors).schedule(None).levels
    arguments = np.array([[0.99], [0.012]]), np.full(2, -np.inf), 5, np.random.default_rng(0)
    if not catching:
        with pytest.raises(RuntimeError):
            target.estimate(*arguments)
        return
    refused, made = target.estimate(*arguments).values
    assert np.isnan(refused)
    assert made > 50
    assert any(level == "WARNING" and "The model fails" in text for level, text in log)


@pytest.mark.slow
def test_an_error_from_lals_interpolation_is_corrected_with_no_warning(log):
    source = {"chirp_mass": 60.0, "mass_ratio": 0.4, "luminosity_distance": 900.0} | SPINS
    case = replace(HEAVY, approximant="IMRPhenomXPHM", source=source, chirp_mass=(50, 70))
    priors = few_priors(case)
    likelihood = heterodyned(case, priors=priors, max_error=0.003)
    assert likelihood.meta_data["heterodyne"]["route"] == "exact"
    result = sample(likelihood, priors, nsamples=100)
    assert "guide" not in result.meta_data["heterodyne_mcmc"]
    assert not [text for level, text in log if level == "WARNING"]
    points = result.posterior[list(priors)].to_dict("records")
    exact = values(Exact(case.interferometers(), case.generator()), points)
    np.testing.assert_allclose(result.posterior.log_likelihood, exact, atol=1e-9)
    values(likelihood, points[:2])
    assert sum("ThresholdMband" in text for level, text in log if level == "WARNING") == 1


@pytest.mark.parametrize(
    ("key", "prior", "side"),
    [
        ("chirp_mass", Uniform(24, 30.7), "upper"),
        ("luminosity_distance", Uniform(1450, 4000), "lower"),
        ("mass_ratio", Uniform(0.2, 1), None),
    ],
)
def test_a_posterior_that_piles_up_against_a_bound_is_named(key, prior, side, log):
    priors = PriorDict(dict(few_priors()) | {key: prior})
    result = sample(heterodyned(HEAVY, priors=priors), priors, nsamples=200)
    warnings = [text for level, text in log if level == "WARNING"]
    assert [f"of {key} piles up against its {side}" in text for text in warnings] == [True] * bool(
        side
    )
    assert result.meta_data["heterodyne_mcmc"]["cautions"] == "".join(warnings)


def test_set_up_gives_the_same_reference_in_a_pool(heavy):
    assert heterodyned(HEAVY, True, npool=2).fiducial_parameters == heavy.fiducial_parameters
