"""A P-P test: injections drawn from the prior, each with its own automatic reference search.

python benchmarks/pp_test.py [--approximant IMRPhenomXPHM] [--injections 100] [--processes 2]

Finished injections and the checkpoints of the others are kept in the output folder, so the command
can be stopped and run again. Runs that warn or fail are counted, and listed at the end.
"""

import argparse
import json
import logging.handlers
import multiprocessing
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import common
import bilby
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import replacing, save_figure
from bilby_heterodyne.simulation import PRECESSING_BINARY

POPULATION = replace(
    PRECESSING_BINARY,
    chirp_mass=(35, 70),
    distance=(200, 2500),
    minimum_mass_ratio=0.25,
    maximum_spin=0.8,
    sampling_frequency=512,
)
#: Ranks from this many samples are finer than a hundred injections can resolve.
SAMPLES = 200
#: A run that needs more calls than this is stopped, and counted as not converged.
MAX_CALLS = 100_000


def analyse(outdir: Path, approximant: str, index: int) -> dict:
    """The rank of each injected value in its posterior, and the run's own diagnostics."""
    priors, rng = POPULATION.priors(), np.random.default_rng([2021, index])
    truth = {key: float(prior.rescale(rng.uniform())) for key, prior in priors.items()}
    case = replace(POPULATION, approximant=approximant, source=truth, seed=index)
    likelihood = HeterodynedGravitationalWaveTransient(
        case.interferometers(), case.generator(catch_waveform_errors=True), priors=priors
    )
    result = bilby.run_sampler(
        likelihood, priors, sampler="heterodyne_mcmc", nsamples=SAMPLES, seed=index,
        outdir=str(outdir), label=str(index), save=False, check_point_delta_t=60,
        max_calls=MAX_CALLS,
    )  # fmt: skip
    (outdir / f"{index}_resume.pickle").unlink()
    record = result.meta_data["heterodyne_mcmc"]
    return {
        "ranks": {key: float(np.mean(result.posterior[key] < truth[key])) for key in truth},
        "snr": likelihood.meta_data["heterodyne"]["reference_snr"],
        "method": record["method"],
        "guided": "guide" in record,
        "calls": int(result.num_likelihood_evaluations),
        "set_up": record["seconds"]["set_up"],
        "converged": record["converged"],
        "max_error": likelihood.check_accuracy(result, 50).max_error,
    }


def outcome_of(outdir: Path, approximant: str, index: int) -> dict:
    """What `analyse` gives, or how it failed, with its warnings and its cost."""
    path = outdir / f"{index}.json"
    if path.exists():
        return json.loads(path.read_text())
    logger, kept = bilby.core.utils.logger, logging.handlers.BufferingHandler(1000)
    logger.setLevel("WARNING")
    logger.handlers, began = [kept], time.process_time()
    try:
        outcome = analyse(outdir, approximant, index)
    except Exception as error:  # A failure is a finding of the test.
        outcome = {"failure": f"{type(error).__name__}: {error}"}
    outcome["warnings"] = [record.getMessage() for record in kept.buffer]
    outcome["seconds"] = time.process_time() - began
    with replacing(path) as file:
        file.write(json.dumps(outcome).encode())
    return outcome


def plot(outcomes: list[dict], filename: Path) -> float:
    """Draws the P-P plot, and returns the combined p-value."""
    count, levels = len(outcomes), np.linspace(0, 1, 201)
    figure = Figure(figsize=(6.5, 6), layout="constrained")
    axes, p_values = figure.subplots(), []
    for share in (0.683, 0.954, 0.997):
        band = np.array(stats.binom.interval(share, count, levels)) / count
        axes.fill_between(levels, *band, color="k", alpha=0.08, lw=0)
    for key in outcomes[0]["ranks"]:
        ranks = np.array([outcome["ranks"][key] for outcome in outcomes])
        p_values.append(stats.kstest(ranks, "uniform").pvalue)
        inside = np.mean(ranks[:, np.newaxis] <= levels, axis=0)
        axes.plot(levels, inside, lw=1, label=f"{key} ({p_values[-1]:.2f})")
    combined = float(stats.combine_pvalues(p_values).pvalue)
    axes.legend(fontsize=8, loc="upper left")
    axes.set(xlabel="Credible level", ylabel="Share of injections within it", xlim=(0, 1))
    axes.set(ylim=(0, 1), title=f"{count} injections, combined p-value {combined:.2f}")
    save_figure(figure, filename)
    return combined


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--approximant", default=POPULATION.approximant)
    parser.add_argument("--injections", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--outdir", type=Path, default=Path("outdir_pp"))
    parser.add_argument("--figures", type=Path, default=common.FIGURES)
    arguments = parser.parse_args()
    job = partial(outcome_of, arguments.outdir / arguments.approximant, arguments.approximant)
    with multiprocessing.Pool(arguments.processes) as pool:
        outcomes = pool.map(job, range(arguments.injections), 1)
    for index, each in enumerate(outcomes):
        for text in filter(None, [each.get("failure"), *each["warnings"]]):
            print(f"Injection {index}: {text}")
    ended = [each for each in outcomes if "failure" not in each]
    snrs = np.quantile([each["snr"] for each in ended], [0, 0.5, 1])
    figure = arguments.figures / f"pp_{arguments.approximant}.png"
    row = {
        "injections": len(outcomes),
        "failed": len(outcomes) - len(ended),
        "warned": sum(bool(each["warnings"]) for each in outcomes),
        "not converged": sum(not each["converged"] for each in ended),
        "methods": ", ".join(sorted({each["method"] for each in ended})),
        "had a guide": sum(each["guided"] for each in ended),
        "combined p-value": plot(ended, figure),
        "SNR: least, median, greatest": "{:.0f}, {:.0f}, {:.0f}".format(*snrs),
        "largest error in ln L": max(each["max_error"] for each in ended),
        "median CPU s": float(np.median([each["seconds"] for each in outcomes])),
    }
    common.print_table([row])


if __name__ == "__main__":
    main()
