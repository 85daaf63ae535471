"""Every view of a time-domain model from one call, against Bilby's waveform for that view."""

from dataclasses import replace

import bilby
import lal
import numpy as np
import pytest
from bilby.core.prior import Sine
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import FEW, HEAVY, SPINS, Exact, few_priors, heterodyned, sample, values
from scipy.spatial.transform import Rotation

from bilby_heterodyne.waveforms import traits
from bilby_heterodyne.waveforms.coprecessing import ORDERS, harmonics_in, spinor
from bilby_heterodyne.waveforms.time_domain import ModeWaveform, mode_waveforms

SOURCE = {"chirp_mass": 40.0, "mass_ratio": 0.5, "theta_jn": 0.9, "luminosity_distance": 2500.0}
CASE = replace(
    HEAVY,
    approximant="IMRPhenomTPHM",
    source=SOURCE | SPINS,
    chirp_mass=(30, 50),
    distance=(100, 8e3),
)


def assert_views_agree(modes, point, phase):
    expected = modes.generator.frequency_domain_strain(
        point | modes.angles(point, phase) | {"phase": phase}
    )
    expected = np.array([expected["plus"], expected["cross"]])
    found = np.exp(1j * ORDERS * phase) @ modes.harmonics(point)
    assert np.linalg.norm(found - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("coprecessing", [True, False])
@settings(max_examples=10)
@given(st.floats(0, 6.28), st.floats(0.1, 3), st.floats(0.25, 1), st.floats(0, 0.95))
def test_the_modes_give_bilbys_waveform(coprecessing, phase, theta_jn, mass_ratio, a_1):
    point = CASE.injection | {"theta_jn": theta_jn, "mass_ratio": mass_ratio, "a_1": a_1}
    assert_views_agree(ModeWaveform(CASE.generator(), coprecessing), point, phase)


@pytest.mark.parametrize(
    "changes",
    [
        {"mass_ratio": 1.5},
        {"mass_ratio": 0.08, "chirp_mass": 20.0, "a_1": 0.95, "tilt_1": 3.1},
        {"a_1": 0.0, "a_2": 0.0},
        {"mass_ratio": 0.075, "chirp_mass": 97.0},
        {"mass_ratio": 0.06, "chirp_mass": 87.7, "a_1": 0.67, "tilt_1": 0.94},
    ],
    ids=["swapped", "flipped", "no spins", "merging at the reference", "merged by then"],
)
def test_coprecessing_modes_of_unusual_binaries(changes):
    assert_views_agree(ModeWaveform(CASE.generator(), True), CASE.injection | changes, 2.0)


def test_angles_with_no_sample_at_the_reference_leave_the_spins_put():
    kinds = mode_waveforms(CASE.generator(PhenomXPrecVersion=102))
    assert [each.coprecessing for each in kinds] == [False]


@given(st.floats(0, 6.28), st.floats(-1, 1), st.floats(0, 6.28), st.floats(0, 3.14))
def test_a_turned_frames_harmonics_are_lals_in_the_direction_it_sees(alpha, cosine, gamma, iota):
    rotation = Rotation.from_euler("ZYZ", [alpha, np.arccos(cosine), gamma])
    x, y, z = rotation.inv().apply([0, np.sin(iota), np.cos(iota)])
    frame = spinor(alpha, cosine, gamma)[:, np.newaxis]
    for ell, m in [(2, 2), (2, -1), (3, 0), (4, -3), (5, 5)]:
        found = harmonics_in(frame, {(2, 2): np.zeros(1), (ell, m): np.ones(1)}, iota)
        expected = lal.SpinWeightedSphericalHarmonic(np.arctan2(np.hypot(x, y), z), 0, -2, ell, m)
        assert abs(found[-m == ORDERS, 0]) == pytest.approx([abs(expected)], abs=1e-6)


@pytest.mark.slow
def test_the_modes_of_a_gwsignal_model():
    pytest.importorskip("pyseobnr")
    generator = replace(CASE, approximant="SEOBNRv5PHM").generator("gwsignal_{}", lmax_nyquist=1)
    assert_views_agree(ModeWaveform(generator, False), CASE.injection, 2.0)


def last_level(priors):
    likelihood = heterodyned(CASE, priors=priors)
    return likelihood, likelihood.sampling_problem(priors).schedule("auto").levels[-1]


def test_coprecessing_harmonics_suit_a_prior_that_favours_some_views():
    priors = few_priors(CASE, [*FEW, "phi_jl"])
    priors["theta_jn"] = Sine(0.5, 1.5)
    assert last_level(priors)[1].likelihood.full.modes.coprecessing


def test_spins_that_stay_put_do_not_suit_that_prior(monkeypatch):
    monkeypatch.delitem(traits.TABLE, "IMRPhenomTPHM")
    priors = few_priors(CASE, [*FEW, "phi_jl", "theta_jn"])
    assert not last_level(priors)[1].likelihood.full.modes.coprecessing
    priors["theta_jn"] = Sine(0.5, 1.5)
    assert last_level(priors)[1].phases


@pytest.mark.slow
def test_a_run_and_its_post_processing_make_few_calls(monkeypatch):
    priors = few_priors(CASE, [*FEW, "phi_jl", "theta_jn"])
    likelihood, level = last_level(priors)
    assert level.likelihood.full.modes
    calls, whole = [], bilby.gw.source.lalsim_SimInspiralFD
    monkeypatch.setattr(
        bilby.gw.source, "lalsim_SimInspiralFD", lambda *a: calls.append(a) or whole(*a)
    )
    convert = bilby.gw.conversion.generate_all_bbh_parameters
    posterior = sample(likelihood, priors, nsamples=100, conversion_function=convert).posterior
    assert len(calls) < 100 < len(posterior)
    exact = Exact(CASE.interferometers(), CASE.generator())
    points = posterior[list(priors)][:8].reset_index(drop=True)
    expected = convert(points, exact)
    for key in ("H1_optimal_snr", "L1_matched_filter_snr", "L1_log_likelihood"):
        np.testing.assert_allclose(posterior[key][:8], expected[key], atol=0.02)
    np.testing.assert_allclose(
        posterior.log_likelihood[:8], values(exact, points.to_dict("records")), atol=0.02
    )
