"""Evaluating both likelihoods at a result's samples, for a report or for reweighting."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.core.utils import logger

from .._support.options import read_integer
from .._support.progress import progress
from .._support.types import Floats, LogLikelihood, Point, Stored
from ..evaluation.evaluator import Evaluator
from ..heterodyne.spacing import pilot_bins
from ..noise.posterior import NOISE_KEY, NoisePosterior
from ..preparation.set_up import SetupResult
from ..preparation.settings import DEFAULT_MAX_ERROR
from .report import AccuracyReport


def posterior_table(samples: Result | pd.DataFrame) -> pd.DataFrame:
    table = samples if isinstance(samples, pd.DataFrame) else getattr(samples, "posterior", None)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"samples must be a Bilby result or a DataFrame, not {type(samples)}")
    if not len(table):
        raise ValueError("samples is empty")
    return table


def sampled_points(table: pd.DataFrame, setup: SetupResult) -> list[Point]:
    """The rows as the sampler held them, before post-processing added and redrew parameters."""
    space = setup.search_priors.space
    marginalization = setup.marginalization
    keys = [
        key
        for key in (*space.keys, *setup.search_priors.calibration.keys)
        if key not in marginalization.stand_ins
    ]
    if not setup.search_priors.has_priors:  # The reference's basis need not be the sampled one.
        keys = list(table.select_dtypes(include=[float, int]).columns.difference(["recalib_index"]))
    if missing := [key for key in keys if key not in table]:
        raise ValueError(f"samples has no column for {', '.join(missing)}")
    foreign = marginalization.times and marginalization.times.jitter and "time_jitter" not in table
    if marginalization.times and marginalization.times.jitter:
        keys.append("geocent_time" if foreign else "time_jitter")
    if foreign and "geocent_time" not in table:
        raise ValueError("samples has no column for time_jitter")
    values = table[list(dict.fromkeys(keys))].apply(pd.to_numeric, errors="coerce").astype(float)
    if setup.search_priors.has_priors and (
        bad := [key for key in values if not np.isfinite(values[key]).all()]
    ):
        raise ValueError(f"samples has values that are not finite numbers in {', '.join(bad)}")
    fixed = space.fixed if setup.search_priors.has_priors else {}
    points = [fixed | row for row in values.to_dict("records")]
    return [
        marginalization.as_sampled(point) if foreign else point | marginalization.stand_ins
        for point in points
    ]


def _stored_values(result: Result) -> Floats | None:
    """The ln L ratios that the sampler went by, unless reweighting has replaced them."""
    replaced = (result.meta_data or {}).get("reweighted_using_rejection_sampling")
    if replaced or "log_likelihood" not in result.posterior:
        return None
    values = result.posterior["log_likelihood"].to_numpy(dtype=float)
    return values if result.use_ratio else values - result.log_noise_evidence


#: Gives the heterodyned and the exact ln L ratio of a sample, by its row.
Likelihoods: TypeAlias = Callable[[int], tuple[LogLikelihood, LogLikelihood]]


def _under_sampled_noise(evaluator: Evaluator, noise: NoisePosterior) -> Likelihoods:
    """The likelihoods under each sample's own PSDs."""
    frequencies = evaluator.exact.interferometers.frequency_array

    @lru_cache(1)
    def under(draw: int) -> tuple[LogLikelihood, LogLikelihood]:
        psds = {
            name: model.on_grid(noise.values[name][draw], frequencies)
            for name, model in noise.models.items()
        }
        own = evaluator.with_psds(psds)
        return own.log_likelihood_ratio, own.exact.exact_ratio

    return lambda row: under(int(noise.index[row]))


@dataclass(frozen=True)
class Comparison:
    """Both likelihoods at some samples.

    used: the sampler's own values, if they are to be judged.
    noise: the sampled PSDs, if the samples have their own.
    """

    samples: Result | pd.DataFrame
    points: list[Point]
    likelihoods: Likelihoods
    used: Floats | None
    noise: NoisePosterior | None
    _known: dict[int, tuple[float, float]] = field(default_factory=dict)

    def evaluate(self, rows: Sequence[int]) -> tuple[Floats, Floats]:
        """The exact values at these samples, and the errors."""
        for row in progress([i for i in rows if i not in self._known], "Exact likelihood"):
            point = self.points[row]
            heterodyned, exact = self.likelihoods(row)
            ours = heterodyned(dict(point)) if self.used is None else self.used[row]
            self._known[row] = (value := float(exact(dict(point)))), ours - value
        exact_values, errors = np.array([self._known[row] for row in rows]).T
        return exact_values, errors

    def reweighted(self, rng: np.random.Generator) -> Result | pd.DataFrame:
        _, errors = self.evaluate(range(len(self.points)))
        weights = np.exp(errors.min() - errors)
        table = posterior_table(self.samples).copy()
        kept = rng.uniform(size=len(errors)) < weights
        if "log_likelihood" in table:
            table["log_likelihood"] -= errors
        table = table[kept].reset_index(drop=True)
        if isinstance(self.samples, pd.DataFrame):
            return table
        result = copy.copy(self.samples)
        shift = float(np.log(weights.mean()) - errors.min())
        result.posterior = table
        result.label = f"{result.label}_reweighted"
        result.log_evidence += shift
        result.log_bayes_factor += shift
        result.meta_data = (result.meta_data or {}) | {"reweighted_using_rejection_sampling": True}
        if self.noise:
            noise = replace(self.noise, index=self.noise.index[kept])
            result.meta_data[NOISE_KEY] = noise.as_meta_data(table)
        return result


def _plot_data(setup: SetupResult, evaluator: Evaluator) -> Stored:
    """The report's fields on the nodes and the probes."""
    hierarchy = evaluator.hierarchy
    exact = evaluator.exact
    if hierarchy is None:
        empty = {"probe_frequencies": np.zeros(0), "probe_terms": np.zeros((0, 0), dtype=complex)}
        return {"nodes": {}, "probe_detector": ""} | empty
    grid = hierarchy.binnings[0].grid
    frequencies = grid.carriers.frequencies
    power = grid.carriers.cumulative_power[0].sum(axis=0)
    # The band that holds the SNR: outside it the reference is too faint to divide by.
    low, high = np.searchsorted(power, power[-1] * np.array([1e-5, 1 - 1e-3])).clip(
        1, len(power) - 1
    )
    low = min(low, high - 1) - 1
    shown = frequencies[
        low + pilot_bins(high - low, frequencies[low] / np.diff(frequencies[:2])[0], 200)
    ]
    signal_at = hierarchy.signals.route.at([shown] * len(grid.bands))
    points = [setup.summary.fiducial_parameters, *setup.findings.probes]
    signals = [
        each for point in points if (each := signal_at(point, hierarchy.signals.frame.view(point)))
    ]
    strain = np.array([each[0][:, : len(shown)] for each in signals])
    delay = np.array([each[1] - signals[0][1] for each in signals])
    loudest = int(np.argmax(np.sum(abs(strain[0]) ** 2, axis=1)))
    strain = strain[:, loudest] * np.exp(-2j * np.pi * np.outer(delay[:, loudest], shown))
    ratio = np.divide(strain[1:], strain[0], out=np.ones_like(strain[1:]), where=strain[0] != 0)
    nodes = (each.tolist() for each in grid.harmonic_frequencies)
    return {
        "nodes": dict(zip(hierarchy.signals.route.harmonics, nodes, strict=True)),
        "probe_detector": exact.interferometers[loudest].name,
        "probe_frequencies": shown,
        "probe_terms": 1 - ratio,
    }


def check_accuracy(
    heterodyned: LogLikelihood,
    evaluator: Evaluator,
    setup: SetupResult,
    samples: Result | pd.DataFrame,
    max_samples: int,
    stored_values: bool,
    complete: Callable[[Point], Point] = dict,
) -> AccuracyReport:
    """Compare both likelihoods at the samples, for the likelihood's method of this name.

    `complete` draws what a sample still lacks.
    """
    max_samples = read_integer("max_samples", max_samples, 1000, minimum=1)
    settings = setup.summary.settings
    pair = (heterodyned, evaluator.exact.log_likelihood_ratio)

    def compare(these: Result | pd.DataFrame, stored: bool) -> Comparison:
        points = list(map(complete, sampled_points(posterior_table(these), setup)))
        is_result = not isinstance(these, pd.DataFrame)
        used = _stored_values(these) if stored and is_result else None
        if is_result and NOISE_KEY in (these.meta_data or {}):
            noise = NoisePosterior.from_result(these)
            if len(noise.index) == len(points):
                return Comparison(
                    these, points, _under_sampled_noise(evaluator, noise), used, noise
                )
            logger.warning(
                "Some samples' PSDs are not known, so all are checked under the fixed PSD"
            )
            used = None
        return Comparison(these, points, lambda _: pair, used, None)

    comparison = compare(samples, stored_values)
    total = len(comparison.points)
    chosen = np.random.default_rng(settings.seed).permutation(total)[:max_samples]
    exact_values, errors = comparison.evaluate(sorted(chosen))

    def reweight(these: Result | pd.DataFrame | None) -> Result | pd.DataFrame:
        subject = comparison if these is None or these is samples else compare(these, False)
        return subject.reweighted(np.random.default_rng(settings.seed))

    limit = settings.max_error or DEFAULT_MAX_ERROR
    plots = _plot_data(setup, evaluator)
    return AccuracyReport(exact_values, errors, total, limit, **plots, _reweight=reweight)
