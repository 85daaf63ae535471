"""The search for the reference, from all kinds of priors and guesses."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, MultivariateGaussian, MultivariateGaussianDist, Uniform
from problems import (
    HEAVY,
    SPINS,
    Exact,
    assert_agrees,
    assert_fast_and_right,
    heterodyned,
    near_points,
    prior_points,
    summary,
    values,
)

from bilby_heterodyne.preparation.route_choice import choose_models
from bilby_heterodyne.preparation.search import signal

EXACT = Exact(HEAVY.interferometers(), HEAVY.generator())


def assert_beats_injection(likelihood, case=HEAVY):
    exact = Exact(case.interferometers(), case.generator())
    assert values(exact, [likelihood.fiducial_parameters]) > values(exact, [case.injection]) - 0.5


@pytest.mark.parametrize(
    "guess",
    [{"mass_1": 45.0, "mass_2": 25.0, "H1_time": HEAVY.injection["geocent_time"] + 0.05},
     "{chirp_mass: 38, 'mass_ratio': 0.3}", ["chirp_mass=25", "chi_1=0.5"]],
)  # fmt: skip
def test_rough_guesses(guess):
    assert_beats_injection(heterodyned(HEAVY, True, fiducial_parameters=guess))


def test_a_guess_is_kept_and_completed_without_an_update():
    guess = {"mass_1": 38.5, "mass_2": 32.7, "a_1": 0.1, "tilt_1": 0.0, "chi_2": -0.2}
    found = heterodyned(HEAVY, fiducial_parameters=guess).fiducial_parameters
    assert (found["mass_ratio"], found["chi_1"], found["chi_2"]) == pytest.approx(
        (32.7 / 38.5, 0.1, -0.2)
    )
    assert values(EXACT, [found]) > values(EXACT, [HEAVY.injection]) - 1


def test_a_guess_better_than_the_priors_allow_is_kept():
    priors = HEAVY.priors()
    priors["chirp_mass"] = Uniform(24, 26)
    likelihood = heterodyned(HEAVY, True, priors=priors, fiducial_parameters=HEAVY.injection)
    assert likelihood.fiducial_parameters == HEAVY.injection
    assert_agrees(likelihood, EXACT, near_points(likelihood))


def test_a_poor_reference_costs_speed_and_not_accuracy(heavy):
    poor = HEAVY.injection | {"chirp_mass": 24.5, "mass_ratio": 0.2, "ra": 5.0}
    assert_agrees(heterodyned(HEAVY, fiducial_parameters=poor), EXACT, near_points(heavy))


@pytest.mark.parametrize("priors", [None, {"phase": Uniform(0, 2 * np.pi)}])
def test_a_full_reference_needs_no_priors(heavy, priors):
    likelihood = heterodyned(HEAVY, True, priors=priors, fiducial_parameters=HEAVY.injection)
    assert likelihood.fiducial_parameters == HEAVY.injection
    assert_agrees(likelihood, EXACT, near_points(heavy) + prior_points(HEAVY.priors()))
    assert likelihood.grid_usage["exact"] < 5


@pytest.mark.parametrize("seed", [3, None])
def test_data_with_no_signal(seed):
    ifos = replace(HEAVY, seed=seed).interferometers(signal=False)
    likelihood = heterodyned(HEAVY, True, ifos)
    assert_agrees(likelihood, Exact(ifos, HEAVY.generator()), prior_points(HEAVY.priors(), 100))
    assert likelihood.grid_usage["exact"] < 5


@pytest.mark.parametrize("free", [[], ["chirp_mass"], ["luminosity_distance", "ra", "dec"]])
def test_most_parameters_fixed(free):
    priors = bilby.core.prior.PriorDict(
        HEAVY.injection | {key: HEAVY.priors()[key] for key in free}
    )
    likelihood = heterodyned(HEAVY, True, priors=priors)
    assert_beats_injection(likelihood)
    assert_fast_and_right(likelihood, EXACT, priors, count=5)


@pytest.mark.slow
def test_bilbys_default_priors_with_constraints():
    source = {"chirp_mass": 30.9, "mass_ratio": 0.7, "luminosity_distance": 1200.0} | SPINS
    case, priors = (
        replace(HEAVY, approximant="IMRPhenomPv2", source=source),
        bilby.gw.prior.BBHPriorDict(),
    )
    priors.update(geocent_time=HEAVY.priors()["geocent_time"], mass_2=Constraint(5, 30))
    likelihood = heterodyned(case, True, priors=priors)
    assert_beats_injection(likelihood, case)
    assert priors.evaluate_constraints(likelihood.fiducial_parameters)
    assert_fast_and_right(likelihood, Exact(case.interferometers(), case.generator()), priors)


@pytest.mark.slow
def test_joint_and_conditional_priors():
    priors = bilby.core.prior.ConditionalPriorDict(dict(HEAVY.priors()))
    joint = MultivariateGaussianDist(
        ["ra", "dec"], mus=[1.9, -1.2], sigmas=[0.2, 0.05], corrcoefs=np.eye(2)
    )
    priors.update({key: MultivariateGaussian(joint, key) for key in ("ra", "dec")})
    priors["chi_2"] = bilby.core.prior.ConditionalUniform(
        lambda _, chi_1: {"minimum": -0.9, "maximum": 0.5 - 0.3 * chi_1}, minimum=-0.9, maximum=0.9
    )
    likelihood = heterodyned(HEAVY, True, priors=priors)
    assert_beats_injection(likelihood)
    assert_agrees(likelihood, EXACT, near_points(likelihood))


@pytest.mark.slow
def test_a_loud_signal_in_three_detectors():
    source = HEAVY.source | {"luminosity_distance": 30.0, "theta_jn": 1.0}
    case = replace(HEAVY, source=source, distance=(5, 100), detectors=("H1", "L1", "V1"))
    likelihood = heterodyned(case, True)
    assert summary(likelihood)["reference_snr"] > 500
    assert_beats_injection(likelihood, case)
    assert_fast_and_right(
        likelihood, Exact(case.interferometers(), case.generator()), case.priors()
    )


def test_a_time_prior_as_long_as_the_data():
    priors, start = HEAVY.priors(), HEAVY.generator().start_time
    priors["geocent_time"] = Uniform(start, start + HEAVY.duration)
    likelihood = heterodyned(HEAVY, True, priors=priors)
    assert_beats_injection(likelihood)
    assert_fast_and_right(likelihood, EXACT, priors)


def light_signal_in_a_wide_prior(distance):
    source = HEAVY.source | {"chirp_mass": 8.0, "luminosity_distance": distance}
    case = replace(HEAVY, source=source, chirp_mass=(6, 120), duration=16)
    priors = case.priors()
    priors["chirp_mass"] = bilby.gw.prior.UniformInComponentsChirpMass(6, 120)
    return case, priors


def test_a_weak_light_signal_in_a_wide_prior(log):
    case, priors = light_signal_in_a_wide_prior(950.0)
    likelihood = heterodyned(case, True, priors=priors)
    assert 9 < summary(likelihood)["reference_snr"] < 14
    assert_beats_injection(likelihood, case)
    assert summary(likelihood)["search_coverage"] >= 0.9
    assert not [text for level, text in log if level == "WARNING"]


def test_a_search_that_cannot_cover_the_prior_says_so(log, monkeypatch):
    monkeypatch.setattr("bilby_heterodyne.preparation.search.bank.MOST_TEMPLATES", 500)
    case, priors = light_signal_in_a_wide_prior(4000.0)
    likelihood = heterodyned(case, True, priors=priors)
    assert summary(likelihood)["search_coverage"] < 0.9
    assert any(level == "WARNING" and "covered only" in text for level, text in log)
    assert "covered only" in likelihood.sampling_problem(priors).doubts[0]


def test_views_of_a_lower_peak_are_replaced_once_a_walk_has_left_it(heavy):
    setup = heavy._setup
    models = choose_models(heavy._evaluator().exact, setup.placement.builder, setup.search_priors)
    lower = setup.reference | {"luminosity_distance": 2 * setup.reference["luminosity_distance"]}
    rival = lower | {"chirp_mass": 25.0}
    found = signal.Found([lower, lower | {"psi": 0.1}, rival])
    space, rng = setup.search_priors.space, np.random.default_rng(0)
    *views, last = signal._walked_in_all_views(models, space, found, 2, rng).peaks
    assert last == rival
    heights = values(EXACT, views)
    assert heights[0] > values(EXACT, [HEAVY.injection])[0] - 0.5
    assert heights.min() > heights[0] - 9 > values(EXACT, [lower])[0]
