"""The PSD samples of a run with noise marginalization: their stored form, and their picture."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..aliases import Floats
from ..files import save_figure
from .spline_lines import SplineLines

KEY, FORMAT_VERSION = "noise_posterior", 1
MODEL_FIELDS = ("frequencies", "knots", "low", "high")


@dataclass(frozen=True, eq=False)
class NoisePosterior:
    """Samples of each detector's PSD. The dictionaries are by detector name.

    models: the spline-and-lines models.
    values: (draws, parameters), their sampled parameters.
    periodograms: (bins,), of the data less the starting waveform, corrected for the window.
    index: (samples,), the draw that goes with each row of the result's posterior.
    """

    models: Mapping[str, SplineLines]
    values: Mapping[str, Floats]
    periodograms: Mapping[str, Floats]
    index: np.ndarray

    def frequencies(self, detector: str) -> Floats:
        return self.models[detector].frequencies

    def psds(self, detector: str) -> Floats:
        """(draws, bins), one-sided."""
        return np.array([self.models[detector].psd(each) for each in self.values[detector]])

    def as_meta_data(self) -> dict[str, Any]:
        detectors = {
            name: {field: getattr(model, field) for field in (*MODEL_FIELDS, "unit")}
            | {"values": self.values[name], "periodogram": self.periodograms[name]}
            for name, model in self.models.items()
        }
        return {"format_version": FORMAT_VERSION, "detectors": detectors, "index": self.index}

    @classmethod
    def from_result(cls, result: Any) -> "NoisePosterior":
        """Read the samples that `heterodyne_mcmc` saved with a Bilby result."""
        if (stored := (result.meta_data or {}).get(KEY)) is None:
            raise ValueError(f"The result {result.label} was made without noise_marginalization")
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(f"The result {result.label} is from a later bilby_heterodyne")
        models, values, periodograms = {}, {}, {}
        for name, own in stored["detectors"].items():
            arrays = {field: np.array(own[field], dtype=float) for field in MODEL_FIELDS}
            models[name] = SplineLines(unit=float(own["unit"]), **arrays)
            values[name], periodograms[name] = np.array(own["values"]), np.array(own["periodogram"])
        return cls(models, values, periodograms, np.array(stored["index"], dtype=int))

    def plot(self, filename: str | os.PathLike[str] | None = None) -> Any:
        """Each detector's median PSD and 90% band over its periodogram, as a Matplotlib figure."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 3.6 * len(self.models)), layout="constrained")
        for axes, name in zip(
            figure.subplots(len(self.models), squeeze=False)[:, 0], self.models, strict=True
        ):
            frequencies = self.frequencies(name)
            low, median, high = np.quantile(self.psds(name), [0.05, 0.5, 0.95], axis=0)
            axes.loglog(
                frequencies, self.periodograms[name], color="0.8", lw=0.4, label="Periodogram"
            )
            axes.fill_between(
                frequencies, low, high, color="C9", lw=0, zorder=2, label="90 per cent band"
            )
            axes.loglog(frequencies, median, color="C0", lw=0.7, label="Median")
            axes.set(
                xlabel="Frequency [Hz]", ylabel=f"{name} PSD [1/Hz]", ylim=(low.min() / 10, None)
            )
            axes.legend(loc="upper right", ncols=3)
        if filename is not None:
            save_figure(figure, filename)
        return figure
