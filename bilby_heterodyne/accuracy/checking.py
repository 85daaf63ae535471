"""Evaluating both likelihoods at a result's samples, for a report or for reweighting."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Floats, Parameters, Point
from ..building.build import Built
from ..options import DEFAULT_MAX_ERROR, read_integer
from ..progress import progress
from ..quadrature.spacing import pilot_bins
from .report import AccuracyReport


def posterior_table(samples: Any) -> pd.DataFrame:
    table = samples if isinstance(samples, pd.DataFrame) else getattr(samples, "posterior", None)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"samples must be a Bilby result or a DataFrame, not {type(samples)}")
    if not len(table):
        raise ValueError("samples is empty")
    return table


def sampled_points(table: pd.DataFrame, built: Built) -> list[Point]:
    """The rows as the sampler held them, before post-processing added and redrew parameters."""
    space, scheme = built.problem.space, built.scheme
    keys = [
        key for key in (*space.keys, *built.problem.calibration.keys) if key not in scheme.stand_ins
    ]
    if not built.problem.has_priors:  # The reference's basis need not be the sampled one.
        keys = list(table.select_dtypes(include=[float, int]).columns.difference(["recalib_index"]))
    if missing := [key for key in keys if key not in table]:
        raise ValueError(f"samples has no column for {', '.join(missing)}")
    foreign = scheme.times and scheme.times.jitter and "time_jitter" not in table
    if scheme.times and scheme.times.jitter:
        keys.append("geocent_time" if foreign else "time_jitter")
    if foreign and "geocent_time" not in table:
        raise ValueError("samples has no column for time_jitter")
    values = table[list(dict.fromkeys(keys))].apply(pd.to_numeric, errors="coerce").astype(float)
    if built.problem.has_priors and (
        bad := [key for key in values if not np.isfinite(values[key]).all()]
    ):
        raise ValueError(f"samples has values that are not finite numbers in {', '.join(bad)}")
    fixed = space.fixed if built.problem.has_priors else {}
    points = [fixed | row for row in values.to_dict("records")]
    return [scheme.as_sampled(point) if foreign else point | scheme.stand_ins for point in points]


@dataclass(frozen=True)
class Comparison:
    """Both likelihoods at some samples. `used` holds the sampler's own values, if known."""

    samples: Any
    points: list[Point]
    heterodyned: Callable[[Parameters], float]
    exact: Callable[[Parameters], float]
    used: Floats | None = None
    _known: dict[int, tuple[float, float]] = field(default_factory=dict)

    def evaluate(self, indices: Any) -> tuple[Floats, Floats]:
        """The exact values at these samples, and the errors."""
        for index in progress([i for i in indices if i not in self._known], "Exact likelihood"):
            point = self.points[index]
            ours = self.heterodyned(point) if self.used is None else self.used[index]
            self._known[index] = (exact := self.exact(dict(point))), ours - exact
        exact_values, errors = np.array([self._known[index] for index in indices]).T
        return exact_values, errors

    def reweighted(self, rng: np.random.Generator) -> Any:
        _, errors = self.evaluate(range(len(self.points)))
        weights = np.exp(errors.min() - errors)
        table = posterior_table(self.samples).copy()
        if "log_likelihood" in table:
            table["log_likelihood"] -= errors
        table = table[rng.uniform(size=len(table)) < weights].reset_index(drop=True)
        if isinstance(self.samples, pd.DataFrame):
            return table
        result, shift = copy.copy(self.samples), float(np.log(weights.mean()) - errors.min())
        result.posterior, result.label = table, f"{result.label}_reweighted"
        result.log_evidence += shift
        result.log_bayes_factor += shift
        result.meta_data = (result.meta_data or {}) | {"reweighted_using_rejection_sampling": True}
        return result


def _diagnostics(built: Built, exact: Any) -> dict[str, Any]:
    """The report's fields on the nodes and the probes."""
    ladder = built.ladder
    if ladder is None:
        empty = {"probe_frequencies": np.zeros(0), "probe_terms": np.zeros((0, 0), dtype=complex)}
        return {"nodes": {}, "probe_detector": ""} | empty
    layout = ladder.rungs[0].grid.layout
    frequencies, power = (
        layout.carriers.frequencies,
        layout.carriers.cumulative_power[0].sum(axis=0),
    )
    # The band that holds the SNR: outside it the reference is too faint to divide by.
    low, high = np.searchsorted(power, power[-1] * np.array([1e-5, 1 - 1e-3])).clip(
        1, len(power) - 1
    )
    low = min(low, high - 1) - 1
    shown = frequencies[
        low + pilot_bins(high - low, frequencies[low] / np.diff(frequencies[:2])[0], 200)
    ]
    signal_at = ladder.route.at([shown] * len(layout.bands))
    points = [built.summary.fiducial_parameters, *built.probes]
    signals = [each for point in points if (each := signal_at(point, exact.view(point)))]
    strain = np.array([each[0][:, : len(shown)] for each in signals])
    delay = np.array([each[1] - signals[0][1] for each in signals])
    loudest = int(np.argmax(np.sum(abs(strain[0]) ** 2, axis=1)))
    strain = strain[:, loudest] * np.exp(-2j * np.pi * np.outer(delay[:, loudest], shown))
    ratio = np.divide(strain[1:], strain[0], out=np.ones_like(strain[1:]), where=strain[0] != 0)
    nodes = (each.tolist() for each in layout.harmonic_frequencies)
    return {
        "nodes": dict(zip(ladder.route.harmonics, nodes, strict=True)),
        "probe_detector": exact.interferometers[loudest].name,
        "probe_frequencies": shown,
        "probe_terms": 1 - ratio,
    }


def check_accuracy(
    heterodyned: Callable[[Parameters], float],
    exact: Any,
    built: Built,
    samples: Any,
    max_samples: int,
    used: Floats | None = None,
) -> AccuracyReport:
    """See the likelihood's method of this name."""
    max_samples = read_integer("max_samples", max_samples, 1000, minimum=1)
    settings = built.summary.settings

    def compare(these: Any, values: Floats | None = None) -> Comparison:
        points = sampled_points(posterior_table(these), built)
        return Comparison(these, points, heterodyned, partial(_exact_value, exact), values)

    comparison = compare(samples, used)
    total = len(comparison.points)
    chosen = np.random.default_rng(settings.seed).permutation(total)[:max_samples]
    exact_values, errors = comparison.evaluate(np.sort(chosen))

    def reweight(these: Any) -> Any:
        subject = comparison if these is None or these is samples else compare(these)
        return subject.reweighted(np.random.default_rng(settings.seed))

    limit = settings.max_error or DEFAULT_MAX_ERROR
    return AccuracyReport(
        exact_values, errors, total, limit, **_diagnostics(built, exact), _reweight=reweight
    )


def _exact_value(exact: Any, point: Parameters) -> float:
    return float(exact.log_likelihood_ratio(parameters=point))
