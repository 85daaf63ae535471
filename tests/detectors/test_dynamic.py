"""The Earth's rotation and the arms' length, against LAL and against the formulas in NumPy."""

import copy
import pickle
from dataclasses import replace

import bilby
import lal
import numpy as np
import pytest
from bilby.core.prior import Gaussian, PriorDict
from bilby.gw.detector.calibration import CubicSpline
from hypothesis import given
from hypothesis import strategies as st
from problems import HEAVY, SPINS, Exact, few_priors, heterodyned, prior_points, summary, values
from turning import BOTH, WRAPPED, injected, patterns, projected_by_lal, time_before_merger

from bilby_heterodyne import DynamicSpectrum, inject_signal
from bilby_heterodyne.detectors.dynamic import DynamicResponse, arm_transfer
from bilby_heterodyne.detectors.injection import injected_again
from bilby_heterodyne.waveforms.harmonic_times import (
    quadrupole_roots,
    read_inspiral,
    time_to_merger,
)

MIXED = replace(
    WRAPPED,
    approximant="IMRPhenomXPHM",
    source={"chirp_mass": 3.0, "mass_ratio": 0.2, "theta_jn": 1.3, "luminosity_distance": 100.0}
    | SPINS,
    chirp_mass=(3 - 1e-5, 3 + 1e-5),
    detectors=("CE", "ET"),
    minimum_frequency=8,
)
UNINTERPOLATED = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


def made(ifos, point, priors, generator=None, free=("psi", "luminosity_distance"), **options):
    """The likelihood about the injection, and the priors as it has left them."""
    priors = PriorDict(point | {key: priors[key] for key in free})
    options |= {"priors": priors, "fiducial_parameters": point, "update_fiducial_parameters": False}
    return heterodyned(WRAPPED, True, ifos, generator, **BOTH | options), priors


def formula(ifos, generator, point):
    """The ln L ratio of a quadrupole, and each detector's squared SNR."""
    modes = generator.frequency_domain_strain(dict(point))
    total, squares = 0.0, []
    for ifo in ifos:
        f = ifo.frequency_array.clip(1.0)
        sky = (point[key] for key in ("ra", "dec", "psi", "geocent_time"))
        plus, cross = patterns(ifo, f, time_before_merger(generator, point, f), *sky)
        strain = plus[0] * modes["plus"] + cross[0] * modes["cross"]
        prefix = f"recalib_{ifo.name}_"
        strain *= ifo.calibration_model.get_calibration_factor(f, prefix=prefix, **point)
        squares.append(ifo.optimal_snr_squared(strain).real)
        total += ifo.inner_product(strain).real - squares[-1] / 2
    return total, squares


@given(st.floats(0, 3), st.floats(-1, 1))
def test_an_arms_transfer_function_is_lals(cycles, cosine):
    expected = lal.ComputeDetArmTransferFunction(cycles, cosine)
    assert arm_transfer(cycles, cosine) == pytest.approx(expected, abs=1e-9)


@given(st.floats(1, 30), st.floats(0.1, 1), st.floats(-0.9, 0.9), st.floats(-0.9, 0.9))
def test_the_time_to_merger_is_that_of_taylor_f2(chirp_mass, mass_ratio, chi_1, chi_2):
    point = {"chirp_mass": chirp_mass, "mass_ratio": mass_ratio, "chi_1": chi_1, "chi_2": chi_2}
    generator = WRAPPED.generator()
    frequencies = np.array([3.0, 10.0]) / chirp_mass
    found = time_to_merger(quadrupole_roots(frequencies, 2), *read_inspiral(generator, point))
    # LAL also has the squares of the spins.
    np.testing.assert_allclose(found, time_before_merger(generator, point, frequencies), rtol=2e-3)


@given(st.floats(0, 6.28), st.floats(-1.57, 1.57), st.floats(0, 3.14))
def test_with_both_effects_off_the_response_is_bilbys(ra, dec, psi):
    ifo, generator = WRAPPED.interferometers()[0], WRAPPED.generator()
    point = WRAPPED.injection | {"ra": ra, "dec": dec, "psi": psi}
    modes = generator.frequency_domain_strain(dict(point))
    found = DynamicResponse([ifo], generator, False, False).on_full_grid(modes, ifo, point)
    error = np.linalg.norm(found - ifo.get_detector_response(modes, point))
    assert error < 1e-7 * np.linalg.norm(modes["plus"])


@pytest.mark.parametrize("detector", ["CE", pytest.param("ET", marks=pytest.mark.slow)])
def test_each_harmonic_against_lals_projection_in_time(detector):
    case = replace(MIXED, detectors=[detector], duration=512, sampling_frequency=2048, seed=None)
    case = replace(case, minimum_frequency=16)
    generator = case.generator(maximum_frequency=128, mode_array=[[3, 3], [4, 4]], **UNINTERPOLATED)
    ifos, point = case.interferometers(signal=False)[:1], case.injection
    inject_signal(ifos, point, generator)
    f = generator.frequency_array
    fade = np.sin(np.pi / 2 * np.clip((f - 16) / 2, 0, 1) * np.clip((110 - f) / 20, 0, 1)) ** 2
    modes = generator.frequency_domain_strain(dict(point))
    expected = projected_by_lal(ifos[0], {name: fade * modes[name] for name in modes}, point)

    def miss(strain):
        return np.linalg.norm(fade * strain - expected) / np.linalg.norm(expected)

    # LAL rounds each delay to a few thousandths of a sample.
    assert miss(ifos[0].frequency_domain_strain) < 5e-4
    assert miss(ifos[0].get_detector_response(modes, point)) > 5e-3
    whole = DynamicResponse(ifos, case.generator(waveform_approximant="IMRPhenomXP"), True, True)
    assert miss(whole.on_full_grid(modes, ifos[0], point)) > 1e-3


def test_calls_and_post_processing_with_calibration_in_a_mixed_network():
    case = replace(WRAPPED, detectors=("H1", "ET"))
    ifos, point, priors = injected(case, 40)
    ifos[0].calibration_model = CubicSpline("recalib_H1_", 4, 64, 4)
    knots = [f"recalib_H1_{kind}_{n}" for kind in ("amplitude", "phase") for n in range(4)]
    point |= dict.fromkeys(knots, 0.02)
    priors.update({key: Gaussian(0, 0.03) for key in knots})
    free = ["ra", "dec", "psi", "chirp_mass", *knots]
    likelihood, priors = made(ifos, point, priors, free=free)
    assert summary(likelihood)["route"] == "tuned"
    assert summary(likelihood)["earth_rotation"]
    peak, squares = formula(ifos, case.generator(), point)
    assert peak > values(Exact(ifos, case.generator()), [point])[0] + 50
    for each in [point, *prior_points(priors, 5)]:
        expected = formula(ifos, case.generator(), each)[0]
        allowed = 0.1 + 0.01 * abs(peak - expected)
        assert values(likelihood, [each]) == pytest.approx([expected], abs=allowed)
        assert likelihood.exact_ratio(each) == pytest.approx(expected, abs=0.02)
    assert not likelihood.grid_usage["exact"]
    sample = dict(point)
    bilby.gw.conversion.compute_snrs(sample, pickle.loads(pickle.dumps(likelihood)))
    found = [sample[f"{ifo.name}_optimal_snr"] for ifo in ifos]
    np.testing.assert_allclose(found, np.sqrt(squares), atol=0.01)
    likelihood.earth_rotation = likelihood.finite_arms = False
    assert values(likelihood, [point]) == values(Exact(ifos, case.generator()), [point])


def test_the_nodes_give_each_harmonic_its_own_time():
    generator = MIXED.generator(**UNINTERPOLATED)
    ifos, point, priors = injected(MIXED, 100, generator)
    likelihood, _ = made(ifos, point, priors, generator)
    assert len(summary(likelihood)["harmonics"]) == 4
    expected = sum(
        (ifo.meta_data["matched_filter_SNR"].real - ifo.meta_data["optimal_SNR"] / 2)
        * ifo.meta_data["optimal_SNR"]
        for ifo in ifos
    )
    assert values(likelihood, [point]) == pytest.approx([expected], abs=0.02)
    assert not likelihood.grid_usage["exact"]


def test_a_marginalized_time_leaves_the_sky_where_it_is():
    case = replace(WRAPPED, duration=256, sampling_frequency=32)
    ifos, point, priors = injected(case, 100)
    free = ["geocent_time", "phase", "luminosity_distance"]
    flags = {f"{key}_marginalization": True for key in ("time", "phase", "distance")}
    likelihood, priors = made(ifos, point, priors, free=free, **flags)
    sampled = point | {key: getattr(priors[key], "peak", priors[key]) for key in free}
    sampled["time_jitter"] = 0.0
    modes = case.generator().frequency_domain_strain(dict(point))
    found = likelihood.calculate_snrs(modes, ifos[0], False, sampled).optimal_snr_squared
    assert found == pytest.approx(ifos[0].meta_data["optimal_SNR"] ** 2, rel=1e-5)
    assert values(likelihood, [sampled]) == pytest.approx(
        [likelihood.exact_ratio(sampled)], abs=0.1
    )
    # The Earth turns by 0.019 radians during the data.
    turned = formula(ifos, case.generator(), point | {"ra": point["ra"] + 0.019})[1]
    assert [found] != pytest.approx(turned, rel=1e-3)


def test_noise_that_drifts_or_is_updated():
    ifos, point, priors = injected(WRAPPED, 30)
    plain, _ = made(ifos, point, priors)
    value = values(plain, [point])
    psd = 2 * ifos[0].power_spectral_density_array
    plain.update_noise({"CE": psd})
    assert values(plain, [point]) == pytest.approx(value / 2, abs=0.05)
    times = ifos.start_time + np.array([0, ifos.duration])
    spectrum = DynamicSpectrum(times, ifos.frequency_array, np.array([psd, psd]))
    drifting, _ = made(ifos, point, priors, dynamic_spectra={"CE": spectrum})
    assert values(drifting, [point]) == pytest.approx(value / 2, abs=0.05)


def test_set_up_says_once_which_effects_are_missed(log):
    def warnings():
        return [text for level, text in log if level == "WARNING" and "static response" in text]

    heterodyned(HEAVY, priors=few_priors(free=["psi"]))
    made(*injected(WRAPPED, 30))
    assert not warnings()
    made(*injected(WRAPPED, 30), earth_rotation=False, finite_arms=False)
    assert len(warnings()) == 1
    assert warnings()[0].endswith("set earth_rotation=True")


def with_static_injection():
    ifos, point, priors = injected(WRAPPED, 1e-3)
    point["luminosity_distance"] *= 1e-3 / 30
    ifos.inject_signal(point, waveform_generator=WRAPPED.generator(), raise_error=False)
    return ifos, point, priors


def test_a_static_injection_is_refused_where_it_matters():
    with pytest.raises(ValueError, match="CE holds a signal that was injected without earth_rot"):
        made(*with_static_injection())
    ifos = HEAVY.interferometers(signal=False)
    ifos.inject_signal(HEAVY.injection, waveform_generator=HEAVY.generator())
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=few_priors(free=["psi"]), **BOTH)
    expected = values(Exact(ifos, HEAVY.generator()), [HEAVY.injection])
    assert values(likelihood, [HEAVY.injection]) == pytest.approx(expected, abs=0.2)


def test_a_static_injection_of_the_same_model_can_be_made_again():
    ifos, point, _ = with_static_injection()
    before = copy.deepcopy(ifos)
    (twin,) = injected_again(DynamicResponse(ifos, WRAPPED.generator(), True, True))
    expected, _, _ = injected(WRAPPED, 1e-3)
    inject_signal(expected, point, WRAPPED.generator())
    np.testing.assert_allclose(twin.frequency_domain_strain, expected[0].frequency_domain_strain)
    assert ifos == before
    other = WRAPPED.generator(waveform_approximant="IMRPhenomD")
    assert injected_again(DynamicResponse(ifos, other, True, True))[0] is ifos[0]


def quadrupole(frequency_array, mass_1, mass_2, luminosity_distance, **_):
    f = frequency_array.clip(1.0)
    chirp_mass = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2 * lal.MTSUN_SI
    phase = 3 / 128 * (np.pi * chirp_mass * f) ** (-5 / 3)
    strain = 3e-20 / luminosity_distance * f ** (-7 / 6) * np.exp(-1j * phase)
    return {"plus": strain, "cross": -1j * strain}


def too_early(frequency_array, mass_1, mass_2, luminosity_distance, **_):
    return quadrupole(frequency_array, mass_1 / 3, mass_2 / 3, luminosity_distance)


def with_breathing(frequency_array, mass_1, mass_2, luminosity_distance, **_):
    modes = quadrupole(frequency_array, mass_1, mass_2, luminosity_distance)
    return modes | {"breathing": modes["plus"]}


def massless(frequency_array, luminosity_distance, **_):
    return quadrupole(frequency_array, 1.4, 1.4, luminosity_distance)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (too_early, "does not pass each frequency"),
        (with_breathing, "breathing"),
        (massless, "mass_1"),
    ],
)
@pytest.mark.slow
def test_a_model_for_which_it_cannot_be_right_is_refused(model, named):
    case = replace(WRAPPED, duration=2048, sampling_frequency=48, minimum_frequency=20, seed=None)
    span = case.duration, case.sampling_frequency, case.generator().start_time
    ifos, _, priors = injected(case, 1e-3)
    ifos[0].meta_data.clear()
    point = {key: case.injection[key] for key in ("ra", "dec", "psi", "geocent_time")}
    point["luminosity_distance"] = 3.0
    masses = {} if model is massless else {"mass_1": 1.4, "mass_2": 1.4}

    def likelihood(model, point):
        generator = bilby.gw.WaveformGenerator(*span, model)
        return made(ifos, point, priors, generator, free=["psi"])[0]

    with pytest.raises(ValueError, match=named):
        likelihood(model, point | masses)
    if model is too_early:
        assert summary(likelihood(quadrupole, point | masses))["route"] == "general"


def test_a_detector_for_which_it_cannot_be_right_is_refused():
    ifos, point, priors = injected(WRAPPED, 30)
    ifos[0].reference_time = point["geocent_time"]
    with pytest.raises(ValueError, match=r"earth_rotation .* reference_time of CE"):
        made(ifos, point, priors)
    ifos[0].antenna_response = lambda *_: 1.0
    with pytest.raises(ValueError, match=r"finite_arms .* CE, which has its own response"):
        made(ifos, point, priors, earth_rotation=False)
