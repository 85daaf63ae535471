"""Places where LAL gives something else on a sequence of frequencies than on the full grid."""

from dataclasses import replace

import bilby
import lal
import pytest
from bilby.core.prior import Uniform
from problems import (
    HEAVY,
    NEUTRON_STARS,
    SPINS,
    Exact,
    assert_agrees,
    few_priors,
    heterodyned,
    near_points,
    summary,
)

SOURCE = {"chirp_mass": 30.9, "mass_ratio": 0.98, "luminosity_distance": 700.0}


@pytest.mark.slow
def test_exactly_equal_masses():
    case = replace(HEAVY, approximant="IMRPhenomXPHM", source=SOURCE | SPINS)
    likelihood = heterodyned(case, priors=few_priors(case, ["mass_ratio"]))
    assert summary(likelihood)["route"] == "tuned"
    exact = Exact(case.interferometers(), case.generator())
    assert_agrees(likelihood, exact, [case.injection | {"mass_ratio": 1.0}])


@pytest.mark.parametrize("update", [True, False])
@pytest.mark.slow
def test_a_guess_with_exactly_equal_masses(update):
    case = replace(
        HEAVY,
        approximant="IMRPhenomXPHM",
        source=SOURCE | SPINS | {"mass_ratio": 1.0, "luminosity_distance": 1400.0},
    )
    priors = few_priors(case, ["chirp_mass", "mass_ratio"])
    options = {"fiducial_parameters": case.injection, "update_fiducial_parameters": update}
    likelihood = heterodyned(case, priors=priors, **options)
    assert summary(likelihood)["route"] == "tuned"
    exact = Exact(case.interferometers(), case.generator())
    assert_agrees(likelihood, exact, [case.injection, case.injection | {"mass_ratio": 0.97}])


@pytest.mark.slow
def test_plain_calls_where_lals_interpolation_errs_at_the_top_of_the_peak():
    heavy = {"chirp_mass": 144.0, "mass_ratio": 0.76, "a_1": 0.9, "a_2": 0.8, "tilt_1": 1.2}
    source = SPINS | heavy | {"theta_jn": 1.2, "luminosity_distance": 2500.0}
    case = replace(HEAVY, approximant="IMRPhenomXPHM", source=source, chirp_mass=(60, 200))
    likelihood = heterodyned(case, search=True)
    assert_agrees(
        likelihood, Exact(case.interferometers(), case.generator()), near_points(likelihood, 200)
    )


def test_a_reference_frequency_of_zero_keeps_the_harmonics_and_the_phase_integral():
    case = replace(HEAVY, approximant="IMRPhenomXHM", source=HEAVY.source | {"mass_ratio": 0.5})
    likelihood = heterodyned(
        case,
        generator=case.generator(reference_frequency=0.0),
        priors=few_priors(case, ["chirp_mass", "phase"]),
        extrinsic_marginalization=True,
    )
    assert len(summary(likelihood)["harmonics"]) == 4
    assert likelihood.marginalized_parameters == ["phase"]


def test_tides_that_bilby_left_in_the_users_dictionary():
    case = NEUTRON_STARS
    ours, theirs = (case.generator(lal_waveform_dictionary=lal.CreateDict()) for _ in range(2))
    likelihood = heterodyned(
        case, generator=ours, priors=few_priors(case, ["lambda_1", "lambda_2"])
    )
    point = case.injection | {"lambda_1": 0.0, "lambda_2": 0.0}
    assert_agrees(likelihood, Exact(case.interferometers(), theirs), [point])


def test_trials_with_spins_above_1_print_nothing(capfd):
    case = replace(HEAVY, approximant="IMRPhenomXP", source=SOURCE | SPINS)
    given = {
        key: prior for key, prior in case.priors().items() if not key.startswith(("a_", "tilt"))
    }
    for body in "12":
        given[f"chi_{body}"] = Uniform(-0.9, 0.9)
        given[f"chi_{body}_in_plane"] = Uniform(0, 0.9)
        given[f"a_{body}"] = bilby.core.prior.Constraint(0, 0.99)
    convert = bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters
    priors = bilby.core.prior.PriorDict(given, conversion_function=lambda p: convert(p)[0])
    assert summary(heterodyned(case, True, priors=priors))["route"] == "tuned"
    assert "XLAL" not in capfd.readouterr().err
