"""A guide that is given the dephasing of a model's own parameters."""

from functools import cache

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from hypothesis import given
from hypothesis import strategies as st
from problems import HEAVY, Exact, heterodyned, sample, summary, values

from bilby_heterodyne.simulation import add_signal_and_noise
from bilby_heterodyne.waveforms.dephasing import fit_dephasing
from bilby_heterodyne.waveforms.guides import guide_generator

GUIDE = HEAVY.generator()
BAND = slice(80, 1200)
FREQUENCIES = GUIDE.frequency_array[BAND]
POINT = HEAVY.injection | {"first": 0.9, "second": -0.3}


def times(factor):
    """A generator of the guide times `factor(frequencies, first, second, distance)`."""

    def model(
        frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2,
        phi_jl, theta_jn, phase, first, second, **arguments,
    ):  # fmt: skip
        rest = luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl, theta_jn, phase
        modes = GUIDE.frequency_domain_source_model(
            frequency_array, mass_1, mass_2, *rest, **arguments
        )
        own = factor(np.maximum(frequency_array, 1), first, second, luminosity_distance)
        return modes and {name: own * strain for name, strain in modes.items()}

    return bilby.gw.WaveformGenerator(
        GUIDE.duration, GUIDE.sampling_frequency, GUIDE.start_time, model,
        parameter_conversion=GUIDE.parameter_conversion,
        waveform_arguments=GUIDE.waveform_arguments,
    )  # fmt: skip


def inspiral(f, first, second, distance):
    return np.exp(1j * (8 * first * (40 / f) ** (2 / 3) + 2 * second**2 * (40 / f) ** 3))


def dispersion(f, first, second, distance):
    return np.exp(10j * first * distance / 1000 * 40 / f)


def second_image(f, first, second, distance):
    return 1 - 0.6j * np.exp(-2j * np.pi * f * (0.6 + first / 2))


@cache
def fitted(factor):
    draws = dict.fromkeys(["first", "second"], np.linspace(-1, 1, 50))
    return fit_dephasing(times(factor), GUIDE, BAND, np.ones((1, len(FREQUENCIES))), POINT, draws)


@pytest.mark.parametrize("factor", [inspiral, dispersion])
@given(first=st.floats(-1, 1), second=st.floats(-1, 1), distance=st.floats(500, 2000))
def test_the_ratio_is_the_models_own_but_for_a_constant_phase(factor, first, second, distance):
    point = POINT | {"first": first, "second": second, "luminosity_distance": distance}
    found = fitted(factor).at(FREQUENCIES)(point)
    expected = factor(FREQUENCIES, first, second, distance)
    power = abs(GUIDE.frequency_domain_strain(dict(POINT))["plus"][BAND] * FREQUENCIES) ** 2
    assert abs(np.average(found * expected.conj(), weights=power)) > 0.995


def test_only_a_parameter_with_a_smooth_effect_is_fitted():
    assert list(fitted(dispersion).bounds) == ["first"]
    assert fitted(second_image) is None


def test_a_parameter_that_the_guide_has_through_the_conversion_is_not_given_to_it_again():
    def convert(point):
        return GUIDE.parameter_conversion(point | {"chirp_mass": np.exp(point["ln_mass"])})

    model = times(inspiral)
    model.parameter_conversion = convert
    guide = guide_generator(model, "IMRPhenomXAS")
    point = POINT | {"ln_mass": 3.4}
    draws = {"ln_mass": np.linspace(3.3, 3.5, 50), "first": np.linspace(-1, 1, 50)}
    found = fit_dephasing(model, guide, BAND, np.ones((1, len(FREQUENCIES))), point, draws)
    ratio = found.at(FREQUENCIES)
    np.testing.assert_allclose(ratio(point | {"ln_mass": 3.5}), ratio(point), atol=1e-6)


def test_a_very_eccentric_signal_is_found_far_from_its_circular_peak():
    generator = HEAVY.generator("lal_eccentric_{}_no_spins", waveform_approximant="EccentricFD")
    truth = {key: value for key, value in HEAVY.injection.items() if "chi_" not in key}
    truth |= {"chirp_mass": 14.0, "mass_ratio": 0.5, "eccentricity": 0.28}
    truth |= {"luminosity_distance": 600.0}
    priors = HEAVY.priors()
    del priors["chi_1"], priors["chi_2"]
    priors.update(chirp_mass=Uniform(12, 17), eccentricity=Uniform(0, 0.4))
    ifos = HEAVY.interferometers()
    add_signal_and_noise(ifos, generator, truth, None)
    likelihood = heterodyned(HEAVY, True, ifos, generator, priors=priors)
    (highest,) = values(Exact(ifos, generator), [truth])
    assert summary(likelihood)["reference_log_likelihood_ratio"] > highest - 10


@pytest.mark.slow
def test_the_evidence_with_a_dephased_guide_meets_the_savage_dickey_ratio():
    priors = HEAVY.priors()
    priors.update(first=Uniform(-1, 1), second=0.0)
    likelihood = heterodyned(HEAVY, True, generator=times(dispersion), priors=priors)
    result = sample(likelihood, priors, nsamples=2000, label="dispersion")
    plain = sample(heterodyned(HEAVY, True), HEAVY.priors(), nsamples=1000)
    density = np.mean(abs(result.posterior["first"]) < 0.05) / 0.1
    found = plain.log_bayes_factor - result.log_bayes_factor
    assert found == pytest.approx(np.log(density / 0.5), abs=0.3)
