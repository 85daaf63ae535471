"""Real events beside the catalogue's published intervals, with two waveform models.

python benchmarks/published.py FOLDER

The folder has one file an event, as `events.py` describes.
"""

import argparse
import time
from pathlib import Path

import common
import numpy as np
from events import derived, read_event, with_bilby
from matplotlib.figure import Figure

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import save_figure

MODELS = ("IMRPhenomXPHM", "SpinTaylor")
SHOWN = {
    "chirp_mass_source": "Source-frame chirp mass [$M_\\odot$]",
    "mass_1_source": "Primary mass [$M_\\odot$]",
    "mass_2_source": "Secondary mass [$M_\\odot$]",
    "chi_eff": "Effective spin",
    "luminosity_distance": "Distance [Mpc]",
}


def analysed(event: Path, model: str) -> tuple[dict, dict]:
    """The run's figures, and its 5%, 50% and 95% points."""
    ifos, generator, priors = read_event(event, model)
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    samples, row = with_bilby(likelihood, priors)
    row["CPU s"] = time.process_time() - began
    return row, derived(samples)[list(SHOWN)].quantile([0.05, 0.5, 0.95]).to_dict("list")


def plot(intervals: dict[str, dict[str, dict]], filename: Path) -> None:
    """`intervals` are by event, analysis and parameter."""
    figure = Figure(figsize=(11, 1.2 * len(intervals) + 0.9), layout="constrained")
    grid = figure.subplots(len(intervals), len(SHOWN), squeeze=False)
    for row, (event, analyses) in zip(grid, intervals.items(), strict=True):
        row[0].set_ylabel(event[:8], rotation=0, ha="right", va="center")
        for axes, key in zip(row, SHOWN, strict=True):
            for place, (name, points) in enumerate(analyses.items()):
                colour, spread = ["k", "C0", "C1"][place], np.diff(points[key])[:, np.newaxis]
                axes.errorbar(points[key][1], -place, xerr=spread, fmt="o", c=colour, label=name)
            axes.set(yticks=[], ylim=(0.3 - len(analyses), 0.7))
    for axes, label in zip(grid[-1], SHOWN.values(), strict=True):
        axes.set_xlabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save_figure(figure, filename)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--figures", type=Path, default=common.FIGURES)
    arguments = parser.parse_args()
    rows, intervals = [], {}
    for event in sorted(arguments.folder.glob("*.npz")):
        stored = np.load(event)
        if missing := [key for key in SHOWN if f"published_{key}" not in stored]:
            print(f"{event} is left out, since it has no published {missing[0]}")
            continue
        published = {key: stored[f"published_{key}"] for key in SHOWN}
        intervals[event.stem] = {"Published": published}
        for model in arguments.models:
            row, points = analysed(event, model)
            intervals[event.stem][model] = points
            shift = max(abs(points[k][1] - own[1]) / np.ptp(own) for k, own in published.items())
            rows.append({"event": event.stem, "model": model} | row | {"shift": shift})
    plot(intervals, arguments.figures / "published.png")
    common.print_table(rows)
    print("shift: the largest of a median from the published one, in published 90% widths")


if __name__ == "__main__":
    main()
