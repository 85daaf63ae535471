"""A P-P test: injections drawn from the prior, each with its own automatic reference search.

python benchmarks/pp_test.py [POPULATION...] [--processes 2]

The outcome of each finished injection is kept in `pp_outcomes`, and the checkpoints of the others
in the output folder, so the command can be stopped and run again. After a change to the sampler,
give the populations new seeds. Runs that warn or fail are counted, and listed at the end.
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
OUTCOMES = Path(__file__).resolve().parent / "pp_outcomes"
#: The warning that a posterior reaches a bound of its prior, which is often true in this test.
RAILING = "piles up against"


def analyse(outdir: Path, population: Population, index: int) -> dict:
    """The rank of each injected value in its posterior, and the run's own diagnostics."""
    ifos, generator, priors, truth = population.injection(index)
    exact = common.exact_likelihood(ifos, generator, population.response)
    truth["log_likelihood"] = exact.log_likelihood_ratio(dict(truth))
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(
        ifos, generator, priors=priors, **population.response
    )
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
        samples = samples.assign(log_likelihood=list(map(exact.log_likelihood_ratio, points)))
        error = None
    else:
        expected = list(map(exact.log_likelihood_ratio, points[:20]))
        error = round(float(abs(samples.log_likelihood[:20] - expected).max()), 4)
    record = result.meta_data["heterodyne_mcmc"]
    ranked = [key for key in truth if not key.startswith("recalib")]
    knots = [key for key in result.search_parameter_keys if key.startswith("recalib")]

    def rank(key: str) -> float:
        return round(float(np.mean(samples[key] < truth[key])), 3)

    return {
        "ranks": {key: rank(key) for key in ranked},
        "calibration_ranks": list(map(rank, knots)),
        "snr": round(likelihood.meta_data["heterodyne"]["reference_snr"], 1),
        "calls": int(result.num_likelihood_evaluations),
        "seconds": round(seconds, 1),
        "converged": record["converged"],
        "max_error": error,
    }


def outcome_of(outdir: Path, population: Population, index: int) -> dict:
    """What `analyse` gives, or how it failed, with its warnings."""
    kept = logging.handlers.BufferingHandler(1000)
    bilby.core.utils.logger.setLevel("WARNING")
    bilby.core.utils.logger.handlers = [kept]
    try:
        outcome = analyse(outdir, population, index)
    except Exception as error:  # A failure is a finding of the test.
        outcome = {"failure": f"{type(error).__name__}: {error}"}
    return {"index": index} | outcome | {"warnings": [each.getMessage() for each in kept.buffer]}


def all_outcomes(name: str, outdir: Path, processes: int) -> list[dict]:
    """Those that are stored, and those of the injections that are not, which are run now."""
    population = POPULATIONS[name]
    path = OUTCOMES / f"{name}_{population.seed}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    left = sorted(set(range(population.size)) - {json.loads(line)["index"] for line in lines})
    with multiprocessing.Pool(processes) as pool:
        for outcome in pool.imap_unordered(
            partial(outcome_of, outdir / path.stem, population), left
        ):
            lines.append(json.dumps(outcome, separators=(",", ":")))
            with replacing(path) as file:
                file.write("".join(f"{line}\n" for line in lines).encode())
    return sorted(map(json.loads, lines), key=lambda outcome: outcome["index"])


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
    warnings = [each["warnings"] for each in outcomes]
    row = {
        "injections": len(outcomes),
        "failed": len(outcomes) - len(ended),
        "warned of a bound": sum(any(RAILING in text for text in each) for each in warnings),
        "warned of anything else": sum(any(RAILING not in t for t in each) for each in warnings),
        "not converged": sum(not each["converged"] for each in ended),
        "combined p-value": plot(ended, figure),
        "SNR: least, median, greatest": "{:.0f}, {:.0f}, {:.0f}".format(*snrs),
        "CPU s: the same": "{:.0f}, {:.0f}, {:.0f}".format(*np.quantile(seconds, [0, 0.5, 1])),
        "over five times the median": int(np.sum(seconds > 5 * np.median(seconds))),
    }
    if errors := [each["max_error"] for each in ended if each["max_error"] is not None]:
        row["largest error in ln L"] = max(errors)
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
        outcomes = all_outcomes(name, arguments.outdir, arguments.processes)
        for each in outcomes:
            for text in filter(None, [each.get("failure"), *each["warnings"]]):
                print(f"Injection {each['index']}: {text}")
        row = summary(outcomes, arguments.figures / f"pp_{name}.png")
        common.print_table([{"population": name} | row])


if __name__ == "__main__":
    main()
