"""A P-P test: injections drawn from the prior, each with its own automatic reference search.

python benchmarks/pp_test.py [POPULATION...] [--processes 2]

Finished injections and the checkpoints of the others are kept in the output folder, so the command
can be stopped and run again. Runs that warn or fail are counted, and listed at the end.
"""

import argparse
import json
import logging.handlers
import multiprocessing
import time
from functools import partial
from pathlib import Path

import common
import bilby
import numpy as np
from matplotlib.figure import Figure
from populations import POPULATIONS, Population
from scipy import stats

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import replacing, save_figure

#: Ranks from this many samples are finer than 300 injections can resolve.
SAMPLES = 500
#: A run that needs more calls than this is stopped, and counted as not converged.
MAX_CALLS = 100_000


def analyse(outdir: Path, population: Population, index: int) -> dict:
    """The rank of each injected value in its posterior, and the run's own diagnostics."""
    ifos, generator, priors, truth = population.injection(index)
    exact = bilby.gw.GravitationalWaveTransient(ifos, generator)
    truth["log_likelihood"] = exact.log_likelihood_ratio(dict(truth))
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="heterodyne_mcmc",
        nsamples=SAMPLES,
        seed=index,
        outdir=str(outdir),
        label=str(index),
        save=False,
        max_calls=MAX_CALLS,
        **population.options,
    )
    seconds = time.process_time() - began
    (outdir / f"{index}_resume.pickle").unlink()
    samples = result.posterior
    points = samples[list(priors)].to_dict("records")
    if population.options.get("noise_marginalization"):  # Each ln L is under a PSD of its own.
        samples = samples.assign(log_likelihood=list(map(likelihood.log_likelihood_ratio, points)))
    errors = samples.log_likelihood[:20] - list(map(exact.log_likelihood_ratio, points[:20]))
    record = result.meta_data["heterodyne_mcmc"]
    ranked = [key for key in truth if not key.startswith("recalib")]
    knots = [key for key in result.search_parameter_keys if key.startswith("recalib")]
    return {
        "ranks": {key: float(np.mean(samples[key] < truth[key])) for key in ranked},
        "calibration_ranks": [float(np.mean(samples[key] < truth[key])) for key in knots],
        "snr": likelihood.meta_data["heterodyne"]["reference_snr"],
        "calls": int(result.num_likelihood_evaluations),
        "set_up": record["seconds"]["set_up"],
        "seconds": seconds,
        "converged": record["converged"],
        "max_error": float(abs(errors).max()),
    }


def outcome_of(outdir: Path, population: Population, index: int) -> dict:
    """What `analyse` gives, or how it failed, with its warnings."""
    path = outdir / f"{index}.json"
    if path.exists():
        return json.loads(path.read_text())
    kept = logging.handlers.BufferingHandler(1000)
    bilby.core.utils.logger.setLevel("WARNING")
    bilby.core.utils.logger.handlers = [kept]
    try:
        outcome = analyse(outdir, population, index)
    except Exception as error:  # A failure is a finding of the test.
        outcome = {"failure": f"{type(error).__name__}: {error}"}
    outcome["warnings"] = [record.getMessage() for record in kept.buffer]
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


def summary(outcomes: list[dict], figure: Path) -> dict:
    ended = [each for each in outcomes if "failure" not in each]
    snrs = np.quantile([each["snr"] for each in ended], [0, 0.5, 1])
    seconds = np.array([each["seconds"] for each in ended])
    row = {
        "injections": len(outcomes),
        "failed": len(outcomes) - len(ended),
        "warned": sum(bool(each["warnings"]) for each in outcomes),
        "not converged": sum(not each["converged"] for each in ended),
        "combined p-value": plot(ended, figure),
        "SNR: least, median, greatest": "{:.0f}, {:.0f}, {:.0f}".format(*snrs),
        "CPU s: the same": "{:.0f}, {:.0f}, {:.0f}".format(*np.quantile(seconds, [0, 0.5, 1])),
        "over five times the median": int(np.sum(seconds > 5 * np.median(seconds))),
        "largest error in ln L": max(each["max_error"] for each in ended),
    }
    if (knots := np.array([each["calibration_ranks"] for each in ended])).size:
        p_values = stats.kstest(knots, "uniform").pvalue
        row["combined p-value of the calibration"] = float(stats.combine_pvalues(p_values).pvalue)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(POPULATIONS)}")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--outdir", type=Path, default=Path("outdir_pp"))
    parser.add_argument("--figures", type=Path, default=common.FIGURES)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in POPULATIONS]:
        parser.error(f"there is no population {unknown[0]}")
    for name in arguments.names or POPULATIONS:
        population = POPULATIONS[name]
        job = partial(outcome_of, arguments.outdir / f"{name}_{population.seed}", population)
        with multiprocessing.Pool(arguments.processes) as pool:
            outcomes = pool.map(job, range(population.size), 1)
        for index, each in enumerate(outcomes):
            for text in filter(None, [each.get("failure"), *each["warnings"]]):
                print(f"Injection {index}: {text}")
        row = summary(outcomes, arguments.figures / f"pp_{name}.png")
        common.print_table([{"population": name} | row])


if __name__ == "__main__":
    main()
