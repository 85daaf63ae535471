"""Evaluating both likelihoods at a result's samples, for a report or for reweighting."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.core.utils import logger

from .._support.options import read_integer
from .._support.progress import progress
from .._support.types import Floats, LogLikelihood, Point, Stored
from ..evaluation.comparison import Comparison, compare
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


@dataclass(frozen=True)
class CheckedSamples:
    """Samples at which both likelihoods can be compared.

    heterodyned: the likelihood's own method. used: the sampler's values, if they are to be judged.
    noise: the sampled PSDs, if the samples have their own.
    """

    samples: Result | pd.DataFrame
    points: list[Point]
    heterodyned: LogLikelihood
    evaluator: Evaluator
    used: Floats | None
    noise: NoisePosterior | None

    def _compared(self, row: int) -> Comparison:
        evaluator, heterodyned = self.evaluator, self.heterodyned
        if noise := self.noise:
            frequencies = evaluator.exact.interferometers.frequency_array
            values = {name: each[noise.index[row]] for name, each in noise.values.items()}
            psds = {name: noise.models[name].on_grid(values[name], frequencies) for name in values}
            evaluator = evaluator.with_psds(psds)
            heterodyned = evaluator.log_likelihood_ratio
        point = self.points[row]
        ours = heterodyned(dict(point)) if self.used is None else self.used[row]
        return compare([point], [ours], evaluator.exact.log_likelihood_ratio)

    def compared(self, rows: Sequence[int]) -> Comparison:
        found = [astuple(self._compared(row)) for row in progress(rows, "Checking the samples")]
        return Comparison(*np.hstack(found))

    def reweighted(self, found: Comparison, rng: np.random.Generator) -> Result | pd.DataFrame:
        """Reweight by the comparison at all the samples."""
        table = posterior_table(self.samples).copy()
        kept = rng.uniform(size=len(table)) < np.exp(found.errors.min() - found.errors)
        if "log_likelihood" in table:
            table["log_likelihood"] -= found.errors
        table = table[kept].reset_index(drop=True)
        if isinstance(self.samples, pd.DataFrame):
            return table
        result = copy.copy(self.samples)
        result.posterior = table
        result.label = f"{result.label}_reweighted"
        result.log_evidence += found.log_evidence_shift
        result.log_bayes_factor += found.log_evidence_shift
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

    def read(these: Result | pd.DataFrame, stored: bool) -> CheckedSamples:
        points = list(map(complete, sampled_points(posterior_table(these), setup)))
        is_result = not isinstance(these, pd.DataFrame)
        used = _stored_values(these) if stored and is_result else None
        has_noise = is_result and NOISE_KEY in (these.meta_data or {})
        noise = NoisePosterior.from_result(these) if has_noise else None
        if noise and len(noise.index) != len(points):
            logger.warning(
                "Some samples' PSDs are not known, so all are checked under the fixed PSD"
            )
            used = noise = None
        return CheckedSamples(these, points, heterodyned, evaluator, used, noise)

    checked = read(samples, stored_values)
    total = len(checked.points)
    chosen = np.random.default_rng(settings.seed).permutation(total)[:max_samples]
    found = checked.compared(sorted(chosen))

    def reweight(these: Result | pd.DataFrame | None) -> Result | pd.DataFrame:
        own = checked if these is None or these is samples else read(these, False)
        is_known = own is checked and total <= max_samples
        whole = found if is_known else own.compared(range(len(own.points)))
        return own.reweighted(whole, np.random.default_rng(settings.seed))

    limit = settings.max_error or DEFAULT_MAX_ERROR
    plots = _plot_data(setup, evaluator)
    return AccuracyReport(found.exact, found.errors, total, limit, **plots, _reweight=reweight)
