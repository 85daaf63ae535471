"""The page of diagnostics that `plot=True` draws of a run."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax

from .._support.files import new_figure
from ..smc.run import State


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
