"""A catalogue's analysis of one real event: our sampler beside its peers, in one run.

python benchmarks/catalogue.py EVENT.npz --samplers ours ours_on_two dynesty nautilus cogwheel

`events.py` describes the file. nautilus needs `pip install nautilus-sampler`. cogwheel needs that
and `cogwheel-pe` in an environment of its own, whose interpreter `--cogwheel-python` names.
"""

import argparse
import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import common
import numpy as np
import pandas as pd
from events import derived, read_event, with_bilby, with_nautilus
from matplotlib.figure import Figure
from scipy.stats import ks_2samp

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import save_figure

COMPARED = ["chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance"]
DYNESTY = {"sampler": "dynesty", "nlive": 250, "sample": "acceptance-walk", "naccept": 6}
SAMPLERS = {
    "ours": with_bilby,
    "ours_on_two": partial(with_bilby, npool=2),
    "dynesty": partial(with_bilby, **DYNESTY, check_point_plot=False, print_progress=False),
    "nautilus": with_nautilus,
}


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def on_our_likelihood(name: str, event: Path, model: str) -> tuple[pd.DataFrame, dict]:
    ifos, generator, priors = read_event(event, model)
    began = cpu_seconds()
    likelihood = HeterodynedGravitationalWaveTransient(
        ifos, generator, priors=priors, extrinsic_marginalization=name == "dynesty"
    )
    set_up, clock = cpu_seconds() - began, time.perf_counter()
    samples, row = SAMPLERS[name](likelihood, priors)
    row |= {"set-up (CPU s)": set_up, "all (CPU s)": cpu_seconds() - began}
    row["sampling (s on the clock)"] = time.perf_counter() - clock
    points = samples[[key for key in priors if key in samples]][:50].to_dict("records")
    row["a call (ms)"] = 1e3 * common.seconds_per_call([(common.ratio_of(likelihood), points)])[0]
    return derived(samples), row


def with_cogwheel(
    python: str, event: Path, live_points: int, fresh_samples: int = 500
) -> tuple[pd.DataFrame, dict]:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "cogwheel.npz")
        script = Path(__file__).with_name("cogwheel_peer.py")
        command = [python, script, event, path, str(live_points), str(fresh_samples)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        stored = dict(np.load(path))
    effective = round(common.effective_size(stored["weights"]))
    samples = pd.DataFrame({key: stored[key] for key in COMPARED})
    return samples.sample(effective, weights=stored["weights"], replace=True, random_state=1), {
        "calls": int(stored["calls"]),
        "effective samples": effective,
        "ln B": f"{stored['evidence']:.2f}",
        "ln B from fresh points": f"{stored['fresh_evidence']:.2f}",
        "set-up (CPU s)": float(stored["set_up"]),
        "all (CPU s)": float(stored["seconds"]),
    }


def plot(posteriors: dict[str, pd.DataFrame], filename: Path) -> None:
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(COMPARED)), COMPARED, strict=True):
        joined = np.concatenate([samples[key] for samples in posteriors.values()])
        edges = np.linspace(*np.quantile(joined, [0.001, 0.999]), 26)
        for name, samples in posteriors.items():
            axes.hist(samples[key], edges, density=True, histtype="step", lw=1.5, label=name)
        axes.set(xlabel=key, yticks=[])
    figure.axes[0].legend()
    save_figure(figure, filename)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("event", type=Path)
    parser.add_argument("--model", default="IMRPhenomXPHM", help="an approximant, or SpinTaylor")
    parser.add_argument("--samplers", nargs="*", default=["ours"], choices=[*SAMPLERS, "cogwheel"])
    parser.add_argument("--cogwheel-python", default="python")
    parser.add_argument("--cogwheel-live-points", type=int, default=300)
    parser.add_argument("--figure", type=Path, help="where to draw the posteriors")
    arguments = parser.parse_args()
    rows, posteriors = [], {}
    for name in arguments.samplers:
        if name == "cogwheel":
            posteriors[name], row = with_cogwheel(
                arguments.cogwheel_python, arguments.event, arguments.cogwheel_live_points
            )
        else:
            posteriors[name], row = on_our_likelihood(name, arguments.event, arguments.model)
        first = posteriors[arguments.samplers[0]]
        row["largest KS distance from the first"] = max(
            ks_2samp(first[key], posteriors[name][key]).statistic for key in COMPARED
        )
        rows.append({"sampler": name} | row)
        common.print_table(rows)
    if arguments.figure:
        plot(posteriors, arguments.figure)


if __name__ == "__main__":
    main()
