"""The harmonics of IMRPhenomXPHM with SpinTaylor angles, against Bilby's waveform."""

import pickle
from dataclasses import replace

import lalsimulation
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import (
    FEW,
    HEAVY,
    SPINS,
    Exact,
    assert_agrees,
    few_priors,
    heterodyned,
    prior_points,
    sample,
    summary,
    values,
)

from bilby_heterodyne.waveforms.lal_model import LalModel
from bilby_heterodyne.waveforms.model import mode_groups

SOURCE = {"chirp_mass": 26.0, "mass_ratio": 0.2, "luminosity_distance": 700.0, "theta_jn": 1.2}
CASE = replace(HEAVY, approximant="IMRPhenomXPHM", source=SOURCE | SPINS, sampling_frequency=1024)
CATALOGUE = {
    "PhenomXPrecVersion": 320,
    "PhenomXPFinalSpinMod": 2,
    "PhenomXHMReleaseVersion": 122022,
    "PhenomXHMThresholdMband": 0,
    "PhenomXPHMThresholdMband": 0,
}
GWTC_4 = {"minimum_frequency": 10.0, "reference_frequency": 10.0}
BINS = np.unique(np.geomspace(80, 2000, 150).astype(int))


def harmonics(generator, point, **options):
    """(2, harmonics, BINS), weighted roughly as a detector would."""
    groups = mode_groups(generator.waveform_arguments)
    nodes = generator.frequency_array[BINS]
    modes, factors = LalModel(generator, groups, **options).at([nodes] * len(groups))(point)
    strain = np.array([modes[name] * factors[name] for name in ("plus", "cross")])
    return strain.reshape(2, len(groups), -1) * BINS**0.5


def miss(generator, point, **options):
    whole = generator.frequency_domain_strain(point)
    expected = np.array([whole["plus"], whole["cross"]])[:, BINS] * BINS**0.5
    found = harmonics(generator, point, **options).sum(axis=1)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@settings(max_examples=25)
@example(148.0, 0.25, 0.375, 0)  # LAL's evolution fails here, but not from a slightly lower start.
@example(141.0, 0.75, 0.5, 1)  # Here such a start gives other angles.
@given(st.floats(12, 150), st.floats(0.1, 0.99), st.floats(0.2, 0.99), st.integers(0, 2**32))
def test_the_harmonics_add_up_to_bilbys_waveform(chirp_mass, mass_ratio, a_1, seed):
    angles = np.random.default_rng(seed).uniform(0.1, 3, 6) * [1, 1, 1, 2, 2, 2]
    keys = "theta_jn", "tilt_1", "tilt_2", "phi_12", "phi_jl", "phase"
    point = CASE.injection | dict(zip(keys, angles, strict=True))
    point |= {"chirp_mass": chirp_mass, "mass_ratio": mass_ratio, "a_1": a_1}
    assert miss(CASE.generator(**CATALOGUE), point) < 2e-3


@pytest.mark.parametrize(
    ("changes", "arguments"),
    [
        ({"mass_ratio": 1.7}, {}),
        ({"tilt_1": 0.0, "tilt_2": 0.0}, {}),
        ({"tilt_1": 1e-5, "tilt_2": 0.0}, {}),
        ({"mass_ratio": 0.08, "a_1": 0.95, "tilt_1": 3.0}, {}),
        ({"chirp_mass": 150.0}, {}),
        ({"chirp_mass": 150.0}, GWTC_4),
        ({"chirp_mass": 12.0}, GWTC_4),
        ({"chirp_mass": 5.0}, {}),
        ({}, {"reference_frequency": 50.0}),
        ({}, {"mode_array": [(2, 2), (2, -2), (3, 3)]}),
        ({}, {"PhenomXPrecVersion": 310, "PhenomXPFinalSpinMod": 0}),
    ],
)
def test_unusual_binaries_and_settings(changes, arguments, capfd):
    assert miss(CASE.generator(**CATALOGUE | arguments), CASE.injection | changes) < 1e-3
    assert "XLAL" not in capfd.readouterr().err


def test_where_alpha_jumps_only_the_nearest_frequencies_differ():
    """This orbit's axis passes the total angular momentum twice, each time within one step."""
    generator = CASE.generator(**CATALOGUE)
    point = CASE.injection | {"mass_ratio": 1.6}
    expected = generator.frequency_domain_strain(point)["plus"][BINS] * BINS**0.5
    errors = abs(harmonics(generator, point)[0].sum(axis=0) / expected - 1)
    assert np.sum(errors > 2e-3) <= 4
    assert errors.max() < 0.05


@pytest.mark.parametrize("chirp_mass", [12.0, 26.0, 60.0])
def test_rough_angles_are_close_and_give_every_phase(chirp_mass):
    generator = CASE.generator(**CATALOGUE)
    point = CASE.injection | {"chirp_mass": chirp_mass}
    assert miss(generator, point, rough_from=10.0) < 0.02
    first = harmonics(generator, point | {"phase": 0.0}, rough_from=10.0)
    for phase in (0.4, 1.1, 2.5):
        found = harmonics(generator, point | {"phase": phase}, rough_from=10.0)
        expected = first * np.exp(1j * phase * np.array([[2], [3], [1], [4]]))
        assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("arguments", [{"PhenomXPFinalSpinMod": 4}, {"PhenomXPConvention": 0}])
def test_other_settings_take_the_waveform_whole(arguments):
    priors = few_priors(CASE, ("luminosity_distance",))
    likelihood = heterodyned(CASE, generator=CASE.generator(**CATALOGUE | arguments), priors=priors)
    assert summary(likelihood)["harmonics"] == ["all"]


def spin_taylor_problem(**options):
    generator = CASE.generator(**CATALOGUE)
    ifos = CASE.interferometers(signal=False)
    ifos.inject_signal(CASE.injection, waveform_generator=generator)
    priors = few_priors(CASE, [*FEW, "mass_ratio"])
    likelihood = heterodyned(CASE, ifos=ifos, generator=generator, priors=priors, **options)
    return likelihood, Exact(ifos, generator), priors


@pytest.mark.slow
def test_a_run_has_bilbys_values():
    likelihood, exact, priors = spin_taylor_problem()
    assert likelihood.sampling_problem(priors).schedule(None).levels[-1].phases is None
    posterior = sample(likelihood, priors, nsamples=100).posterior
    points = posterior[list(priors)].to_dict("records")
    np.testing.assert_allclose(posterior.log_likelihood, values(exact, points), atol=0.1)
    assert_agrees(likelihood, exact, prior_points(priors, 8))


@pytest.mark.slow
def test_a_call_evolves_the_spins_once(monkeypatch):
    # LAL's own evolution errs by about the default max_error, which may leave calls to Bilby.
    likelihood, exact, priors = spin_taylor_problem(max_error=0.5)
    points = prior_points(priors, 8)
    assert_agrees(likelihood, exact, points)
    twin = pickle.loads(pickle.dumps(likelihood))
    calls = []
    evolve = lalsimulation.SimIMRPhenomXPSpinTaylorAngles
    monkeypatch.setattr(
        lalsimulation, "SimIMRPhenomXPSpinTaylorAngles", lambda *a: calls.append(a) or evolve(*a)
    )
    values(twin, points)
    assert len(calls) == len(set(each[:8] for each in calls)) >= len(points)
