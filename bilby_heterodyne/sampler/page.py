"""One page on which a run can be judged at a glance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from .._support.files import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Panel:
    """One plot of the page.

    curves: by label, x and y, and perhaps the error of y. levels: horizontal lines, by label.
    """

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, Sequence[NDArray]]
    levels: dict[str, float] = field(default_factory=dict)
    logarithmic: bool = False


def draw_page(heading: str, panels: Sequence[Panel], seconds: Mapping[str, float]) -> "Figure":
    """A sampling method's three panels, and a fourth of where the time went."""
    figure = new_figure(11, 7.5)
    figure.suptitle(heading, wrap=True)
    *others, last = figure.subplots(2, 2).flat
    for axes, panel in zip(others, panels, strict=True):
        for label, curve in panel.curves.items():
            style = ".-" if len(curve[0]) < 100 else "-"
            axes.errorbar(*curve, fmt=style, linewidth=1, label=label)
        for index, (label, level) in enumerate(panel.levels.items(), len(panel.curves)):
            axes.axhline(level, color=f"C{index}", linestyle="--", linewidth=1, label=label)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        if panel.logarithmic:
            axes.set(xscale="log", yscale="log")
        axes.legend()
    bars = last.barh([name.replace("_", " ") for name in seconds], list(seconds.values()))
    last.bar_label(bars, fmt="%.1f", padding=3)
    last.set(title="Where the time went", xlabel="Seconds on the clock")
    last.margins(x=0.15)
    last.invert_yaxis()
    return figure
