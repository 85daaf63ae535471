"""Whole analyses beside the peers, from an ordinary event to GWTC-4's settings.

python benchmarks/overview.py FOLDER --cogwheel-python PYTHON

The folder has one file an event, as `events.py` describes. `catalogue.py` says what cogwheel needs.
Bilby's own analyses would take hours to days, so they are given a lower bound. Finished rows are
kept in the output folder, so the command can be stopped and run again.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import common
import bilby
import numpy as np
from bilby.core.prior import DeltaFunction, Gaussian
from bilby.gw import likelihood as stock
from catalogue import with_cogwheel
from events import read_event, with_bilby
from exceptional import SIGNALS, simulated
from matplotlib.figure import Figure

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import replacing, save_figure

#: bilby_pipe's defaults for dynesty: the live points, and the accepted steps for each new one.
NLIVE = 1000
NACCEPT = 60
COGWHEEL_LIVE_POINTS = 300
#: The calibration's spline has so many knots, whose amplitudes and phases have this deviation.
KNOTS = 10
CALIBRATION_ERROR = 0.04
OURS = "ours (CPU s)"
COGWHEEL = "cogwheel (CPU s)"
BILBY = "Bilby and dynesty, at least (CPU s)"


@dataclass(frozen=True)
class Analysis:
    """`inputs` gives the detectors, the waveform generator and the priors.

    event: its file, if cogwheel can make the same analysis.
    """

    inputs: Callable[[], tuple[Any, Any, Any]]
    samples: int = 1000
    event: Path | None = None


def exceptional_inputs(name: str) -> tuple[Any, Any, Any]:
    simulation = simulated(name)
    return simulation.interferometers(), simulation.generator(), simulation.priors()


def add_calibration(ifos: Any, priors: Any) -> None:
    """Give each detector a spline, and add the priors of its knots."""
    for ifo in ifos:
        prefix = f"recalib_{ifo.name}_"
        band = ifo.minimum_frequency, ifo.maximum_frequency
        ifo.calibration_model = bilby.gw.detector.CubicSpline(prefix, *band, KNOTS)
        for knot, frequency in enumerate(np.geomspace(*band, KNOTS)):
            priors[f"{prefix}frequency_{knot}"] = DeltaFunction(frequency)
            priors[f"{prefix}amplitude_{knot}"] = Gaussian(0, CALIBRATION_ERROR)
            priors[f"{prefix}phase_{knot}"] = Gaussian(0, CALIBRATION_ERROR)


def production_inputs(event: Path) -> tuple[Any, Any, Any]:
    ifos, generator, priors = read_event(event, "SpinTaylor")
    generator.waveform_arguments |= {"minimum_frequency": 10.0, "reference_frequency": 10.0}
    add_calibration(ifos, priors)
    return ifos, generator, priors


def analyses(folder: Path) -> dict[str, Analysis]:
    ordinary = folder / "GW200225_060421.npz"
    found = {"GW200225": Analysis(partial(read_event, ordinary, "IMRPhenomXPHM"), event=ordinary)}
    found |= {f"Like {name}": Analysis(partial(exceptional_inputs, name)) for name in SIGNALS}
    production = partial(production_inputs, folder / "GW200224_222234.npz")
    return found | {"GW200224, GWTC-4's settings": Analysis(production, samples=20_000)}


def bilby_likelihoods(analysis: Analysis, reference: dict) -> list[Any]:
    """The exact one, multibanding and relative binning, at their default settings."""
    ifos, generator, priors = analysis.inputs()
    source = "binary_neutron_star" if "lambda_1" in priors else "binary_black_hole"

    def with_source(name: str) -> Any:
        return bilby.gw.WaveformGenerator(
            duration=generator.duration,
            sampling_frequency=generator.sampling_frequency,
            frequency_domain_source_model=getattr(bilby.gw.source, name),
            parameter_conversion=generator.parameter_conversion,
            waveform_arguments=dict(generator.waveform_arguments),
        )

    banded = with_source(f"{source}_frequency_sequence")
    binned = with_source(f"lal_{source}_relative_binning")
    return [
        stock.GravitationalWaveTransient(ifos, generator),
        stock.MBGravitationalWaveTransient(ifos, banded, priors["chirp_mass"].minimum),
        stock.RelativeBinningGravitationalWaveTransient(ifos, binned, reference),
    ]


def quickest_call(analysis: Analysis, points: list[dict]) -> float:
    """In seconds, of any of Bilby's likelihoods, whether or not it is accurate."""
    likelihoods = bilby_likelihoods(analysis, dict(points[0]))
    return float(
        min(common.seconds_per_call([(common.ratio_of(each), points) for each in likelihoods]))
    )


def measured(analysis: Analysis, cogwheel_python: str | None) -> dict:
    ifos, generator, priors = analysis.inputs()
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    set_up = time.process_time() - began
    samples, row = with_bilby(likelihood, priors, nsamples=analysis.samples)
    row |= {"set-up (CPU s)": set_up, OURS: time.process_time() - began}

    # Nested sampling replaces NLIVE points for each nat of the information.
    information = float(samples.log_likelihood.mean()) - float(row["ln B"])
    call = quickest_call(analysis, samples[list(priors)][:20].to_dict("records"))
    row |= {"information": information, "Bilby's quickest call (ms)": 1e3 * call}
    row[BILBY] = NLIVE * NACCEPT * information * call
    if analysis.event and cogwheel_python:
        _, theirs = with_cogwheel(
            cogwheel_python, analysis.event, COGWHEEL_LIVE_POINTS, fresh_samples=0
        )
        row[COGWHEEL] = theirs["all (CPU s)"]
        row["cogwheel's effective samples"] = theirs["effective samples"]
    return row


def plot(rows: dict[str, dict], filename: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    styles = {
        OURS: ("o", "bilby_heterodyne"),
        COGWHEEL: ("s", "cogwheel"),
        BILBY: (">", "Bilby and dynesty (a lower bound)"),
    }
    for column, (marker, label) in styles.items():
        seconds = {name: row[column] for name, row in rows.items() if column in row}
        axes.semilogx(list(seconds.values()), list(seconds), marker, ms=8, label=label)
    axes.set_xticks([60, 600, 3600, 36_000], ["1 minute", "10 minutes", "1 hour", "10 hours"])
    axes.set(xlabel="CPU time of a whole analysis", ylim=(len(rows) - 0.5, -0.5))
    axes.minorticks_off()
    axes.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, filename)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cogwheel-python", help="without it, cogwheel is left out")
    parser.add_argument("--outdir", type=Path, default=Path("outdir_overview"))
    parser.add_argument("--figures", type=Path, default=common.FIGURES)
    arguments = parser.parse_args()
    path = arguments.outdir / "rows.json"
    rows = json.loads(path.read_text()) if path.exists() else {}
    for name, analysis in analyses(arguments.folder).items():
        if name not in rows:
            rows[name] = measured(analysis, arguments.cogwheel_python)
            with replacing(path) as file:
                file.write(json.dumps(rows).encode())
    plot(rows, arguments.figures / "overview.png")
    common.print_table([{"analysis": name} | row for name, row in rows.items()])


if __name__ == "__main__":
    main()
