"""Posteriors with separate peaks, against sums of Bilby's exact likelihood."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from problems import HEAVY, Exact, few_priors, heterodyned, sample, summary, values
from scipy.special import i0e, logsumexp

from bilby_heterodyne.preparation.search import rivals

TIME = HEAVY.injection["geocent_time"]
CASE = replace(HEAVY, duration=8, minimum_frequency=25, chirp_mass=(8, 100), seed=None)
FREE = ("chirp_mass", "geocent_time", "phase", "luminosity_distance")


def candidates(*signals):
    """Detectors with no noise, and a signal of each chirp mass, delay and SNR."""
    ifos, generator = CASE.interferometers(signal=False), CASE.generator()
    for mass, delay, snr in signals:
        point = CASE.injection | {"chirp_mass": mass, "geocent_time": TIME + delay}
        modes = generator.frequency_domain_strain(point)
        strains = [ifo.get_detector_response(modes, point) for ifo in ifos]
        size = np.sqrt(sum(map(lambda ifo, h: ifo.optimal_snr_squared(h).real, ifos, strains)))
        for ifo, strain in zip(ifos, strains, strict=True):
            ifo.frequency_domain_strain = ifo.frequency_domain_strain + strain * snr / size
    return ifos


def log_evidence(ifos, priors, masses):
    """Of these evenly spaced chirp masses, by a plain sum over them, the time and the distance."""
    generator, f = CASE.generator(), ifos[0].frequency_array
    distances = priors["luminosity_distance"].rescale((np.arange(150) + 0.5) / 150)
    scales = CASE.injection["luminosity_distance"] / distances[:, np.newaxis]
    rows = np.arange(-819, 820)  # They span the prior, at 8192 Hz.
    logs = []
    for mass in masses:
        point = CASE.injection | {"chirp_mass": mass}
        modes = generator.frequency_domain_strain(point)
        products, power = np.zeros(len(f), complex), 0.0
        for ifo in ifos:
            h = ifo.get_detector_response(modes, point)
            weighted = np.where(
                ifo.frequency_mask, 4 / ifo.duration * h / ifo.power_spectral_density_array, 0
            )
            products += ifo.frequency_domain_strain.conj() * weighted
            power += np.vdot(h, weighted).real
        overlaps = scales * abs(np.fft.fft(products, 8192 * CASE.duration)[rows])
        terms = overlaps + np.log(i0e(overlaps)) - scales**2 * power / 2
        logs.append(logsumexp(terms, b=1 / terms.size))
    return logsumexp(logs) + np.log((masses[1] - masses[0]) / 92)


@pytest.fixture(scope="module")
def two_candidates():
    ifos, priors = candidates((10, -0.05, 13), (60, 0.05, 12.25)), few_priors(CASE, FREE)
    priors["luminosity_distance"] = Uniform(300, 8000)
    parts = [log_evidence(ifos, priors, np.linspace(*each, 40)) for each in [(9.9, 10.1), (45, 80)]]
    return ifos, priors, parts


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8))]
)
def test_each_candidate_keeps_its_share(two_candidates, seed):
    ifos, priors, parts = two_candidates
    share = np.exp(parts[0] - logsumexp(parts))
    assert 0.1 < share < 0.9
    likelihood = heterodyned(CASE, True, ifos, priors=priors, seed=seed)
    result = sample(likelihood, priors, seed=seed)
    assert result.posterior.converged.all()
    assert np.mean(result.posterior.chirp_mass < 20) == pytest.approx(share, abs=0.07)
    assert result.log_bayes_factor == pytest.approx(logsumexp(parts), abs=0.2)
    points = result.posterior[list(priors)][:40].to_dict("records")
    exact = values(Exact(ifos, CASE.generator()), points)
    np.testing.assert_allclose(result.posterior.log_likelihood[:40], exact, atol=0.1)


def test_a_candidate_that_is_left_unfollowed_is_a_doubt(two_candidates, monkeypatch):
    monkeypatch.setattr(rivals, "MOST_RIVALS", 0)
    ifos, priors, _ = two_candidates
    (doubt,) = heterodyned(CASE, True, ifos, priors=priors).sampling_problem(priors).doubts
    assert "separate candidates" in doubt


def two_images(
    frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl,
    theta_jn, phase, delay, **arguments,
):  # fmt: skip
    rest = luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl, theta_jn, phase
    modes = bilby.gw.source.lal_binary_black_hole(
        frequency_array, mass_1, mass_2, *rest, **arguments
    )
    lens = 1 - 0.6j * np.exp(-2j * np.pi * frequency_array * delay)
    return modes and {name: lens * strain for name, strain in modes.items()}


def lensed(longest):
    stock, ifos = HEAVY.generator(), HEAVY.interferometers(signal=False)
    generator = bilby.gw.WaveformGenerator(
        stock.duration, stock.sampling_frequency, stock.start_time, two_images,
        parameter_conversion=stock.parameter_conversion,
        waveform_arguments=stock.waveform_arguments,
    )  # fmt: skip
    truth = HEAVY.injection | {"delay": 0.62}
    ifos.inject_signal(parameters=truth, waveform_generator=generator)
    priors = PriorDict(dict(few_priors()) | {"delay": Uniform(0.02, longest)})
    likelihood = heterodyned(HEAVY, True, ifos, generator, priors=priors)
    return likelihood, priors, values(Exact(ifos, generator), [truth])[0]


def test_a_parameter_of_the_users_own_model_is_searched():
    likelihood, priors, injected = lensed(1.2)
    assert summary(likelihood)["reference_log_likelihood_ratio"] > injected - 1
    assert likelihood.fiducial_parameters["delay"] == pytest.approx(0.62, abs=0.002)
    assert not likelihood.sampling_problem(priors).doubts


def test_an_own_parameter_that_the_search_cannot_cover_is_a_doubt(monkeypatch):
    monkeypatch.setattr("bilby_heterodyne.preparation.search.own_parameters.MOST_TEMPLATES", 1)
    likelihood, priors, _ = lensed(1.9)
    assert summary(likelihood)["search_coverage"] < 0.9
    assert "priors of delay" in likelihood.sampling_problem(priors).doubts[0]
