"""Diagnostic figures: the paper's for an accuracy report, and a page for a sampler's run."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import softmax

from .._support.files import new_figure
from .._support.types import Complexes, Floats
from ..smc.run import State


class Plotted(Protocol):
    """The parts of an `AccuracyReport` that are drawn."""

    @property
    def error_limit(self) -> float: ...

    @property
    def errors(self) -> Floats: ...

    @property
    def exact(self) -> Floats: ...

    @property
    def max_error(self) -> float: ...

    @property
    def mean_error(self) -> float: ...

    @property
    def nodes(self) -> dict[str, list[float]]: ...

    @property
    def passed(self) -> bool: ...

    @property
    def probe_detector(self) -> str: ...

    @property
    def probe_frequencies(self) -> Floats: ...

    @property
    def probe_terms(self) -> Complexes: ...

    @property
    def reweighting_efficiency(self) -> float: ...


def diagnostics(report: Plotted) -> Figure:
    """Draw an `AccuracyReport`'s errors, its node spacing, and its probes' slow terms."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    (errors, spacing), (real, imag) = figure.subplots(2, 2)
    verdict = "GOOD" if report.passed else "BAD"
    figure.suptitle(
        f"{verdict}: mean error {report.mean_error:.2g}, max {report.max_error:.2g} "
        f"(limit {report.error_limit:g}), "
        f"reweighting efficiency {100 * report.reweighting_efficiency:.2f} per cent"
    )
    errors.axhline(0, color="0.6", linewidth=0.8)
    errors.plot(report.exact, report.errors, ".", markersize=3, alpha=0.6)
    if report.max_error > report.error_limit / 3:
        for sign in (-1, 1):
            errors.axhline(sign * report.error_limit, color="C3", linestyle="--", linewidth=1)
    errors.set(xlabel="Exact ln L ratio", ylabel="Heterodyned less exact ln L")

    for label, nodes in report.nodes.items():
        name = f"{len(nodes)} nodes" + (f", harmonic {label}" if len(report.nodes) > 1 else "")
        spacing.stairs(np.diff(nodes), nodes, baseline=None, label=name, linewidth=1.5)
    if not report.nodes:
        for axes in (spacing, real, imag):
            axes.set_axis_off()
        spacing.text(0.5, 0.5, "The exact route has no nodes", ha="center")
        return figure
    spacing.set(xscale="log", yscale="log", xlabel="Frequency [Hz]", ylabel="Node spacing [Hz]")
    spacing.legend()

    for axes, part, name in ((real, np.real, "Real"), (imag, np.imag, "Imaginary")):
        axes.plot(report.probe_frequencies, part(report.probe_terms).T, linewidth=0.9)
        label = f"{name} part of the probes' slow terms in {report.probe_detector}"
        axes.set(xscale="log", xlabel="Frequency [Hz]", title=label, ylabel=r"$\Delta\zeta$")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
    return figure


def draw_page(heading: str, state: State, count: int, seconds: Mapping[str, float]) -> Figure:
    """Draw the page of a run that gave `count` samples, and took these `seconds` by part."""
    figure = new_figure(11, 7.5)
    figure.suptitle(heading, wrap=True)
    evidence, weights, effective, times = figure.subplots(2, 2).flat
    calls, sizes, values, errors = np.reshape(state.history, (-1, 4)).T

    evidence.errorbar(calls, values - values[-1:], errors, fmt=".-", linewidth=1)
    evidence.set(title="The rounds that give the evidence", xlabel="Calls of your model")
    evidence.set(ylabel="Each round's own ln Z, less the last one's")

    logs = np.sort(state.population.log_weights())[::-1]
    shares = softmax(logs)[: 3 * count].clip(1e-9) if len(logs) else logs
    weights.loglog(np.arange(1, len(shares) + 1), shares, label="The points' weights")
    weights.axhline(1 / count, color="C1", linestyle="--", label="The share of one sample")
    weights.set(title="The largest weights", xlabel="Rank", ylabel="Share of the total weight")
    weights.legend()

    effective.plot(calls, sizes, ".-", linewidth=1, label="Of all points so far")
    effective.axhline(count, color="C1", linestyle="--", label="Samples returned")
    effective.set(title="Effective samples", xlabel="Calls of your model", ylabel="Number")
    effective.legend()

    bars = times.barh([name.replace("_", " ") for name in seconds], list(seconds.values()))
    times.bar_label(bars, fmt="%.1f", padding=3)
    times.set(title="Where the time went", xlabel="Seconds on the clock")
    times.margins(x=0.15)
    times.invert_yaxis()
    return figure
