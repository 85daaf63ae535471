"""`extrinsic_marginalization` beside other options, against Bilby's own marginalizations."""

import copy
from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.detector import PowerSpectralDensity
from bilby.gw.detector.calibration import CubicSpline
from bilby.gw.prior import CalibrationPriorDict
from problems import HEAVY, Exact, few_priors, heterodyned, sample, values
from scipy.special import i0e, logsumexp, softmax

TIME = HEAVY.injection["geocent_time"]
TIMES = TIME + np.linspace(-0.003, 0.003, 61)


def narrow_priors():
    priors = few_priors(free=["chirp_mass", "phase"])
    priors["geocent_time"] = Uniform(TIMES[0], TIMES[-1])
    return priors


def over_times(exact):
    return logsumexp(
        values(exact, [HEAVY.injection | {"geocent_time": t} for t in TIMES]), b=1 / 60
    )


def test_with_a_new_psd():
    ours = heterodyned(HEAVY, priors=narrow_priors(), extrinsic_marginalization=True)
    before, ifos = ours.log_likelihood_ratio(HEAVY.injection), HEAVY.interferometers()
    psd = ifos[0].power_spectral_density_array * (0.3 + ifos[0].frequency_array / 200)
    ours.update_noise({"H1": psd})
    ifos[0].power_spectral_density = PowerSpectralDensity(ifos[0].frequency_array, psd)
    expected = over_times(
        Exact(ifos, HEAVY.generator(), priors=narrow_priors(), phase_marginalization=True)
    )
    assert abs(expected - before) > 10
    assert ours.log_likelihood_ratio(HEAVY.injection) == pytest.approx(expected, abs=0.2)


@pytest.mark.slow
def test_calibration_curves_on_a_loud_signal():
    """A few of the curves then have all the weight. The time and the phase alone are free."""
    case = replace(HEAVY, source=HEAVY.source | {"luminosity_distance": 150.0})
    ifos, priors = case.interferometers(), few_priors(case, ("geocent_time", "phase"))
    for ifo in ifos:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 10)
        priors.update(
            CalibrationPriorDict.constant_uncertainty_spline(0.05, 0.05, 20, 512, 10, ifo.name)
        )
    options = {"extrinsic_marginalization": True, "calibration_marginalization": True}
    ours = heterodyned(case, ifos=ifos, priors=priors, **options)
    delays = np.linspace(-0.002, 0.002, 401)
    for mass in np.linspace(30.88, 30.92, 5):
        point, overlaps, powers = case.injection | {"chirp_mass": mass}, 0, 0
        for ifo in case.interferometers():
            band, curves = ifo.frequency_mask, ours.calibration_draws[ifo.name]
            h = ifo.get_detector_response(case.generator().frequency_domain_strain(point), point)[
                band
            ]
            weighted = 4 / ifo.duration * h / ifo.power_spectral_density_array[band]
            shifts = np.exp(-2j * np.pi * np.outer(ifo.frequency_array[band], delays))
            overlaps += curves * (ifo.frequency_domain_strain[band].conj() * weighted) @ shifts
            powers += abs(curves) ** 2 @ (h.conj() * weighted).real
        logs = abs(overlaps) + np.log(i0e(abs(overlaps))) - powers[:, np.newaxis] / 2
        expected = logsumexp(logs) + np.log(1e-5 / 0.2 / len(powers))
        assert ours.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("curves", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_with_bilbys_calibration_curves(curves):
    ifos, priors = HEAVY.interferometers(), narrow_priors()
    for ifo in ifos:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 5)
        priors.update(
            CalibrationPriorDict.constant_uncertainty_spline(0.1, 0.1, 20, 512, 5, ifo.name)
        )
    options = {"calibration_marginalization": True, "number_of_response_curves": curves}
    bilby.core.utils.random.seed(0)  # Bilby draws the curves, and by chance two may outweigh all.
    exact = Exact(
        copy.deepcopy(ifos),
        HEAVY.generator(),
        priors=priors.copy(),
        **options,
        phase_marginalization=True,
    )
    # It reads the curves that Bilby's has just stored.
    ours = heterodyned(HEAVY, ifos=ifos, priors=priors, extrinsic_marginalization=True, **options)
    np.testing.assert_allclose(ours.calibration_draws["L1"], exact.calibration_draws["L1"])
    point = priors.sample() | HEAVY.injection
    assert ours.log_likelihood_ratio(point) == pytest.approx(over_times(exact), abs=0.3)

    draws = [
        ours.generate_posterior_sample_from_marginalized_likelihood(dict(point)) for _ in range(30)
    ]
    plain = ours._evaluator().exact.unmarginalized()
    for draw in draws[:3]:
        logs = [plain.detector_values(draw | {"recalib_index": n}).sum() for n in range(curves)]
        assert softmax(logs)[draw["recalib_index"]] > 1e-4
    assert len({draw["recalib_index"] for draw in draws}) > 2
    assert sample(ours, priors, nsamples=20).meta_data["heterodyne_mcmc"]["converged"]
