"""The accuracy report: its verdict, its picture and its file."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from bilby.core.result import Result

from .._support.files import new_figure, replacing, save_figure
from .._support.types import Complexes, Floats, Stored
from ..evaluation.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "bilby_heterodyne accuracy report"
FORMAT_VERSION = 1
#: Errors of 0.1 at every sample, of either sign, would leave this share effective.
LEAST_EFFICIENCY = 0.99
FIGURES = ("passed", "mean_error", "max_error", "reweighting_efficiency", "log_evidence_shift")
ARRAYS = ("exact", "errors", "probe_frequencies")


@dataclass(frozen=True, eq=False)
class AccuracyReport(Comparison):
    """What `check_accuracy` found. Print it for the verdict.

    Attributes
    ----------
    exact : ndarray, (checked,)
        The exact ln L ratio at each sample that was checked.
    errors : ndarray, (checked,)
        The heterodyned value less the exact one.
    total_samples : int
        How many samples there were to choose from.
    error_limit : float
        The `max_error` that the verdict holds the errors to.
    nodes : dict
        Each harmonic's node frequencies in Hz, by its label.
    probe_detector : str
        The detector in which `probe_terms` are taken.
    probe_frequencies, probe_terms : ndarray, (points,) and (probes, points)
        The slow terms (reference - probe) / reference of the paper's probes.

    Examples
    --------
    >>> report = likelihood.check_accuracy(result)
    >>> report.max_error < 0.1
    True
    """

    total_samples: int
    error_limit: float
    nodes: dict[str, list[float]]
    probe_detector: str
    probe_frequencies: Floats = field(repr=False)
    probe_terms: Complexes = field(repr=False)
    _reweight: Callable[[Result | pd.DataFrame | None], Result | pd.DataFrame] | None = field(
        default=None, repr=False
    )

    @property
    def passed(self) -> bool:
        return (
            self.max_error <= self.error_limit and self.reweighting_efficiency >= LEAST_EFFICIENCY
        )

    def __str__(self) -> str:
        lines = [
            f"Accuracy against the exact likelihood, at {len(self.errors)} of "
            f"{self.total_samples} samples",
            f"  error in ln L           mean {self.mean_error:.2g}, max {self.max_error:.2g} "
            f"(limit {self.error_limit:g})",
            f"  reweighting efficiency  {self.reweighting_efficiency:.3%} "
            f"(limit {LEAST_EFFICIENCY:.0%})",
            f"  shift in ln evidence    {self.log_evidence_shift:+.2g}",
        ]
        if self.passed:
            return "\n".join([*lines, "Verdict: GOOD. The result can be used as it is."])
        mend = "The errors are too large to reweight away. Sample again"
        if self.reweighting_efficiency > 0.5:
            mend = (
                "Reweight it to the exact likelihood, with report.reweight() or "
                "`bilby_heterodyne check --reweight`. Or sample again"
            )
        advice = f"{mend} with max_error=0.1 or less, and with update_fiducial_parameters=True."
        return "\n".join([*lines, f"Verdict: BAD. Do not use the result as it is. {advice}"])

    def reweight(self, samples: Result | pd.DataFrame | None = None) -> Result | pd.DataFrame:
        """A copy of the samples, reweighted to the exact likelihood.

        Every sample is evaluated, and kept or not by seeded rejection sampling. A result's
        evidence is corrected too.

        Parameters
        ----------
        samples : Result or DataFrame, optional
            By default those that were checked.

        Examples
        --------
        >>> reweighted = likelihood.check_accuracy(result).reweight()
        """
        if self._reweight is None:
            raise ValueError("A loaded report has no likelihood. Call check_accuracy to reweight")
        return self._reweight(samples)

    def plot(self, filename: str | os.PathLike[str] | None = None) -> "Figure":
        """The paper's diagnostics as a Matplotlib figure.

        Parameters
        ----------
        filename : str or Path, optional
            Where to save it.

        Examples
        --------
        >>> figure = likelihood.check_accuracy(result).plot("accuracy.png")
        """
        figure = _diagnostics(self)
        if filename is not None:
            save_figure(figure, filename)
        return figure

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Write JSON, atomically. Only an earlier report is ever replaced.

        Parameters
        ----------
        filename : str or Path
            The file to write.

        Examples
        --------
        >>> likelihood.check_accuracy(result).save("accuracy.json")
        """
        if Path(filename).exists() and Path(filename).stat().st_size:
            try:
                _read(filename)
            except ValueError:
                raise FileExistsError(f"{filename} exists and is not an accuracy report") from None
        stored: Stored = {"format": FORMAT, "format_version": FORMAT_VERSION}
        stored |= {name: getattr(self, name) for name in (*FIGURES, *_stored_fields())}
        stored |= {name: getattr(self, name).tolist() for name in ARRAYS}
        stored["probe_terms"] = [self.probe_terms.real.tolist(), self.probe_terms.imag.tolist()]
        with replacing(filename) as file:
            file.write(json.dumps(stored).encode())

    @classmethod
    def load(cls, filename: str | os.PathLike[str]) -> "AccuracyReport":
        """Read a report that `save` wrote.

        Parameters
        ----------
        filename : str or Path
            The file to read.

        Examples
        --------
        >>> likelihood.check_accuracy(result).save("accuracy.json")
        >>> AccuracyReport.load("accuracy.json").passed
        True
        """
        stored = _read(filename)
        try:
            if stored["format_version"] > FORMAT_VERSION:
                raise ValueError("it is from a later release of bilby_heterodyne")
            values = {name: stored[name] for name in _stored_fields()}
            values |= {name: np.array(stored[name], dtype=float) for name in ARRAYS}
            real, imag = np.array(stored["probe_terms"], dtype=float)
            return cls(**values | {"probe_terms": real + 1j * imag})
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"Cannot read the accuracy report {filename}: {error!s}") from error


def _diagnostics(report: AccuracyReport) -> "Figure":
    """Draw the report's errors, its node spacing, and its probes' slow terms."""
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = new_figure(11, 7)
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


def _stored_fields() -> list[str]:
    return [each.name for each in fields(AccuracyReport) if not each.name.startswith("_")]


def _read(filename: str | os.PathLike[str]) -> Stored:
    try:
        stored = json.loads(Path(filename).read_bytes())
    except ValueError as error:
        raise ValueError(f"{filename} is not a whole JSON file: {error}") from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{filename} is not an accuracy report")
    return stored
