"""Changing the PSD, the spline-and-lines model, and drifting noise."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from bilby.gw.detector import PowerSpectralDensity
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    HEAVY,
    NEUTRON_STARS,
    Exact,
    assert_agrees,
    few_priors,
    heterodyned,
    near_points,
    prior_points,
    sample,
    values,
)
from scipy import signal, stats
from scipy.special import logsumexp

from bilby_heterodyne import DynamicSpectrum
from bilby_heterodyne.noise.fitting import fit_noise, tukey_factor
from bilby_heterodyne.noise.spline_lines import ABSENT, EXPECTED_LINES, SplineLines, jump


def with_psds(ifos, psds):
    ifos = copy.deepcopy(ifos)
    for ifo in ifos:
        if ifo.name in psds:
            ifo.power_spectral_density = PowerSpectralDensity(ifo.frequency_array, psds[ifo.name])
    return ifos


@pytest.mark.parametrize(
    "options", [{}, {"time_marginalization": True, "phase_marginalization": True}]
)
def test_update_noise_gives_the_exact_class_with_those_psds(options, monkeypatch):
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    likelihood, original = (
        heterodyned(HEAVY, ifos=ifos, priors=priors, **options),
        copy.deepcopy(ifos),
    )
    f, points = ifos[0].frequency_array, near_points(likelihood) + prior_points(priors)
    line = 1 + 100 / (1 + (f - 71) ** 2)
    psds = {
        "H1": 0.2 * line * ifos[0].power_spectral_density_array,
        "L1": 1.5 * ifos[1].power_spectral_density_array,
    }
    with monkeypatch.context() as patch:
        patch.setattr("bilby.gw.source._base_lal_cbc_fd_waveform", None)
        likelihood.update_noise({"L1": psds["L1"]})
        likelihood.update_noise({"H1": psds["H1"]})
        forwards = values(likelihood, points)
    exact = Exact(with_psds(ifos, psds), HEAVY.generator(), priors=HEAVY.priors(), **options)
    assert_agrees(likelihood, exact, points)
    assert likelihood.noise_log_likelihood() == pytest.approx(
        exact.noise_log_likelihood(), rel=1e-12
    )
    assert likelihood.log_likelihood(points[0]) == pytest.approx(
        exact.log_likelihood(points[0]), abs=0.3
    )
    outside = [points[0] | {"geocent_time": ifos[0].start_time + 0.7}]
    assert values(likelihood, outside) == pytest.approx(values(exact, outside))
    np.testing.assert_array_equal(
        values(pickle.loads(pickle.dumps(likelihood)), points[::-1])[::-1], forwards
    )
    assert list(ifos) == list(original)


@pytest.mark.parametrize(
    ("psds", "words"),
    [
        ({"K1": np.ones(2049)}, "K1"),
        ({"L1": np.ones(7)}, "L1.*2049"),
        ({"H1": np.zeros(2049)}, "H1.*PSD"),
        ({"H1": np.ones(2049), "L1": np.full(2049, np.nan)}, "L1.*PSD"),
        (np.ones(2049), "dictionary"),
    ],
)
def test_a_bad_update_is_refused_and_changes_nothing(heavy, psds, words):
    before = heavy.log_likelihood(HEAVY.injection)
    with pytest.raises(ValueError, match=words):
        heavy.update_noise(psds)
    assert heavy.log_likelihood(HEAVY.injection) == before


def test_a_psd_that_widens_the_band_is_not_cut_to_the_old_one(log):
    ifos = HEAVY.interferometers()
    full = {ifo.name: ifo.power_spectral_density_array for ifo in ifos}
    narrow = {
        name: np.where(ifos[0].frequency_array < 40, np.inf, psd) for name, psd in full.items()
    }
    likelihood = heterodyned(HEAVY, ifos=with_psds(ifos, narrow))
    likelihood.update_noise(full)
    assert_agrees(likelihood, Exact(ifos, HEAVY.generator()), [HEAVY.injection])
    assert any("outside the band" in text for _, text in log)


FREQUENCIES = np.arange(20, 512, 1 / 8)
LINES = [(35.3, 40, 0.1), (60.0, 300, 0.05), (180.1, 25, 0.2), (331.9, 1000, 0.08)]
TRUE_PSD = 1e-46 * (1 + (40 / FREQUENCIES) ** 5 + (FREQUENCIES / 300) ** 2)
TRUE_PSD *= 1 + sum(
    height / (1 + ((FREQUENCIES - f) / width) ** 2) ** 1.2 for f, height, width in LINES
)


def test_lines_are_found_and_the_band_covers_the_truth():
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        periodogram = TRUE_PSD * rng.exponential(size=len(TRUE_PSD))
        model, start = fit_noise("H1", FREQUENCIES, periodogram, 1.0, rng)
        centres = np.array([centre for height, centre, _ in model.lines(start) if height > ABSENT])
        assert len(centres) < 12
        assert all(abs(centres - f).min() < 0.5 for f, height, _ in LINES if height > 100)
        chain = [start]
        for _ in range(200):
            chain.append(model.update(chain[-1], periodogram, 1.0, 4, rng))
        low, high = np.quantile([model.psd(each) for each in chain], [0.05, 0.95], axis=0)
        # Even in log frequency, as the model's freedom is.
        covered.append(np.average((low < TRUE_PSD) & (high > TRUE_PSD), weights=1 / FREQUENCIES))
    assert 0.8 < np.mean(covered) < 0.97


def test_a_line_is_present_as_often_as_its_evidence_says():
    """For lines that reach only a bin or two, the odds of one are a plain integral."""
    frequencies, rng = np.arange(2000.0), np.random.default_rng(0)
    power = rng.exponential(size=2000).clip(0, 5)
    power[700] = 12.0
    low, high = np.array([0.0, -0.5, np.log(0.02)]), np.array([12.0, 1999.5, np.log(0.03)])
    height, centre, width = np.array([[12, 1, np.log(1.5)]]).T * rng.random((3, 10**6))
    x = (np.arange(-1, 2)[:, np.newaxis] + 0.5 - centre) / (0.02 * np.exp(width))
    psd = 1 + np.exp(height) * (1 - (x / 30) ** 2).clip(0) ** 2 / (1 + x**2)
    ratios = np.exp(power[699:702, np.newaxis] * (1 - 1 / psd)) / psd
    mean = EXPECTED_LINES / 2000 * np.mean(ratios.prod(axis=0))

    lines, present = np.tile([ABSENT, 0.0, low[2]], (30, 1)), []
    for _ in range(6000):
        jump(lines, low, high, frequencies, power, 1.0, np.ones(2000), 40, rng)
        present.append(np.any((lines[:, 0] > ABSENT) & (abs(lines[:, 1] - 700) < 0.5)))
    assert np.mean(present) == pytest.approx(mean / (1 + mean), abs=0.04)


@given(st.floats(0.7, 1), st.integers(0, 50))
def test_noise_sweeps_climb_whittles_likelihood_to_its_closed_form(weight, seed):
    rng, knots = np.random.default_rng(seed), np.log([20.0] * 4 + [512.0] * 4)
    model = SplineLines(FREQUENCIES, 1.0, knots, np.full(4, -5.0), np.full(4, 5.0))
    periodogram = np.full(len(FREQUENCIES), 3.0)
    fitted = model.update(np.full(4, 0.8), periodogram, weight, 150, rng)
    best = -len(FREQUENCIES) * weight * (1 + np.log(3 / weight))
    # Twice the drop from the peak is chi-squared, with a degree of freedom for each coefficient.
    assert (
        0 < 2 * (best - model.log_likelihood(fitted, periodogram, weight)) < stats.chi2(4).isf(1e-5)
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda power: TRUE_PSD, "V1.*no noise"),
        (lambda power: power * np.resize([1e4] + [1] * 19, len(power)), "V1.*lines"),
        (lambda power: power[:50], "V1.*96 frequency bins"),
    ],
)
def test_noise_that_the_model_cannot_describe(spoil, words):
    rng = np.random.default_rng(0)
    periodogram = spoil(TRUE_PSD * rng.exponential(size=len(TRUE_PSD)))
    with pytest.raises(ValueError, match=words):
        fit_noise("V1", FREQUENCIES[: len(periodogram)], periodogram, 1.0, rng)


@given(st.sampled_from([0.0, 0.05, 0.2, 0.5]), st.integers(0, 1000))
def test_a_window_is_found_from_the_data(alpha, seed):
    window, rng = signal.windows.tukey(8192, alpha), np.random.default_rng(seed)
    mask = np.isin(np.arange(4097) / 8, FREQUENCIES)
    coloured = np.zeros(4097, dtype=complex)
    coloured[mask] = np.sqrt(TRUE_PSD) * rng.normal(size=2 * mask.sum()).view(complex)
    windowed = np.fft.rfft(window * np.fft.irfft(coloured))
    assert tukey_factor(windowed, mask) == pytest.approx(np.mean(window**2), abs=0.04)


def gain(times):
    """The noise's amplitude against the fraction of the data that has passed."""
    return 1 + 0.4 * np.sin(2 * np.pi * times)


def white(ifo, strain):
    return np.where(ifo.frequency_mask, strain / ifo.amplitude_spectral_density_array, 0)


def scaled(strain, power):
    series = np.fft.irfft(strain)
    return np.fft.rfft(series * gain(np.arange(len(series)) / len(series)) ** power)


def drifting(case):
    """Detectors whose whitened noise is scaled by `gain`, and their spectra."""
    ifos, quiet = case.interferometers(signal=False), replace(case, seed=None).interferometers()
    spectra, fractions = {}, np.linspace(0, 1, 129)
    for ifo, clean in zip(ifos, quiet, strict=True):
        colour = np.where(ifo.frequency_mask, ifo.amplitude_spectral_density_array, 0)
        noise = colour * scaled(white(ifo, ifo.frequency_domain_strain), 1)
        ifo.frequency_domain_strain = noise + clean.frequency_domain_strain
        psd = np.outer(gain(fractions) ** 2, ifo.power_spectral_density_array)
        spectra[ifo.name] = DynamicSpectrum(
            ifo.start_time + case.duration * fractions, ifo.frequency_array, psd
        )
    return ifos, spectra


def time_domain_values(ifos, generator, points):
    """Dividing the whitened data and signal by the gain leaves white noise."""
    found = np.zeros(len(points))
    for index, point in enumerate(points):
        modes = generator.frequency_domain_strain(point)
        for ifo in ifos:
            data, signal = (
                scaled(white(ifo, each), -1) * ifo.frequency_mask
                for each in (ifo.frequency_domain_strain, ifo.get_detector_response(modes, point))
            )
            found[index] += 4 / ifo.duration * np.vdot(signal, data - signal / 2).real
    return found


LOUD = replace(HEAVY, source=HEAVY.source | {"luminosity_distance": 500.0})
LIGHT = replace(
    HEAVY, approximant="IMRPhenomXHM", duration=16, chirp_mass=(5.9, 6.1), distance=(50, 1000),
    source={"chirp_mass": 6.0, "mass_ratio": 0.2, "chi_1": 0.2, "chi_2": 0.0, "theta_jn": 1.2,
            "luminosity_distance": 150.0}, minimum_frequency=35,
)  # fmt: skip


@pytest.mark.parametrize(
    "case",
    [pytest.param(NEUTRON_STARS, marks=pytest.mark.slow), LIGHT, LOUD],
    ids=["neutron stars", "harmonics", "fast chirp"],
)
def test_drifting_noise_against_the_time_domain_answer(case):
    ifos, spectra = drifting(case)
    strain = ifos[0].frequency_domain_strain.copy()
    # The stationary stand-in errs by up to 0.09 here, for which the default takes the exact route.
    likelihood = heterodyned(case, ifos=ifos, dynamic_spectra=spectra, max_error=0.13)
    points = near_points(likelihood, 15)
    expected = time_domain_values(ifos, case.generator(), points)
    errors = values(likelihood, points) - expected
    ignoring = values(Exact(ifos, case.generator()), points) - expected
    assert abs(errors).max() < 0.1 < abs(ignoring).min() / 10
    assert case is LOUD or likelihood.grid_usage["exact"] == 0
    np.testing.assert_array_equal(ifos[0].frequency_domain_strain, strain)
    np.testing.assert_array_equal(
        values(pickle.loads(pickle.dumps(likelihood)), points), values(likelihood, points)
    )
    with pytest.raises(ValueError, match="dynamic_spectra"):
        likelihood.update_noise({})


def test_drifting_noise_keeps_the_extrinsic_integral_and_the_harmonics():
    (ifos, spectra), priors = drifting(LIGHT), few_priors(LIGHT)
    likelihood = heterodyned(LIGHT, ifos=ifos, priors=priors, dynamic_spectra=spectra)
    schedule = likelihood.sampling_problem(priors).schedule("auto")
    level, rng = schedule.levels[-1], np.random.default_rng(0)
    cube = schedule.domain.cube_of([LIGHT.injection] * 8)
    drawn = level.estimate(cube, np.full(8, -np.inf), 10.0, rng).drawn
    expected = time_domain_values(ifos, LIGHT.generator(), level.whole_points(cube, drawn))
    np.testing.assert_allclose(level.drawn_values(drawn), expected, atol=0.2)
    result = sample(likelihood, priors, nsamples=100, guide="IMRPhenomXAS")
    record = result.meta_data["heterodyne_mcmc"]
    assert (record["method"], record["converged"]) == ("guided", True)
    assert {"phase", "geocent_time"} < set(record["integrated"])
    points = result.posterior[list(priors)][:10].to_dict("records")
    expected = time_domain_values(ifos, LIGHT.generator(), points)
    np.testing.assert_allclose(result.posterior.log_likelihood[:10], expected, atol=0.1)


def test_drifting_noise_with_the_time_marginalized():
    (ifos, spectra), priors = drifting(LOUD), few_priors(LOUD, ("geocent_time", "chirp_mass"))
    options = {"time_marginalization": True, "jitter_time": False, "dynamic_spectra": spectra}
    likelihood = heterodyned(LOUD, ifos=ifos, priors=priors, **options)
    step = 2 / LOUD.sampling_frequency
    times = step * (np.rint(LOUD.injection["geocent_time"] / step) + np.arange(-5, 6))
    # Bilby holds the Earth as it is at the start of the data.
    turns = 7.2921e-5 * (times - ifos.start_time)
    points = [
        LOUD.injection | {"geocent_time": time, "ra": LOUD.injection["ra"] + turn}
        for time, turn in zip(times, turns, strict=True)
    ]
    expected = logsumexp(time_domain_values(ifos, LOUD.generator(), points)) + np.log(step / 0.2)
    point = LOUD.injection | {"geocent_time": ifos.start_time}
    assert likelihood.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.1)
    assert likelihood.exact_ratio(point) == pytest.approx(expected, abs=0.1)


def test_a_constant_spectrum_gives_the_stationary_result():
    ifos = HEAVY.interferometers()
    psd, ends = 2 * ifos[0].power_spectral_density_array, ifos[0].start_time + np.array([0, 4])
    spectrum = DynamicSpectrum(
        times=ends, frequencies=ifos[0].frequency_array, psd=np.array([psd, psd])
    )
    likelihood = heterodyned(HEAVY, True, ifos, dynamic_spectra={"H1": spectrum})
    exact = Exact(with_psds(ifos, {"H1": psd}), HEAVY.generator())
    assert_agrees(likelihood, exact, near_points(likelihood) + prior_points(HEAVY.priors()))
    assert likelihood.noise_log_likelihood() == pytest.approx(
        exact.noise_log_likelihood(), rel=1e-12
    )


@pytest.mark.parametrize("frequency_resolution", [None, 400])
def test_the_estimate_recovers_the_drift(frequency_resolution):
    ifo = drifting(NEUTRON_STARS)[0][0]
    estimate = DynamicSpectrum.from_strain(ifo, 0.8, frequency_resolution)
    drift = estimate.psd / ifo.power_spectral_density_array[ifo.frequency_mask]
    expected = gain((estimate.times - ifo.start_time) / ifo.duration) ** 2
    assert np.median(abs(drift / expected[:, np.newaxis] - 1)) < 0.05


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda s: replace(s, times=s.times + 1), "L1.*cover.*times"),
        (lambda s: replace(s, frequencies=s.frequencies / 2), "L1.*cover.*frequencies"),
        (lambda s: replace(s, psd=-s.psd), "L1.*positive"),
        (lambda s: replace(s, psd=s.psd.T), "L1.*shape"),
        (lambda s: replace(s, times=s.times[::-1]), "L1.*ascending"),
        (lambda s: s.psd, "L1.*DynamicSpectrum"),
    ],
)
def test_bad_spectra(fault, words):
    ifos, spectra = drifting(HEAVY)
    with pytest.raises(ValueError, match=words):
        heterodyned(HEAVY, ifos=ifos, dynamic_spectra={"L1": fault(spectra["L1"])})
    with pytest.raises(ValueError, match="K1"):
        heterodyned(HEAVY, ifos=ifos, dynamic_spectra={"K1": spectra["L1"]})
