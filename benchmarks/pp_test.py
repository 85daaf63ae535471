"""A P-P test: injections drawn from the prior, each with its own automatic reference search.

python benchmarks/pp_test.py [--injections 100] [--processes 2]

Finished injections are kept in the output folder, so the command can be stopped and run again.
"""

import argparse
import json
import multiprocessing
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
from bilby_heterodyne.simulation import HEAVY_BINARY

POPULATION = replace(
    HEAVY_BINARY, detectors=("H1", "L1", "V1"), distance=(100, 1000), minimum_mass_ratio=0.25
)
#: A search has missed if the injection or a posterior sample beats its reference by this in ln L.
MISS = 3.0


def analyse(outdir: Path, index: int) -> dict:
    """The rank of each injected value in its posterior, and how well the search did."""
    path = outdir / f"{index}.json"
    if path.exists():
        return json.loads(path.read_text())
    priors, rng = POPULATION.priors(), np.random.default_rng([2021, index])
    truth = {key: float(prior.rescale(rng.uniform())) for key, prior in priors.items()}
    case = replace(POPULATION, source=truth, seed=index)
    ifos = case.interferometers()
    likelihood = HeterodynedGravitationalWaveTransient(ifos, case.generator(), priors=priors)
    posterior = common.posterior(likelihood, priors, 200, seed=index)
    exact = bilby.gw.GravitationalWaveTransient(ifos, case.generator())
    best = max(
        *common.values(exact, [truth]), *common.values(likelihood, posterior.to_dict("records"))
    )
    summary = likelihood.meta_data["heterodyne"]
    outcome = {
        "ranks": {key: float(np.mean(posterior[key] < truth[key])) for key in truth},
        "snr": summary["reference_snr"],
        "shortfall": best - summary["reference_log_likelihood_ratio"],
        "max_error": likelihood.check_accuracy(posterior, 100).max_error,
    }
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
    parser.add_argument("--injections", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--outdir", type=Path, default=Path("outdir_pp"))
    parser.add_argument("--figure", type=Path, default=common.FIGURES / "pp.png")
    arguments = parser.parse_args()
    with multiprocessing.Pool(arguments.processes) as pool:
        outcomes = pool.map(partial(analyse, arguments.outdir), range(arguments.injections), 1)
    snrs = np.quantile([outcome["snr"] for outcome in outcomes], [0, 0.5, 1])
    missed = {
        i: round(each["shortfall"], 1)
        for i, each in enumerate(outcomes)
        if each["shortfall"] > MISS
    }
    print(f"Combined p-value: {plot(outcomes, arguments.figure):.3f}")
    print("Reference SNR: least {:.1f}, median {:.1f}, greatest {:.1f}".format(*snrs))
    print(
        f"Searches that missed the peak by more than {MISS} in ln L: {len(missed)} {missed or ''}"
    )
    print(f"Largest error in ln L: {max(outcome['max_error'] for outcome in outcomes):.3f}")


if __name__ == "__main__":
    main()
