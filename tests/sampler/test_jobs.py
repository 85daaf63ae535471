"""What befalls a long job: a second one, a full disk, a dead worker, and being merged."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import bilby
import pytest
from problems import Function, sample
from test_plugin import QUICK, bell, square

from bilby_heterodyne.sampler import checkpoint

JOB = """
import multiprocessing, os, pathlib, sys, bilby
class Bell(bilby.Likelihood):
    def log_likelihood(self, parameters=None):
        if multiprocessing.parent_process():
            pathlib.Path(f"worker_{os.getpid()}").touch()
        return -(parameters["x"] ** 2 + parameters["y"] ** 2) / 0.08
if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    priors = {key: bilby.core.prior.Uniform(-2, 2) for key in "xy"}
    bilby.run_sampler(Bell(), priors, sampler="heterodyne_mcmc", nsamples=10**6, ntemps=3, npool=2)
"""


@contextlib.contextmanager
def job(start_method):
    """A long run in a process group of its own, and its two workers' ids."""
    Path("job.py").write_text(JOB)
    with Path("log").open("w") as log:
        command = [sys.executable, "job.py", start_method]
        process = subprocess.Popen(command, start_new_session=True, stderr=log)
    try:
        while len(marks := list(Path().glob("worker_*"))) < 2:
            assert process.poll() is None, Path("log").read_text()
            time.sleep(0.1)
        yield process, [int(mark.name.removeprefix("worker_")) for mark in marks]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def is_running(pid):
    status = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return status.stdout.strip()[:1] not in ("", "Z")


def test_a_live_job_keeps_its_checkpoint_and_a_dead_worker_ends_it_with_one():
    with job("fork") as (process, workers):
        with pytest.raises(ValueError, match=r"label_resume\.pickle.*still running"):
            sample(Function(bell), square(), **QUICK)
        os.kill(workers[0], signal.SIGKILL)
        assert process.wait(60) == 1
    assert "A worker process died" in Path("log").read_text()
    assert [each.name for each in Path("outdir").iterdir()] == ["label_resume.pickle"]


@pytest.mark.parametrize(
    "start_method", ["forkserver", pytest.param("fork", marks=pytest.mark.slow)]
)
def test_workers_leave_with_a_killed_run(start_method):
    with job(start_method) as (process, workers):
        process.kill()
        deadline = time.monotonic() + 60
        while any(map(is_running, workers)):
            assert time.monotonic() < deadline
            time.sleep(0.1)


def test_a_checkpoint_that_cannot_be_written_costs_no_samples(monkeypatch, log):
    def full_disk(path):
        raise OSError("Disk quota exceeded")

    monkeypatch.setattr(checkpoint, "replacing", full_disk)
    result = sample(Function(bell), square(), **QUICK, check_point_delta_t=1e-9)
    assert result.posterior.converged.all()
    assert sum(level == "WARNING" and "quota" in text for level, text in log) == 1


@pytest.mark.parametrize("nsamples", [10**12, 6 * 10**7])
def test_more_samples_than_memory_or_the_calls_allow_are_refused(nsamples):
    with pytest.raises(ValueError, match="nsamples"):
        sample(Function(bell), square(), nsamples=nsamples)


def test_a_merged_result_shows_every_jobs_verdict():
    sample(Function(bell), square(), **QUICK, label="good", save="hdf5")
    sample(Function(bell), square(), ntemps=3, max_calls=3000, label="bad", save="hdf5")
    files = [f"outdir/{label}_result.hdf5" for label in ("good", "bad")]
    merged = bilby.core.result.ResultList(files).combine()
    assert set(merged.posterior.converged) == {0, 1}
