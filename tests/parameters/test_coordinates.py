"""The sampler's coordinates, and what a space finds out about its priors."""

import numpy as np
import pytest
from bilby.core.prior import (
    Categorical,
    Constraint,
    Gaussian,
    LogUniform,
    PriorDict,
    Sine,
    SlabSpikePrior,
    Uniform,
)
from bilby.gw.prior import AlignedSpin
from hypothesis import given
from hypothesis import strategies as st
from lal import MTSUN_SI
from lalsimulation import SimInspiralTransformPrecessingNewInitialConditions as cartesian_spins
from scipy.integrate import solve_ivp
from scipy.special import softmax

from bilby_heterodyne.parameters.anomaly import Anomaly, anomaly_advance
from bilby_heterodyne.parameters.coordinates import BinaryCoordinates
from bilby_heterodyne.parameters.space import make_space
from bilby_heterodyne.smc.proposal import to_normal
from bilby_heterodyne.smc.trends import fit_trends


@pytest.mark.parametrize("spins", ["isotropic", "aligned", "aligned with tides"])
def test_the_spin_coordinates_keep_the_prior(spins):
    priors = {"mass_ratio": Uniform(0.05, 1), "theta_jn": Sine(), "phi_jl": Uniform(0, 2 * np.pi)}
    priors |= {"chi_1": AlignedSpin(Uniform(0, 0.9)), "chi_2": Uniform(-0.3, 0.8)}
    if "tides" in spins:
        priors |= {"lambda_1": Uniform(0, 5000), "lambda_2": Uniform(100, 3000)}
    if spins == "isotropic":
        del priors["chi_1"], priors["chi_2"]
        priors |= {
            "a_1": Uniform(0, 0.99),
            "tilt_1": Sine(),
            "a_2": Uniform(0, 0.5),
            "cos_tilt_2": Uniform(-1, 1),
        }
    coordinates = BinaryCoordinates(make_space(priors))
    cube = np.random.default_rng(1).random((60_000, len(priors)))
    plain, logs = coordinates.to_priors(cube)
    assert np.exp(logs).mean() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(softmax(logs) @ plain**2, 1 / 3, atol=0.005)
    np.testing.assert_allclose(
        np.cov(plain.T, aweights=np.exp(logs)), np.eye(len(priors)) / 12, atol=0.002
    )
    inside = np.flatnonzero(np.isfinite(logs))[:200]
    assert np.median(abs(coordinates.from_priors(plain[inside]) - cube[inside])) < 1e-3


def test_the_derived_spins_are_those_of_bilbys_parameters():
    priors = {"mass_ratio": Uniform(0.1, 1), "phi_12": Uniform(0, 2 * np.pi)}
    priors |= {"a_1": Uniform(0, 0.99), "tilt_1": Sine(), "a_2": Uniform(0, 0.5), "tilt_2": Sine()}
    coordinates = BinaryCoordinates(make_space(priors))
    cube = np.random.default_rng(1).random((200, len(priors)))
    cube = cube[np.isfinite(coordinates.log_prior(cube))]
    for p, derived in zip(coordinates.points(cube), coordinates.derived(cube), strict=True):
        q = p["mass_ratio"]
        angles = p["tilt_1"], p["tilt_2"], p["phi_12"], p["a_1"], p["a_2"]
        _, *spins = cartesian_spins(1.0, 0.3, *angles, 4e31, 4e31 * q, 20.0, 0.0)
        first, second = np.reshape(spins, (2, 3))
        total = np.linalg.norm((first + q**2 * second)[:2]) / (1 + q**2)
        assert derived[:2] == pytest.approx([first[2] - second[2], total], abs=1e-6)
        difference = np.linalg.norm((first - q * second)[:2])
        assert np.linalg.norm(derived[2:]) == pytest.approx(difference, abs=1e-6)


@given(st.floats(0, 0.35), st.floats(0.2, 1))
def test_the_anomaly_advances_as_by_peters_equations(eccentricity, ratio):
    """The start is so early that the leading order is all."""
    eta = ratio / (1 + ratio) ** 2
    first = np.cbrt(np.pi * 0.1 * MTSUN_SI * 20 / eta**0.6)

    def slopes(speed, state):
        e = state[0]
        gain = 32 / 5 * eta * speed**9 * (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e**2) ** 3.5
        loss = 304 / 15 * eta * speed**8 * e * (1 + 121 / 304 * e**2) / (1 - e**2) ** 2.5
        return -loss / gain, speed**3 / gain

    expected = solve_ivp(slopes, (first, 0.4), [eccentricity, 0], rtol=1e-6).y[1, -1]
    binary = {"chirp_mass": 20.0, "mass_ratio": ratio, "eccentricity": eccentricity}
    assert anomaly_advance(binary, 0.1) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(("is_true", "lowest"), [(False, 0), (True, 0), (True, -np.pi)])
def test_the_anomalys_coordinate_is_its_late_mean_value_and_keeps_the_prior(is_true, lowest):
    priors = {"chirp_mass": Uniform(15, 35), "mass_ratio": Uniform(0.2, 1)}
    priors |= {"chi_1": Uniform(-0.9, 0.9), "chi_2": Uniform(-0.9, 0.9)}
    priors |= {"eccentricity": Uniform(0, 0.5), "mean_per_ano": Uniform(lowest, lowest + 2 * np.pi)}
    coordinates = BinaryCoordinates(make_space(priors), anomaly=Anomaly(10.0, is_true))
    column = coordinates.space.keys.index("mean_per_ano")
    cube = np.random.default_rng(1).random((30_000, len(priors)))
    logs = coordinates.log_prior(cube)
    cube, weights = cube[np.isfinite(logs)], softmax(logs[np.isfinite(logs)])
    points = coordinates.points(cube)
    binary = {key: np.array([point[key] for point in points]) for key in priors}
    early, e = binary["mean_per_ano"], binary["eccentricity"] * is_true
    assert np.exp(logs).mean() == pytest.approx(1, abs=0.02)
    assert abs(weights @ np.exp(1j * early)) < 0.02

    # Kepler's equation, whose terms in e squared the coordinate need not follow.
    eccentric = np.arctan2(np.sqrt(1 - e**2) * np.sin(early), e + np.cos(early))
    late = eccentric - e * np.sin(eccentric) + anomaly_advance(binary, 10.0)
    misses = abs(np.exp(2j * np.pi * cube[:, column]) - np.exp(1j * late))
    np.testing.assert_array_less(misses, e**2 / 2 + 1e-4)
    again = coordinates.cube_of(points[:200])[:, column]
    np.testing.assert_allclose(np.cos(2 * np.pi * (again - cube[:200, column])), 1, atol=1e-9)


@pytest.mark.parametrize("power", [0, 1])
def test_the_chirp_mass_follows_a_deviation_that_may_build_up_with_distance(power):
    priors = {"chirp_mass": Gaussian(20, 1), "deviation": Gaussian(0, 0.3)}
    priors |= {"luminosity_distance": LogUniform(100, 3000), "recalib_H1_phase_0": Gaussian(0, 1)}
    coordinates = BinaryCoordinates(space := make_space(priors))
    rng = np.random.default_rng(1)
    values = {key: prior.rescale(rng.random(1000)) for key, prior in priors.items()}
    effect = values["deviation"] * (values["luminosity_distance"] / 1000) ** power
    values["chirp_mass"] = 20 + effect + 0.01 * rng.normal(size=1000)
    cube = np.column_stack([priors[key].cdf(values[key]) for key in space.keys])
    x = to_normal(cube, 0.0)
    straight = fit_trends(x, cube, np.ones(1000), coordinates).removed(x, cube, coordinates)
    assert straight[:, space.keys.index("chirp_mass")].std() < effect.std() / 6
    assert coordinates.derived(cube).shape[1] == 1


@pytest.mark.parametrize(
    ("prior", "smooth"),
    [
        (AlignedSpin(Uniform(0, 0.9)), True),
        (Gaussian(0, 1), True),
        (LogUniform(1, 1000), True),
        (SlabSpikePrior(Uniform(-1, 1), spike_location=0.0, spike_height=0.01), False),
        (Categorical(5), False),
    ],
)
def test_spikes_and_discrete_values_are_not_smooth(prior, smooth):
    assert make_space({"x": prior}).is_smooth("x") == smooth


def test_a_flag_that_rules_out_a_hundredth_of_the_prior_is_noticed():
    priors = PriorDict({"x": Uniform(0, 1), "y": Uniform(0, 1), "flag": Constraint(0.5, 1.5)})
    space = make_space(
        PriorDict(
            priors, conversion_function=lambda point: point | {"flag": 1.0 * (point["x"] > 0.01)}
        )
    )
    assert (space.in_constraints("x"), space.in_constraints("y")) == (True, False)


def test_any_two_parameters_meet_in_all_four_corners():
    space = make_space({key: Uniform(0, 1) for key in "abcdef"})
    high = space.corners(16) > 0.5
    pairs = [(i, j) for i in range(6) for j in range(i)]
    assert all(len(np.unique(high[:, pair], axis=0)) == 4 for pair in pairs)
