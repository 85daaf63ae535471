"""The sampler's side of Bilby's contract: checkpoints, pools, signals and the result."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, PriorDict, Uniform
from matplotlib.image import imread
from problems import Function, sample
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from bilby_heterodyne.analysis.last_check import last_checked
from bilby_heterodyne.smc.pools import Workers

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
QUICK = {"nsamples": 100, "method": "importance"}


def bell(x, y):
    return -(x**2 + y**2) / 0.08


def with_gap(p):
    return p | {"gap": p["x"] - p["y"]}


def square(gap=None):
    priors = {"x": Uniform(-2, 2), "y": Uniform(-2, 2)} | ({"gap": Constraint(*gap)} if gap else {})
    return PriorDict(priors, conversion_function=with_gap)


def test_a_finished_run_with_another_seed_starts_anew_and_keeps_the_old():
    first = sample(Function(bell), square(), **QUICK, save=True)
    again, other = (
        sample(Function(bell), square(), **QUICK, seed=seed, save=True) for seed in (1, 2)
    )
    np.testing.assert_array_equal(again.samples, first.samples)
    assert not np.isin(other.samples, first.samples).any()
    assert Path("outdir/label_resume.seed_1.pickle").exists()


def test_a_run_stops_at_its_limit_says_so_and_resumes_under_a_new_seed(log):
    stopped = sample(Function(bell), square(), nsamples=100, max_calls=3000)
    assert not stopped.meta_data["heterodyne_mcmc"]["converged"]
    assert stopped.log_evidence_err >= 10
    assert any(level == "WARNING" and "max_calls=3000" in text for level, text in log)
    resumed = sample(Function(bell), square(), nsamples=100, seed=5)
    assert resumed.meta_data["heterodyne_mcmc"]["converged"]
    np.testing.assert_array_equal(
        resumed.samples, sample(Function(bell), square(), nsamples=100, label="whole").samples
    )


@pytest.mark.parametrize(
    ("function", "gap"),
    [(lambda x, y: bell(x - 0.01, y), (0, 0.4)), (bell, (0, 0.5)), (bell, None)],
)
def test_a_checkpoint_of_a_slightly_different_problem_is_refused(function, gap):
    sample(Function(bell), square((0, 0.4)), **QUICK)
    with pytest.raises(ValueError, match="checkpoint"):
        sample(Function(function), square(gap), **QUICK)


def test_unforeseen_last_weights_still_leave_the_samples_asked_for(monkeypatch):
    def tilted(outcome, *arguments):
        x = np.array([point["x"] for point in outcome.samples.points])
        samples = replace(outcome.samples, log_weights=1.5 * x)
        return last_checked(replace(outcome, samples=samples), *arguments)

    monkeypatch.setattr("bilby_heterodyne.sampler.plugin.last_checked", tilted)
    posterior = sample(Function(bell), square(), nsamples=1000, method="importance").posterior
    assert posterior.x.nunique() >= 1000
    assert stats.kstest(posterior.x, stats.norm(1.5 * 0.2**2, 0.2).cdf).pvalue > 0.001


def test_the_log_prior_is_normalized_within_the_constraints():
    result = sample(Function(bell), square((0, 0.4)), **QUICK)
    np.testing.assert_allclose(result.posterior.log_prior, -np.log((4**2 - 3.6**2) / 2), atol=0.05)


def test_merged_runs_average_their_evidences():
    results = [sample(Function(bell), square(), **QUICK, seed=n, label=str(n)) for n in (1, 2)]
    expected = np.logaddexp(*(each.log_evidence for each in results)) - np.log(2)
    assert bilby.core.result.ResultList(results).combine().log_evidence == pytest.approx(expected)


def test_tempering_returns_few_more_samples_than_were_asked_for_and_draws_its_page():
    result = sample(Function(bell), square(), nsamples=100, plot=True)
    assert 100 <= len(result.posterior) <= 150
    assert stats.kstest(result.posterior.x, stats.norm(0, 0.2).cdf).pvalue > 0.001
    assert imread("outdir/label_diagnostics.png").std() > 0


def test_not_a_number_is_reported(log):
    result = sample(Function(lambda x, y: np.nan if 0 < x < 0.3 else bell(x, y)), square(), **QUICK)
    assert result.meta_data["heterodyne_mcmc"]["not_a_number"] > 0
    assert any(level == "WARNING" and "NaN" in text for level, text in log)


def test_other_names_for_npool_and_the_users_own_pool():
    kind = bilby.core.sampler.get_sampler_class("heterodyne_mcmc")
    assert kind(Function(bell), square(), queue_size=3).npool == 3
    alone = sample(Function(bell), square(), **QUICK, label="alone")
    with multiprocessing.Pool(2) as pool:
        used, real = [], pool.map
        pool.map = lambda *arguments: used.append(1) or real(*arguments)
        pooled = sample(Function(bell), square(), **QUICK, pool=pool, save="json")
        assert real(abs, [-1]) == [1]
    assert used
    np.testing.assert_array_equal(pooled.samples, alone.samples)


def threads(task=None):
    return {library["num_threads"] for library in threadpool_info()}


@pytest.mark.parametrize("processes", [1, 2])
def test_tasks_have_one_thread_and_the_callers_number_comes_back(processes):
    with threadpool_limits(2):
        before = threads()
        with Workers(threads, processes, None) as run_all:
            assert run_all([0, 1]) == [{1}, {1}]
        assert threads() == before
    assert 2 in before


JOB = """
import test_plugin as t
t.sample(t.Function(t.bell), t.square(), nsamples=10**7, npool=2, exit_code=77, check_point_delta_t=0.01)
"""  # noqa: E501


def test_a_signal_to_the_whole_process_group_checkpoints_and_exits():
    paths = os.pathsep.join([str(Path(__file__).parent), str(Path(__file__).parents[1])])
    job = subprocess.Popen(
        [sys.executable, "-c", JOB], start_new_session=True, env=os.environ | {"PYTHONPATH": paths},
        stderr=subprocess.PIPE,
    )  # fmt: skip
    try:
        while job.poll() is None and not Path("outdir/label_resume.pickle").exists():
            time.sleep(0.1)
        os.killpg(job.pid, signal.SIGTERM)
        assert b"\r" not in job.communicate(timeout=60)[1]  # No progress bar off a terminal.
    finally:
        job.kill()
    assert job.returncode == 77


def test_a_signal_raises_nothing_inside_a_call_and_still_gives_the_exit_code():
    """An exception that lands in compiled code can be swallowed, or crash the process."""
    calls = []

    def signalled(x, y):
        calls.append(x)
        if len(calls) == 25_000:
            signal.raise_signal(signal.SIGALRM)
            calls.append("went on")
        return bell(x, y)

    with pytest.raises(SystemExit) as stopped:
        sample(Function(signalled), square(), nsamples=10**6, exit_code=77)
    assert stopped.value.code == 77
    assert "went on" in calls
    assert len(calls) < 50_000


def test_a_run_that_is_evicted_in_post_processing_is_kept_under_a_new_seed():
    seen = []

    def evicted(samples, *_, **__):
        seen.append(samples.x.to_numpy())
        raise SystemExit

    with pytest.raises(SystemExit):
        sample(Function(bell), square(), **QUICK, conversion_function=evicted, save=True)
    again = sample(Function(bell), square(), **QUICK, seed=2, save=True)
    np.testing.assert_array_equal(again.posterior.x, seen[0])


@pytest.mark.slow
def test_other_temperatures_under_one_label_are_a_new_run():
    first, second = (sample(Function(bell), square(), nsamples=100, ntemps=n) for n in (3, 9))
    assert not np.isin(second.samples, first.samples).any()
    assert Path("outdir/label_resume.seed_1.pickle").exists()


def test_bilby_pipes_parallel_jobs_differ_and_its_own_seeds_start_no_new_run():
    def job(label, seed):
        meta_data = {"data_dump": "dump", "command_line_args": {"sampler_kwargs": "{}"}}
        return sample(
            Function(bell), square(), **QUICK, label=label, seed=seed, meta_data=meta_data
        )

    first, second, restarted = job("a_par0", 1), job("a_par1", 1), job("a_par0", 2)
    assert not np.isin(second.samples, first.samples).any()
    np.testing.assert_array_equal(restarted.samples, first.samples)


def test_progress_names_the_stage(log, monkeypatch):
    monkeypatch.setattr("bilby_heterodyne._support.progress.LOG_INTERVAL", 0.002)
    sample(Function(bell), square(), nsamples=100)
    lines = [text for _, text in log if text.startswith("heterodyne_mcmc:")]
    assert any("exploring with your model, at beta" in line for line in lines)
    assert any("This round's tasks" in line for line in lines)
