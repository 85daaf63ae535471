"""The PSD samples of a run with noise marginalization: their stored form, and their picture."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.core.utils import logger

from .._support.bilby_hooks import around_post_processing
from .._support.files import new_figure, save_figure
from .._support.types import Floats, Integers, Stored
from .fitting import NoiseModels
from .spline_lines import SplineLines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOISE_KEY = "noise_posterior"
FORMAT_VERSION = 1
MODEL_FIELDS = ("frequencies", "knots", "low", "high")


def _in_units(model: SplineLines, size: int) -> Floats:
    """(size,): 1 for the parameters that are logarithms of a PSD in the model's `unit`, else 0."""
    return np.r_[np.ones(model.coefficients), np.resize([1.0, 0, 0], size - model.coefficients)]


def _add_columns(
    result: Result, columns: dict[str, Floats], post_process: Callable[..., None], **options: object
) -> None:
    post_process(**options)
    # A user's conversion function may have dropped some rows.
    added = pd.DataFrame(columns).reindex(result.posterior.index)
    result.posterior = pd.concat([result.posterior, added], axis=1)


def _read_columns(posterior: pd.DataFrame, name: str, model: SplineLines) -> Floats | None:
    """(samples, parameters), if the posterior has a detector's PSDs."""
    if not (size := posterior.filter(regex=rf"^psd_{re.escape(name)}_\d+$").shape[1]):
        return None
    values = posterior[[f"psd_{name}_{index}" for index in range(size)]].to_numpy(dtype=float)
    scaled = _in_units(model, size)
    # Where one of several merged runs has fewer lines, the others have no height.
    return np.where(
        np.isnan(values), np.where(scaled, -np.inf, 0), values - scaled * np.log(model.unit)
    )


def _current_index(stored: Stored, result: Result) -> Integers:
    """The index for the result's rows as they now are, since reweighting drops some."""
    index = np.array(stored["index"], dtype=int)
    posterior = result.posterior
    if (rows := stored.get("rows")) and set(rows) <= set(posterior):
        # Saving as JSON may round the last digits.
        old, new = (
            [tuple(f"{value:.9g}" for value in row) for row in np.column_stack(columns)]
            for columns in ([rows[key] for key in rows], [posterior[key] for key in rows])
        )
        if old != new and set(new) <= set(old):
            return index[list(map({row: n for n, row in enumerate(old)}.__getitem__, new))]
    if len(index) != len(posterior):
        logger.warning(
            f"The result {result.label} has been merged or cut since its PSDs were sampled, so "
            "NoisePosterior.index no longer matches its rows"
        )
    return index


@dataclass(frozen=True, eq=False)
class NoisePosterior:
    """Samples of each detector's PSD. The dictionaries are by detector name.

    Attributes
    ----------
    models : dict
        The spline-and-lines models.
    values : dict of ndarray, (draws, parameters)
        Their sampled parameters.
    periodograms : dict of ndarray, (bins,)
        Of the data less the starting waveform, corrected for the window.
    index : ndarray, (samples,)
        The draw that goes with each row of the result's posterior.

    Examples
    --------
    >>> noise = NoisePosterior.from_result(noise_result)
    >>> psd_of_each_sample = noise.psds("H1")[noise.index]
    """

    models: Mapping[str, SplineLines]
    values: Mapping[str, Floats]
    periodograms: Mapping[str, Floats]
    index: Integers

    def frequencies(self, detector: str) -> Floats:
        """The analysed frequencies in Hz, (bins,).

        Parameters
        ----------
        detector : str
            Its name.

        Examples
        --------
        >>> frequencies = NoisePosterior.from_result(noise_result).frequencies("H1")
        """
        return self.models[detector].frequencies

    def psds(self, detector: str) -> Floats:
        """The one-sided PSDs in 1/Hz, (draws, bins).

        Parameters
        ----------
        detector : str
            Its name.

        Examples
        --------
        >>> psds = NoisePosterior.from_result(noise_result).psds("H1")
        """
        return np.array([self.models[detector].psd(each) for each in self.values[detector]])

    def as_meta_data(self, samples: pd.DataFrame | None = None) -> Stored:
        """The stored form. The `samples` that `index` goes with let it follow their rows later."""
        detectors = {
            name: {field: getattr(model, field) for field in (*MODEL_FIELDS, "unit")}
            | {"values": self.values[name], "periodogram": self.periodograms[name]}
            for name, model in self.models.items()
        }
        stored = {"format_version": FORMAT_VERSION, "detectors": detectors, "index": self.index}
        if samples is not None:
            sampled = samples.select_dtypes(float).filter(regex="^(?!log_)")
            keys = sampled.nunique().nlargest(2).index
            stored["rows"] = {key: samples[key].to_numpy() for key in keys}
        return stored

    @classmethod
    def of(
        cls, models: NoiseModels, values: Mapping[str, Floats], index: Integers
    ) -> "NoisePosterior":
        """Gather a run's draws.

        This is for `heterodyne_mcmc`, and not part of the public interface.
        """
        fits = models.fits.items()
        periodograms = {name: fit.periodogram / fit.weight for name, fit in fits}
        return cls({name: fit.model for name, fit in fits}, values, periodograms, index)

    def attach(self, result: Result) -> None:
        """Store the draws with a result. This is not part of the public interface.

        Each sample's PSDs become columns of the posterior too, since merging keeps nothing else.
        """
        samples = pd.DataFrame(result.samples, columns=result.search_parameter_keys)
        result.meta_data[NOISE_KEY] = self.as_meta_data(samples)
        columns: dict[str, Floats] = {}
        for name, model in self.models.items():
            values = self.values[name][self.index]
            values = values + _in_units(model, values.shape[1]) * np.log(model.unit)
            columns |= {f"psd_{name}_{index}": each for index, each in enumerate(values.T)}
        around_post_processing(result, partial(_add_columns, result, columns))

    @classmethod
    def from_result(cls, result: Result) -> "NoisePosterior":
        """Read the samples that `heterodyne_mcmc` saved with a Bilby result.

        Parameters
        ----------
        result : Result
            Of a run with `noise_marginalization=True`.

        Examples
        --------
        >>> noise = NoisePosterior.from_result(noise_result)
        """
        if (stored := (result.meta_data or {}).get(NOISE_KEY)) is None:
            raise ValueError(f"The result {result.label} was made without noise_marginalization")
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(f"The result {result.label} is from a later bilby_heterodyne")
        read = cls.from_meta_data(stored)
        columns = {
            name: _read_columns(result.posterior, name, m) for name, m in read.models.items()
        }
        if own := {name: each for name, each in columns.items() if each is not None}:
            return replace(read, values=own, index=np.arange(len(result.posterior)))
        return replace(read, index=_current_index(stored, result))

    @classmethod
    def from_meta_data(cls, stored: Stored) -> "NoisePosterior":
        """The inverse of `as_meta_data`. It is not part of the public interface."""
        models = {}
        values = {}
        periodograms = {}
        for name, own in stored["detectors"].items():
            arrays = {field: np.array(own[field], dtype=float) for field in MODEL_FIELDS}
            models[name] = SplineLines(unit=float(own["unit"]), **arrays)
            values[name] = np.array(own["values"])
            periodograms[name] = np.array(own["periodogram"])
        return cls(models, values, periodograms, np.array(stored["index"], dtype=int))

    def plot(self, filename: str | os.PathLike[str] | None = None) -> "Figure":
        """Each detector's median PSD and 90% band over its periodogram, as a Matplotlib figure.

        Parameters
        ----------
        filename : str or Path, optional
            Where to save it.

        Examples
        --------
        >>> figure = NoisePosterior.from_result(noise_result).plot("noise.png")
        """
        figure = new_figure(10, 3.6 * len(self.models))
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
