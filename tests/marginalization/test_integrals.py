"""The integrals over distance, phase and time, and draws from them, against direct quadrature."""

import numpy as np
import pytest
from bilby.core.prior import PowerLaw, TruncatedGaussian, Uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import i0e, logsumexp

from bilby_heterodyne.marginalization import averages as draws
from bilby_heterodyne.marginalization.averages import NO_TREE, marginalize, marginalize_times
from bilby_heterodyne.marginalization.distance import prior_tree, scaled_bessel

PRIORS = [PowerLaw(2, 10, 5000), Uniform(100, 3000), TruncatedGaussian(700, 20, 1, 1e4)]
TREES = [prior_tree(prior) for prior in PRIORS]


def log_integrand(x, y, phase, prior, distances):
    with np.errstate(divide="ignore"):
        logs = x / distances - y / (2 * distances**2) + np.log(prior.prob(distances))
    return logs + (np.log(i0e(x / distances)) if phase else 0)


def direct(x, y, phase, prior):
    low, high = prior.minimum, prior.maximum
    for _ in range(3):
        cuts = np.linspace(low, high, 20_001)
        logs = log_integrand(x, y, phase, prior, (cuts[1:] + cuts[:-1]) / 2)
        kept = np.flatnonzero(logs > logs.max() - 30)
        low, high = cuts[max(kept[0] - 1, 0)], cuts[min(kept[-1] + 2, 20_000)]
    return logsumexp(logs) + np.log(cuts[1] - cuts[0])


@given(st.floats(0, 1e7) | st.floats(0, 30))
def test_bessel(x):
    assert scaled_bessel(x) == pytest.approx(i0e(x), rel=1e-7)


@pytest.mark.parametrize("kind", range(3))
@given(st.floats(-1, 3.7), st.floats(-0.5, 1.3), st.floats(500, 900), st.booleans())
def test_distance_integral_from_snr_a_tenth_to_five_thousand(kind, log_snr, match, distance, phase):
    y = (10**log_snr * distance) ** 2
    x = (abs(match) if phase else match) * y / distance
    if kind == 2:  # Keep the peak where this prior is above the smallest float.
        x = y / distance
    assert marginalize(x, y, phase, TREES[kind]) == pytest.approx(
        direct(x, y, phase, PRIORS[kind]), abs=0.01
    )


def test_unbounded_distance_prior_is_refused():
    with pytest.raises(ValueError, match="luminosity_distance"):
        prior_tree(TruncatedGaussian(700, 20, 1, np.inf))


@given(st.floats(0, 30), st.booleans(), st.booleans(), st.integers(0, 100))
def test_sum_over_time_is_that_of_each_time(snr, phase, with_distance, seed):
    rng, scale = np.random.default_rng(seed), 1000.0 if with_distance else 1.0
    overlaps = 8 * scale * (rng.normal(size=(1, 600)).view(complex) + snr * (np.arange(300) == 70))
    weights, y = rng.uniform(size=300) * (np.arange(300) > 20), (8 * scale) ** 2
    tree = TREES[0] if with_distance else NO_TREE
    each = [marginalize(abs(z) if phase else z.real, y, phase, tree) for z in overlaps[0]]
    (value,), _ = marginalize_times(overlaps, np.array([y]), weights, phase, tree)
    assert value == pytest.approx(logsumexp(each, b=weights), abs=3e-3)


@pytest.mark.parametrize("snr", [5, 2000])
def test_distances_are_drawn_from_the_integrand(snr):
    rng, y = np.random.default_rng(0), (snr * 800.0) ** 2
    drawn = [draws.draw_distance(y / 800, y, True, PRIORS[0], rng) for _ in range(2000)]
    distances = np.geomspace(10, 5000, 400_000)
    logs = log_integrand(y / 800, y, True, PRIORS[0], distances) + np.log(distances)
    masses = np.exp(logs - logsumexp(logs))
    cumulative = np.cumsum(masses) - masses / 2
    assert stats.kstest(np.interp(drawn, distances, cumulative), "uniform").pvalue > 0.001


@pytest.mark.parametrize(("snr", "phase"), [(8, True), (1000, True), (30, False)])
def test_times_are_drawn_about_the_peak_with_the_fisher_width(snr, phase):
    rng, frequencies, step, peak = np.random.default_rng(0), np.linspace(30, 200, 60), 1e-3, 0.04137
    weighted = (
        snr**2 / 60 * np.exp(-2j * np.pi * np.outer(step * np.arange(100) - peak, frequencies))
    )
    arguments = weighted, frequencies, step, lambda x: x, phase, Uniform(0, 0.099).prob
    drawn = np.array([draws.draw_time(*arguments, rng) for _ in range(400)])
    bandwidth = frequencies.std() if phase else np.sqrt(np.mean(frequencies**2))
    assert stats.kstest((drawn - peak) * 2 * np.pi * bandwidth * snr, "norm").pvalue > 0.001
