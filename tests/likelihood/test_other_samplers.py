"""Bilby's samplers, pools and checkpoints with our likelihood, and a read-only install."""

import os
import pickle
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import bilby
import numpy as np
import pytest
from problems import HEAVY, heterodyned, sample, values

import bilby_heterodyne

RUN = """
import multiprocessing, pickle, sys, bilby
if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    likelihood, priors = pickle.load(open("problem.pickle", "rb"))
    bilby.run_sampler(
        likelihood, priors, nlive=int(sys.argv[2]), sample="acceptance-walk", naccept=5, npool=2,
        check_point_plot=False, exit_code=77,
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
    )
"""
MPI = """
import pickle, bilby
from schwimmbad import MPIPool
with MPIPool() as pool:
    if pool.is_master():
        likelihood, priors = pickle.load(open("problem.pickle", "rb"))
        bilby.run_sampler(
            likelihood, priors, sampler="heterodyne_mcmc", nsamples=100, seed=1, pool=pool,
            label="mpi",
        )
"""


@pytest.fixture(scope="module")
def problem():
    """One sampled parameter that matters, whose posterior is found by quadrature."""
    free = ("chirp_mass", "chi_2", "phase")
    priors = bilby.core.prior.PriorDict(
        HEAVY.injection | {key: HEAVY.priors()[key] for key in free}
    )
    priors["chi_2"] = bilby.core.prior.Uniform(-0.2001, -0.1999)
    priors["chirp_mass"] = bilby.core.prior.Uniform(30, 32)
    exact = bilby.gw.GravitationalWaveTransient(
        HEAVY.interferometers(), HEAVY.generator(), priors=priors.copy(), phase_marginalization=True
    )
    likelihood = heterodyned(HEAVY, priors=priors, phase_marginalization=True)
    masses = np.linspace(30, 32, 201)
    logs = values(exact, [HEAVY.injection | {"chirp_mass": mass} for mass in masses])
    weights = np.exp(logs - logs.max())
    mean = np.average(masses, weights=weights)
    return likelihood, priors, mean, np.sqrt(np.average((masses - mean) ** 2, weights=weights))


def assert_posterior(result, problem):
    assert result.posterior.chirp_mass.mean() == pytest.approx(problem[2], abs=0.5 * problem[3])
    assert result.posterior.chirp_mass.std() == pytest.approx(problem[3], rel=0.35)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("emcee", {"nwalkers": 16, "iterations": 400, "nburn": 150}),
        (
            "bilby_mcmc",
            {
                "nsamples": 100,
                "printdt": 2,
                "check_point_plot": False,
                "proposal_cycle": "default_noNF_noGM_noKD",
            },
        ),
        ("nessai", {"nlive": 200, "plot": False}),
    ],
)
def test_other_samplers(problem, sampler, options):
    if sampler == "nessai":
        pytest.importorskip("nessai_bilby")
    bilby.core.utils.random.seed(1)
    assert_posterior(
        bilby.run_sampler(*problem[:2], sampler=sampler, save=False, **options), problem
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_dynesty_in_a_pool_is_killed_and_resumes(problem, method, monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)  # The progress bar says when to kill.
    Path("problem.pickle").write_bytes(pickle.dumps(problem[:2]))
    Path("run.py").write_text(RUN)
    command = [sys.executable, "run.py", method, "400"]
    with Path("first.log").open("w") as log:
        job = subprocess.Popen(command, stdout=log, stderr=log)
        while job.poll() is None and not re.search(r"\d{3}it ", Path("first.log").read_text()):
            time.sleep(0.05)
        job.terminate()
        assert job.wait(120) == 77
    stopped = pickle.loads(Path("outdir/label_resume.pickle").read_bytes())[0]
    second = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Resume file successfully loaded" in second.stderr
    result = bilby.read_in_result("outdir/label_result.json")
    saved = stopped.saved_run["logl"][: stopped.it - 1]
    np.testing.assert_array_equal(result.nested_samples.log_likelihood[: len(saved)], saved)
    assert_posterior(result, problem)


@pytest.mark.slow
def test_importance_sampling_in_an_mpi_pool(heavy):
    pytest.importorskip("schwimmbad")
    if not (
        mpiexec := shutil.which(
            "mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        )
    ):
        pytest.skip("needs mpiexec")
    Path("problem.pickle").write_bytes(pickle.dumps((heavy, HEAVY.priors())))
    subprocess.run([mpiexec, "-n", "2", sys.executable, "-c", MPI], check=True, timeout=400)
    pooled = bilby.read_in_result("outdir/mpi_result.json")
    assert pooled.meta_data["heterodyne_mcmc"]["method"] == "importance"
    np.testing.assert_array_equal(
        pooled.samples, sample(heavy, HEAVY.priors(), nsamples=100).samples
    )


@pytest.mark.slow
def test_compiled_code_needs_nowhere_to_write(heavy):
    """A file stands wherever a cache folder would go, which stops even root from making one."""
    shutil.copytree(
        Path(bilby_heterodyne.__file__).parent,
        "bilby_heterodyne",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for marker in Path("bilby_heterodyne").rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    Path("home").touch()
    Path("likelihood.pickle").write_bytes(pickle.dumps(heavy))
    script = (
        "import pickle, bilby_heterodyne; print(bilby_heterodyne.__file__);"
        "loaded = pickle.load(open('likelihood.pickle', 'rb'));"
        f"print(loaded.log_likelihood_ratio({HEAVY.injection}))"
    )
    blocked = dict.fromkeys(
        ["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(Path("home/cache").resolve())
    )
    where, value = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | blocked, text=True
    ).split()
    assert Path(where).resolve().is_relative_to(Path.cwd())
    assert float(value) == pytest.approx(values(heavy, [HEAVY.injection])[0], abs=1e-9)
