"""Eccentric binaries, whose models have no spins or aligned ones."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from hypothesis import given
from hypothesis import strategies as st
from problems import HEAVY, Exact

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.parameters.space import make_space
from bilby_heterodyne.simulation import add_signal_and_noise
from bilby_heterodyne.waveforms import coprecessing
from bilby_heterodyne.waveforms.guides import choose_guide, guide_generator
from bilby_heterodyne.waveforms.phase_harmonics import ORDERS, from_phases
from bilby_heterodyne.waveforms.time_domain import mode_waveforms

SOURCE = {key: value for key, value in HEAVY.injection.items() if "chi_" not in key}
SOURCE |= {"chirp_mass": 12.0, "eccentricity": 0.15, "luminosity_distance": 900.0}


def without_spins():
    generator = HEAVY.generator("lal_eccentric_{}_no_spins", waveform_approximant="EccentricFD")
    priors = HEAVY.priors()
    del priors["chi_1"], priors["chi_2"]
    priors.update(chirp_mass=Uniform(11, 13), eccentricity=Uniform(0, 0.25))
    return generator, priors


@given(seed=st.integers(0, 999), phase=st.floats(0, 7))
def test_a_few_phases_give_each_harmonic(seed, phase):
    parts = np.random.default_rng(seed).normal(size=(2, len(ORDERS), 6)).view(complex)
    found = from_phases(
        lambda p: np.exp(1j * ORDERS * p["phase"]) @ parts, {"phase": phase}, ORDERS
    )
    np.testing.assert_allclose(found, parts * np.exp(1j * ORDERS * phase)[:, None], atol=1e-12)


def test_priors_with_no_spins_get_a_guide_whose_spins_are_zero():
    generator, priors = without_spins()
    name = choose_guide(generator, make_space(priors))
    found = guide_generator(generator, name).frequency_domain_strain(SOURCE)
    spinning = HEAVY.generator(waveform_approximant=name)
    expected = spinning.frequency_domain_strain(SOURCE | {"chi_1": 0.0, "chi_2": 0.0})
    np.testing.assert_array_equal(found["plus"], expected["plus"])


@pytest.mark.slow
def test_an_eccentric_signal_is_recovered_with_bilbys_values():
    generator, priors = without_spins()
    ifos = HEAVY.interferometers()
    add_signal_and_noise(ifos, generator, SOURCE, 1)
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    result = bilby.run_sampler(likelihood, priors, sampler="heterodyne_mcmc", nsamples=300, seed=1)
    samples = result.posterior
    assert result.meta_data["heterodyne_mcmc"]["converged"]
    assert 0.05 < samples.eccentricity.quantile(0.005) < 0.15 < samples.eccentricity.quantile(0.995)
    exact = Exact(ifos, generator)
    expected = [exact.log_likelihood_ratio(each) for each in samples.to_dict("records")]
    np.testing.assert_allclose(samples.log_likelihood, expected, atol=0.1)


@pytest.mark.slow
def test_one_call_of_seobnrv5ehm_gives_every_phase():
    pytest.importorskip("pyseobnr")
    lowest = {"minimum_frequency": 10.0, "reference_frequency": 10.0}
    generator = bilby.gw.waveform_generator.GWSignalWaveformGenerator(
        eccentric=True,
        duration=8,
        sampling_frequency=2048,
        waveform_arguments={"waveform_approximant": "SEOBNRv5EHM", "lmax_nyquist": 1} | lowest,
    )
    point = HEAVY.injection | {"chirp_mass": 24.0, "eccentricity": 0.3, "mean_per_ano": 2.0}
    harmonics = mode_waveforms(generator)[0].harmonics(point)
    weights = np.interp(generator.frequency_array, [20, 50], [0, 1])
    for phase in 0.4, 2.5:
        expected = generator.frequency_domain_strain(point | {"phase": phase})["plus"] * weights
        found = np.exp(1j * coprecessing.ORDERS * phase) @ harmonics[0] * weights
        assert np.linalg.norm(found - expected) < 0.003 * np.linalg.norm(expected)
