"""Priors, frames and models that the extrinsic integral must either take right or leave alone."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, PriorDict, Sine, SlabSpikePrior, Uniform
from bilby.gw.detector import CubicSpline
from bilby.gw.prior import AlignedSpin, CalibrationPriorDict
from problems import FEW, HEAVY, Exact, few_priors, heterodyned, sample, values
from scipy import stats
from scipy.special import logsumexp

from bilby_heterodyne.extrinsic.calibration_draws import calibration_draw
from bilby_heterodyne.parameters.space import make_space

SKY = (*FEW, "ra", "dec")


def changed(free=SKY, **priors):
    return PriorDict(dict(few_priors(free=free)) | priors)


def integrated(priors, case=HEAVY, **options):
    return heterodyned(case, priors=priors, extrinsic_marginalization=True, **options)


def test_a_declination_beyond_the_pole_covers_the_same_sky_again():
    case = replace(HEAVY, source=HEAVY.source | {"dec": 0.9, "luminosity_distance": 2400.0})
    found = [
        integrated(changed(dec=Sine(0, top)), case).log_likelihood_ratio(case.injection)
        for top in (np.pi / 2, np.pi)
    ]
    assert found[1] == pytest.approx(found[0], abs=0.25)


def test_a_frame_that_the_priors_do_not_use():
    frames = {}, {"reference_frame": "H1L1", "time_reference": "H1"}
    found = [integrated(changed(), **each).log_likelihood_ratio(HEAVY.injection) for each in frames]
    assert found[1] == pytest.approx(found[0], abs=0.2)


def test_data_that_start_at_zero_are_periodic():
    ifos = HEAVY.interferometers()
    for ifo in ifos:
        ifo.start_time = 0.0
    usual = integrated(changed()).log_likelihood_ratio(HEAVY.injection)
    assert HEAVY.generator().start_time % HEAVY.duration == 0
    found = integrated(changed(), ifos=ifos).log_likelihood_ratio(HEAVY.injection)
    assert found == pytest.approx(usual, abs=0.25)


def test_a_yes_or_no_constraint_is_met():
    priors = PriorDict(
        dict(changed(), allowed=Constraint(0.5, 1.5)),
        conversion_function=lambda p: {**p, "allowed": 1.0 * (np.asarray(p["dec"]) > -1.2)},
    )
    result = sample(heterodyned(HEAVY, priors=priors), priors, nsamples=50)
    assert result.meta_data["heterodyne_mcmc"]["converged"]
    assert result.posterior.dec.min() > -1.2


@pytest.mark.slow
def test_a_spike_has_its_share_by_the_evidences_of_its_two_parts():
    def run(prior, label):
        priors = changed(FEW, chi_1=prior, chi_2=Uniform(-0.8, 0.8))
        return sample(heterodyned(HEAVY, priors=priors), priors, nsamples=300, label=label)

    slab = Uniform(-0.8, 0.8)
    odds = np.exp(run(0.0, "spike").log_evidence - run(slab, "slab").log_evidence)
    both = run(SlabSpikePrior(slab, spike_location=0.0, spike_height=0.5), "both")
    assert np.mean(both.posterior.chi_1 == 0) == pytest.approx(odds / (1 + odds), abs=0.12)


def test_post_processing_gives_the_priors_back():
    priors = changed()
    conversion = bilby.gw.conversion.generate_all_bbh_parameters
    sample(integrated(priors), priors, nsamples=10, conversion_function=conversion)
    assert all(priors[key] == changed()[key] for key in SKY)


def by_direction(frequency_array, luminosity_distance, phase, psi, strength, **_):
    """At a `strength` of zero, the polarization angle drops out."""
    f = np.maximum(frequency_array, 10)
    turn = 2 * phase - 3e4 * f ** (-5 / 3) + strength * np.sin(2 * psi) * (f / 100) ** 2
    strain = 2e-18 / luminosity_distance * f ** (-7 / 6) * np.exp(1j * turn - (f / 300) ** 2)
    return {"plus": strain, "cross": -0.8j * strain}


@pytest.mark.slow
def test_a_dependence_that_vanishes_at_the_reference_is_found():
    generator = bilby.gw.WaveformGenerator(4, 1024, HEAVY.generator().start_time, by_direction)
    priors = changed(FEW[1:], strength=Uniform(-10, 10))
    guess = HEAVY.injection | {"strength": 0.0}
    likelihood = integrated(priors, generator=generator, fiducial_parameters=guess)
    assert set(likelihood.marginalized_parameters) == set(FEW[1:]) - {"psi"}


def test_the_phase_stays_sampled_where_aligned_spins_can_outweigh_the_orbit():
    case = replace(HEAVY, approximant="IMRPhenomXP")
    for least, kept in ((0.125, False), (0.6, True)):
        priors = changed(FEW, mass_ratio=Uniform(least, 1), chi_1=AlignedSpin(Uniform(0, 0.99)))
        assert ("phase" in integrated(priors, case).marginalized_parameters) == kept


def with_splines(case, error, free, on_nodes):
    """The detectors, the knots' priors, and the integral with the knots given or drawn."""
    ifos, knots = case.interferometers(), CalibrationPriorDict()
    for ifo in ifos:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 4)
        knots.update(knots.constant_uncertainty_spline(error, error, 20, 512, 4, ifo.name))
    plain = integrated(PriorDict(dict(few_priors(case, free)) | knots), case, ifos=ifos)._extrinsic
    plain = plain if on_nodes else replace(plain, nodes=None)
    drawn = replace(plain, calibration=calibration_draw(ifos, make_space(knots)))
    return ifos, knots, plain, drawn


@pytest.mark.parametrize("on_nodes", [True, False])
def test_drawn_calibration_stays_precise_for_a_loud_signal(on_nodes):
    """The sky position cannot make up for three detectors' amplitudes and phases."""
    source = HEAVY.source | {"luminosity_distance": 250.0}
    case = replace(HEAVY, source=source, detectors=("H1", "L1", "V1"))
    free = ("geocent_time", "phase", "luminosity_distance", "ra", "dec", "psi")
    drawn = with_splines(case, 0.04, free, on_nodes)[-1]
    rng = np.random.default_rng(0)
    assert np.std([drawn.estimate(case.injection, rng, 30).value for _ in range(100)]) < 1


@pytest.mark.parametrize("on_nodes", [True, False])
def test_drawn_calibration_is_the_average_over_its_prior(on_nodes):
    ifos, knots, plain, drawn = with_splines(HEAVY, 0.08, ("geocent_time", "phase"), on_nodes)
    rng = np.random.default_rng(0)
    bilby.core.utils.random.seed(0)
    logs = [plain.estimate(HEAVY.injection | knots.sample(), rng, 30).value for _ in range(1500)]
    expected = logsumexp(logs) - np.log(len(logs))
    found = [drawn.estimate(HEAVY.injection, rng, 30) for _ in range(300)]
    ratios = np.exp([each.value - expected for each in found])
    error = np.hypot(stats.sem(ratios), stats.sem(np.exp(logs - expected)))
    assert ratios.mean() == pytest.approx(1, abs=4 * error)
    points = [drawn.point(HEAVY.injection, each.drawn) for each in found[:10]]
    exact = values(Exact(ifos, HEAVY.generator()), points)
    np.testing.assert_allclose(
        [each.products.sum(axis=0) @ [1, 0, -0.5] for each in found[:10]], exact, atol=0.1
    )
