"""The cost and error of one call, ours beside its peers and the floor, in one interleaved run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import common
import lal
import lalsimulation
from cases import CASES, make, unseen_points
from matplotlib.figure import Figure
from pycbc_peer import pycbc_relative

from bilby_heterodyne.evaluation.exact import ExactTransient
from bilby_heterodyne._support.files import save_figure
from bilby_heterodyne.waveforms.model import mode_groups
from bilby_heterodyne.waveforms.lal_parameters import make_reader
from bilby_heterodyne.waveforms.lal_model import stock_arguments
from bilby_heterodyne.simulation import Simulation

#: Each likelihood's setting, and its values. Those in TABULATED go in the table.
SETTINGS = {
    "ours": ("max_error", [0.1, 3, 0.5, 0.02]),
    "relative binning": ("epsilon", [0.5, 0.025, 2, 0.1]),
    "multiband": ("accuracy_factor", [5, 2, 20]),
    "PyCBC relative": ("epsilon", [0.5, 2, 0.1, 0.025]),
    "exact": ("", [None]),
}
TABULATED = {"relative binning": 2}


def floor(case: Simulation, ours: Any, points: list[dict]) -> tuple[Callable, list]:
    """The bare LAL call at our nodes, one a harmonic, with its arguments made beforehand."""
    generator = case.generator()
    arguments, tidal = stock_arguments(generator), "lambda_2" in case.source
    frequency, approximant = (
        arguments["reference_frequency"],
        getattr(lalsimulation, case.approximant),
    )
    read = make_reader(frozenset(points[0]), generator.parameter_conversion, tidal, frequency)
    harmonics = ours._hierarchy.binnings[0].grid.harmonic_frequencies
    prepared = []
    for binary, _ in map(read, points):
        calls = []
        for nodes, modes in zip(
            harmonics, list(mode_groups(arguments).values()) or [None], strict=True
        ):
            sequence, dictionary = lal.CreateREAL8Vector(len(nodes)), lal.CreateDict()
            sequence.data = nodes
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(dictionary, binary[10])
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(dictionary, binary[11])
            if modes:
                array = lalsimulation.SimInspiralCreateModeArray()
                for mode in modes:
                    lalsimulation.SimInspiralModeArrayActivateMode(array, *mode)
                lalsimulation.SimInspiralWaveformParamsInsertModeArray(dictionary, array)
            calls.append(
                (*binary[:9], frequency, 1e24, binary[9], dictionary, approximant, sequence)
            )
        prepared.append(calls)

    def call(calls: list) -> None:
        for each in calls:
            lalsimulation.SimInspiralChooseFDWaveformSequence(*each)

    return call, prepared


def node_count(likelihood: Any) -> int:
    """The frequencies at which the waveform is found. On our exact route, that is every bin."""
    if hasattr(likelihood, "frequency_nodes") and likelihood.meta_data["heterodyne"]["nodes"]:
        return likelihood.meta_data["heterodyne"]["nodes"][0]
    for name in ("nodes", "bin_freqs", "banded_frequency_points"):
        if hasattr(likelihood, name):
            return len(getattr(likelihood, name))
    return int(likelihood.interferometers[0].frequency_mask.sum())


def measure(
    case: Simulation, ifos: Any, reference: dict, points: list[dict], options: dict, sweep: bool
) -> list[dict]:
    """A row for each likelihood and setting. With `sweep`, the settings beyond the table's too."""
    rows, jobs, likelihoods = [], [], []
    for kind, (name, choices) in SETTINGS.items():
        shown = TABULATED.get(kind, 1)
        for index, choice in enumerate(choices if sweep else choices[:shown]):
            build = partial(
                make, kind, case, ifos, reference, **options, **({name: choice} if name else {})
            )
            if kind.startswith("PyCBC"):
                build = None if options else pycbc_relative(case, ifos, case.injection, choice)
            if build is None:
                continue
            likelihood, seconds = common.timed(build)
            row = {
                "likelihood": kind,
                "setting": f"{name} {choice}" if name else "",
                "tabulated": index < shown,
            }
            row |= {"nodes": node_count(likelihood), "set-up (s)": seconds}
            if row["tabulated"] and not options:
                row["set-up (MB)"] = common.peak_megabytes(build)
            rows.append(row)
            likelihoods.append(likelihood)
    points = [likelihoods[0]._setup.marginalization.as_sampled(point) for point in points]
    exact = common.values(likelihoods[-1], points)
    for row, likelihood in zip(rows, likelihoods, strict=True):
        found, seconds = common.timed(partial(common.values, likelihood, points))
        row |= {"mean error": abs(found - exact).mean(), "max error": abs(found - exact).max()}
        jobs.append(
            (common.ratio_of(likelihood), points[: max(int(0.02 * len(points) / seconds), 2)])
        )
    if not options:
        jobs.append(floor(case, likelihoods[0], points))
        rows.append(
            {"likelihood": "floor", "setting": "", "tabulated": True, "nodes": rows[0]["nodes"]}
        )
    times = common.seconds_per_call(jobs, rounds=25)
    return [
        row | {"call (us)": 1e6 * each, "over ours": each / times[0]}
        for row, each in zip(rows, times, strict=True)
    ]


def plot(results: dict[str, list[dict]], filename: Path) -> None:
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (name, rows) in zip(panels, results.items(), strict=True):
        # The exact route's error of zero has no place on a logarithmic axis.
        inexact = [row for row in rows if row.get("max error")]
        for index, kind in enumerate(list(SETTINGS)[:-1]):
            own = sorted(
                (row["max error"], row["call (us)"]) for row in inexact if row["likelihood"] == kind
            )
            if own:
                errors, times = zip(*own, strict=True)
                axes.loglog(
                    times,
                    errors,
                    "o-",
                    color=f"C{index}",
                    label=kind,
                    lw=2 if not index else 1,
                    ms=4,
                )
        for kind, style in (("floor", ":"), ("exact", "--")):
            (time,) = (row["call (us)"] for row in rows if row["likelihood"] == kind)
            axes.axvline(
                time,
                color="0.3",
                ls=style,
                lw=1,
                label="bare LAL call" if kind == "floor" else kind,
            )
        axes.axhline(0.1, color="0.8", lw=1, zorder=0)
        axes.set(title=name, xlabel="Microseconds a call", ylim=(1e-4, 1e2))
    panels[0].set_ylabel("Largest error in ln L")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    save_figure(figure, filename)


def dominating(rows: list[dict]) -> list[str]:
    """Peers' settings that are faster and more accurate than one of ours."""

    def beats(one: dict, other: dict) -> bool:
        return one["call (us)"] < other["call (us)"] and one["max error"] < other["max error"]

    ours = [row for row in rows if row["likelihood"] == "ours"]
    peers = [row for row in rows if row["likelihood"] not in ("ours", "floor")]
    return [
        f"{peer['likelihood']} {peer['setting']}"
        for peer in peers
        if any(beats(peer, row) for row in ours)
    ]


def main(scratch: Path, figures: Path, names: list[str] | None = None) -> None:
    results = {}
    for name in names or CASES:
        case = CASES[name]
        ifos = case.interferometers()
        searched, seconds = common.timed(partial(make, "ours", case, ifos, None))
        reference = searched.fiducial_parameters
        points = unseen_points(case, ifos, reference, 60)
        results[name] = measure(case, ifos, reference, points, {}, sweep=True)
        kinds = ["time", "distance"] + ([] if "HM" in case.approximant else ["phase"])
        options = {f"{kind}_marginalization": True for kind in kinds}
        options["distance_marginalization_lookup_table"] = str(scratch / "distance.npz")
        # The peers are spared their minutes on a table: ours writes it for them.
        writer = ExactTransient(ifos, case.generator(), priors=case.priors(), **options)
        options["distance_marginalization_lookup_table"] = writer.cached_lookup_table_filename
        marginalized = measure(case, ifos, reference, points[:30], options, sweep=False)
        for title, rows in (
            (name, results[name]),
            (f"{name}, {', '.join(kinds)} marginalized", marginalized),
        ):
            print(f"### {title}\n")
            common.print_table(
                [
                    {k: v for k, v in row.items() if k != "tabulated"}
                    for row in rows
                    if row["tabulated"]
                ]
            )
        print(f"Our set-up with the search: {seconds:.1f} s.", end=" ")
        print(
            "Peers both faster and more accurate than a setting of ours:",
            f"{dominating(results[name]) or 'none'}\n",
        )
    plot(results, figures / "peers.png")
