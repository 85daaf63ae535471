"""Uncertain PSDs, against Student's t and against a plain Gibbs chain on Bilby's waveforms."""

from functools import cached_property

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import PriorDict, Uniform
from bilby.gw.detector import PowerSpectralDensity
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import HEAVY, few_priors, heterodyned, sample
from scipy import stats
from scipy.sparse import csc_array
from scipy.special import logsumexp, softmax

from bilby_heterodyne import NoisePosterior
from bilby_heterodyne.noise import fitting
from bilby_heterodyne.noise.marginal import draw_noise, following, log_evidence_ratio
from bilby_heterodyne.noise.spline_lines import SplineLines
from bilby_heterodyne.simulation import add_signal_and_noise

TIME = HEAVY.injection["geocent_time"]


class OneLevel(SplineLines):
    """White noise, with a prior that is uniform in ln S. Its marginal likelihood is Student's t."""

    @cached_property
    def basis(self):
        return csc_array(np.ones((len(self.frequencies), 1)))


def one_level(frequencies, unit):
    return OneLevel(frequencies, unit, np.zeros(5), np.array([-8.0]), np.array([8.0]))


@settings(max_examples=10)
@given(st.floats(1.0, 20.0), st.integers(0, 100))
def test_the_bridge_between_two_periodograms(louder, seed):
    rng = np.random.default_rng(seed)
    one, two = rng.exponential(size=(2, 200)) * [[1], [louder]]
    draws = draw_noise(one_level(np.arange(1.0, 201), 1.0), np.zeros(1), one, 0.9, rng)
    value, variance = log_evidence_ratio(draws, following(draws, two, rng), rng)
    assert value == pytest.approx(-180 * np.log(two.sum() / one.sum()), abs=0.02)
    assert variance < 0.02**2


def small_problem():
    """So few bins that the signal is much of their power, and the noise's level is uncertain."""
    ifos, generator = HEAVY.interferometers(signal=False), HEAVY.generator()
    for ifo in ifos:
        ifo.minimum_frequency, ifo.maximum_frequency = 40, 70
        level = np.full(len(ifo.frequency_array), 3e-47)
        ifo.power_spectral_density = PowerSpectralDensity(ifo.frequency_array, level)
    add_signal_and_noise(ifos, generator, HEAVY.injection, 3)
    priors = PriorDict(HEAVY.injection | {"luminosity_distance": Uniform(700, 3000)})
    priors["chirp_mass"] = Uniform(30.4, 31.4)
    priors["geocent_time"] = Uniform(TIME - 0.004, TIME + 0.004)
    return ifos, generator, priors


def signals(ifos, generator, point):
    modes = generator.frequency_domain_strain(point)
    return [ifo.get_detector_response(modes, point)[ifo.frequency_mask] for ifo in ifos]


@pytest.mark.slow
def test_one_unknown_level_gives_students_t(monkeypatch):
    def fit(name, frequencies, periodogram, weight, rng):
        return one_level(frequencies, periodogram.mean()), np.zeros(1)

    monkeypatch.setattr(fitting, "fit_noise", fit)
    ifos, generator, priors = small_problem()
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors)
    options = {"nsamples": 2000, "noise_marginalization": True}
    results = [sample(likelihood, priors, seed=n, label=str(n), **options) for n in (1, 2, 3)]
    posterior = pd.concat([result.posterior for result in results])

    keys = "chirp_mass", "geocent_time", "luminosity_distance"
    masses, times, distances = axes = [priors[k].rescale(np.arange(0.5, 150) / 150) for k in keys]
    logs = np.zeros((150, 150, 150))
    for own, mass in zip(logs, masses, strict=True):
        point = HEAVY.injection | {"chirp_mass": mass, "luminosity_distance": 1.0}
        for ifo, h in zip(ifos, signals(ifos, generator, point), strict=True):
            d, f = (
                x[ifo.frequency_mask] for x in (ifo.frequency_domain_strain, ifo.frequency_array)
            )
            overlap = (np.exp(-2j * np.pi * np.outer(times - TIME, f)) @ (d.conj() * h)).real
            change = np.vdot(h, h).real / distances**2 - 2 * np.outer(overlap, 1 / distances)
            own -= len(d) * np.log1p(change / np.vdot(d, d).real)
    expected = logsumexp(logs) - np.log(logs.size)
    for result in results:
        assert result.log_evidence_err < 0.1
        assert result.log_bayes_factor == pytest.approx(expected, abs=3 * result.log_evidence_err)
    for axis, (key, centres) in enumerate(zip(keys, axes, strict=True)):
        cdf = np.cumsum(np.moveaxis(softmax(logs), axis, 0).sum(axis=(1, 2)))
        levels = np.interp(posterior[key], centres + (centres[1] - centres[0]) / 2, cdf)
        assert stats.kstest(levels, "uniform").pvalue > 0.001, key

    # Given the signal, the noise's precision has a gamma distribution.
    data = ifos[0].frequency_domain_strain[ifos[0].frequency_mask]
    points = posterior[list(priors)][:500].to_dict("records")
    powers = [np.sum(abs(data - signals(ifos[:1], generator, p)[0]) ** 2) / 2 for p in points]
    scaled = powers / np.exp(posterior.psd_H1_0[:500])
    assert stats.kstest(scaled, stats.gamma(len(data)).cdf).pvalue > 0.001


@pytest.mark.slow
def test_the_spline_against_a_plain_gibbs_chain():
    ifos, generator, priors = small_problem()
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors)
    result = sample(likelihood, priors, nsamples=1000, noise_marginalization=True)
    noise, keys = NoisePosterior.from_result(result), result.search_parameter_keys
    models = list(noise.models.values())

    def powers(vector):
        point = HEAVY.injection | dict(zip(keys, vector, strict=True))
        pairs = zip(ifos, signals(ifos, generator, point), strict=True)
        return [abs(i.frequency_domain_strain[i.frequency_mask] - h) ** 2 / 2 for i, h in pairs]

    rng, vector = np.random.default_rng(0), np.array([HEAVY.injection[key] for key in keys])
    values, power, chain = [each[0] for each in noise.values.values()], powers(vector), []
    steps = np.linalg.cholesky(np.cov(result.samples.T))
    for _ in range(16_000):
        values = list(
            map(SplineLines.update, models, values, power, [1.0, 1.0], [1, 1], [rng, rng])
        )
        psds = list(map(SplineLines.psd, models, values))
        trial = vector + 1.2 * steps @ rng.normal(size=3)
        if all(priors[key].prob(x) for key, x in zip(keys, trial, strict=True)):
            new = powers(trial)
            if np.sum(np.subtract(power, new) / psds) > -rng.exponential():
                vector, power = trial, new
        chain.append([*vector, psds[0][20], psds[1][90]])
    ours = np.c_[result.samples, noise.psds("H1")[:, 20], noise.psds("L1")[:, 90]]
    for one, two in zip(ours.T, np.transpose(chain[1000::40]), strict=True):
        assert stats.ks_2samp(one, two).pvalue > 0.001


@pytest.mark.slow
def test_the_bayes_factor_does_not_depend_on_the_reference():
    priors, ifos = few_priors(), HEAVY.interferometers()
    # Faint lines under the signal, which one residual shows more clearly than another.
    for ifo, bins in zip(ifos, ([170, 260, 411], [150, 222, 333]), strict=True):
        strain = ifo.frequency_domain_strain
        strain[bins] += np.sqrt(14 * ifo.power_spectral_density_array[bins])
        ifo.frequency_domain_strain = strain
    results = []
    for label, distance in enumerate((1200.0, 1400.0, 1650.0)):
        guess = HEAVY.injection | {"luminosity_distance": distance}
        likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors, fiducial_parameters=guess)
        results.append(sample(likelihood, priors, noise_marginalization=True, label=str(label)))
    errors = [each.log_evidence_err for each in results]
    assert np.ptp([each.log_bayes_factor for each in results]) < 4 * max(errors) < 0.6


@pytest.mark.slow
def test_merged_and_saved_runs_keep_each_samples_psds():
    priors = few_priors()
    likelihood = heterodyned(HEAVY, priors=priors, distance_marginalization=True)
    options = {"nsamples": 60, "noise_marginalization": True, "save": "hdf5"}
    runs = [sample(likelihood, priors, seed=n, label=str(n), **options) for n in (1, 2)]
    expected = {}
    for run in runs:
        noise = NoisePosterior.from_result(run)
        assert len(np.unique(noise.psds("L1"), axis=0)) == len(run.posterior) >= 60
        expected |= dict(zip(run.posterior.chirp_mass, noise.psds("L1")[noise.index], strict=True))
    assert likelihood.check_accuracy(runs[0], 10, stored_values=True).passed
    files = [f"outdir/{n}_result.hdf5" for n in (1, 2)]
    merged = bilby.core.result.ResultList(files).combine(shuffle=True)
    noise = NoisePosterior.from_result(merged)
    assert len(merged.posterior) > 100
    own = [expected[mass] for mass in merged.posterior.chirp_mass]
    np.testing.assert_allclose(noise.psds("L1")[noise.index], own)
    truth = HEAVY.interferometers()[1].power_spectral_density.get_power_spectral_density_array
    assert np.median(own / truth(noise.frequencies("L1"))) == pytest.approx(1, abs=0.07)
