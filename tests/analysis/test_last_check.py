"""The last check of a run, on samples whose errors are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from bilby_heterodyne.analysis.last_check import last_checked
from bilby_heterodyne.smc.protocol import Samples
from bilby_heterodyne.smc.run import Outcome

X = np.random.default_rng(0).normal(size=4000)


def checked(
    tilt=0.0, level_tilt=0.0, peak=0.0, least=-np.inf, closer_tilt=0.0, offset=lambda x: 0.0
):
    """Samples of a unit normal, whose exact ln L has `tilt` times x more."""

    def column(samples):
        return np.array([point["x"] for point in samples.points])

    def earlier(samples):
        return samples.values + column(samples) ** 2 / 2

    problem = SimpleNamespace(
        max_error=0.1,
        affordable_checks=20,
        known_peak=lambda: peak,
        doubts=[],
        evidence_shift=(0.0, 0.0),
        log_priors=lambda samples: np.where(column(samples) > least, 0.0, -np.inf),
    )
    samples = Samples.of([{"x": x} for x in X], -(X**2) / 2)
    outcome = Outcome(replace(samples, log_weights=level_tilt * X), (0.0, 0.01), [], {}, 0, len(X))
    problem.exactly = lambda some: some.corrected(
        tilt * column(some) + offset(column(some)) - earlier(some)
    )
    problem.more_exactly = lambda some: some.corrected(closer_tilt * column(some))
    outcome = last_checked(outcome, problem, lambda tasks: [call(problem) for _, call in tasks])
    return outcome, column(outcome.samples)


def test_a_small_error_is_measured_at_a_few_samples_and_costs_none():
    outcome, x = checked(tilt=0.005)
    np.testing.assert_array_equal(x, X)
    np.testing.assert_array_equal(outcome.samples.values, -(X**2) / 2)
    assert (outcome.record["checked_samples"], outcome.doubts) == (20, [])


@pytest.mark.parametrize("where", ["tilt", "level_tilt"])
def test_a_larger_error_is_put_right(where):
    outcome, x = checked(**{where: 0.3})
    assert not outcome.doubts
    assert stats.kstest(x, stats.norm(0.3).cdf).pvalue > 0.001
    assert outcome.evidence[0] == pytest.approx(0.3**2 / 2, abs=0.02)
    exact = -(x**2) / 2 + 0.3 * x * (where == "tilt")
    np.testing.assert_allclose(outcome.samples.values, exact, atol=1e-12)


def test_samples_that_the_priors_rule_out_are_dropped_from_the_evidence_too():
    outcome, x = checked(least=-1.0)
    assert x.min() > -1
    assert outcome.evidence[0] == pytest.approx(stats.norm.logsf(-1), abs=0.02)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"tilt": 3.0}, "not the exact"),
        ({"offset": lambda x: -222.0}, "by up to 222"),
        ({"offset": lambda x: -50.0 * (x > 1)}, "by up to 50"),
        ({"peak": 17.0}, "17 above"),
        ({"least": 9.0}, "constraints"),
    ],
)
def test_what_cannot_be_put_right_is_a_doubt(fault, words):
    assert words in checked(**fault)[0].doubts[0]


@pytest.mark.parametrize(("closer_tilt", "enough"), [(0.295, True), (0.2, False)])
def test_a_closer_likelihood_spares_exact_calls_only_if_it_is_close_enough(closer_tilt, enough):
    outcome, x = checked(tilt=0.3, closer_tilt=closer_tilt)
    assert (outcome.record["checked_samples"] < 500) == enough
    np.testing.assert_allclose(outcome.samples.values, 0.3 * x - x**2 / 2, atol=0.03)
    assert x.mean() == pytest.approx(0.3, abs=0.08)


def test_only_the_samples_with_a_large_correction_need_an_exact_call():
    """The closer ln L leaves a tenth of the error, which is too much only beyond three sigma."""
    outcome, x = checked(tilt=0.3, closer_tilt=0.27)
    assert outcome.record["checked_samples"] < len(X) * 0.7
    np.testing.assert_allclose(outcome.samples.values, 0.3 * x - x**2 / 2, atol=0.1)
