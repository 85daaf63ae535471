"""What the benchmarks share. Import it first: it holds NumPy to one thread, and quietens Bilby."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import bilby
import numpy as np

from bilby_heterodyne.evaluation.exact import ExactTransient
from bilby_heterodyne.parameters.space import make_space
from bilby_heterodyne.simulation import posterior_walk

bilby.core.utils.logger.setLevel("ERROR")
FIGURES = Path(__file__).resolve().parent.parent / "docs" / "figures"
SPIN_TAYLOR = {
    "waveform_approximant": "IMRPhenomXPHM",
    "PhenomXPrecVersion": 320,
    "PhenomXPFinalSpinMod": 2,
    "PhenomXHMReleaseVersion": 122022,
}


def model_arguments(model: str) -> dict:
    """The waveform arguments for one of LAL's approximants, or for "SpinTaylor"."""
    own = SPIN_TAYLOR if model == "SpinTaylor" else {"waveform_approximant": model}
    return own | {"catch_waveform_errors": True}


def effective_size(weights: Any) -> float:
    """Kish's effective number of samples."""
    return float(np.sum(weights) ** 2 / np.sum(np.square(weights)))


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def peak_megabytes(job: Callable[[], Any]) -> float:
    """The most that Python and NumPy hold at once. Tracing slows the job, so it is not timed."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def exact_likelihood(ifos: Any, generator: Any, response: dict[str, bool]) -> Any:
    """Bilby's, or ours on the full grid if the `response` has an option that Bilby lacks."""
    if not response:
        return bilby.gw.GravitationalWaveTransient(ifos, generator)
    exact = ExactTransient(ifos, generator)
    vars(exact).update(response)
    return exact


def ratio_of(likelihood: Any) -> Callable[[dict], float]:
    """The call that a sampler makes."""
    return lambda point: likelihood.log_likelihood_ratio(parameters=point)


def values(likelihood: Any, points: Sequence[dict]) -> np.ndarray:
    return np.array([likelihood.log_likelihood_ratio(parameters=dict(point)) for point in points])


def posterior(likelihood: Any, priors: Any, nsamples: int, seed: int = 1, npool: int = 1) -> Any:
    """Samples of the priors' parameters."""
    with tempfile.TemporaryDirectory() as scratch:
        return bilby.run_sampler(
            likelihood, priors, sampler="heterodyne_mcmc", nsamples=nsamples, seed=seed,
            npool=npool, outdir=scratch, save=False,
        ).posterior[list(priors)]  # fmt: skip


def walked(likelihood: Any, priors: Any, count: int = 200) -> list[dict]:
    """Points from a walk of emcee's, for where a whole analysis would take too long."""
    start = likelihood.fiducial_parameters
    return posterior_walk(ratio_of(likelihood), make_space(priors), start, count, steps=1000)


def print_table(rows: Sequence[dict]) -> None:
    """As Markdown, ready for the manual."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for row in rows:
        cells = (row.get(key, "") for key in columns)
        print("| " + " | ".join(_text(cell) for cell in cells) + " |", flush=True)
    print()


def _text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if 100 <= abs(cell) < 1e9 else f"{cell:.{3 if abs(cell) >= 1 else 2}g}"


def seconds_per_call(
    jobs: Sequence[tuple[Callable[[dict], object], Sequence[dict]]], rounds: int = 5
) -> np.ndarray:
    """For each function and its points, the best of interleaved rounds."""
    times = np.empty((rounds, len(jobs)))
    for row in times:
        for column, (function, points) in enumerate(jobs):
            began = time.perf_counter()
            for point in points:
                function(point)
            row[column] = (time.perf_counter() - began) / len(points)
    return times.min(axis=0)
