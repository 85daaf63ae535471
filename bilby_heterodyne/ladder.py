"""A ladder of ever finer grids. A point is answered from the first one that resolves it.

Which grid that is depends on the point alone, so a value is a pure function of the parameters.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .aliases import Complexes, Floats, Integers, Parameters, Point
from .marginalization.calibration import curve_norms, signal_with_curves
from .marginalization.folding import fold, fold_times, relevant_power
from .marginalization.scheme import Scheme
from .quadrature import sums
from .quadrature.grid import Grid, WhitenedData, make_grid, time_table
from .quadrature.layout import Layout
from .signal.routes import SignalAtNodes, SparseRoute

#: The posterior is taken to reach this far below the peak in ln L. Beyond it, the error allowed
#: grows in proportion to the drop: 1% of it for the default `max_error`.
POSTERIOR_DEPTH = 10.0
ONE_TIME = np.ones(1)


def allowed_error(drop: float, max_error: float) -> float:
    return max_error * max(drop / POSTERIOR_DEPTH, 1.0)


def allowed_norm(drop: float, max_error: float) -> float:
    """The norm that the waveform's error may have, `drop` below the peak.

    The error in ln L is its product with the noise, of which we allow three sigma, and with the
    signal that the template misses, of norm sqrt(2 drop), which it never lines up with fully.
    """
    if drop <= 0:
        return max_error / 3
    return allowed_error(drop, max_error) / (3 + math.sqrt(drop / 2))


@dataclass(frozen=True)
class Rung:
    """A grid, and what marginalization needs at its nodes.

    residual: (detectors,), the exact ln L of the reference less this grid's. Adding it gives the
        paper's residual form, in which only differences from the reference are approximated.
    last_bin: (detectors, nodes), the Nyquist bin's share of each row. Bilby's FFT leaves it out.
    curves: (detectors, nodes, curves), the calibration responses.
    """

    grid: Grid
    residual: Floats
    last_bin: Complexes | None
    curves: Complexes | None


@dataclass(frozen=True)
class Anchor:
    """A point, the detectors' view of it, and each one's exact ln L there."""

    point: Point
    view: Parameters
    values: Floats


def anchored(rung: Rung, route: SparseRoute, scheme: Scheme, anchors: Sequence[Anchor]) -> Rung:
    """The rung with its `residual` taken as the mean over the anchors."""
    layout, residuals = rung.grid.layout, []
    nodes = layout.harmonic_frequencies
    signal_at = signal_with_curves(route.at(nodes), scheme.curves, nodes)
    for anchor in anchors:
        if (signal := signal_at(anchor.point, anchor.view)) is not None:
            overlaps, norms = rung.grid.series(*layout.slow_terms(signal)[:2], 1)
            residuals.append(anchor.values - (overlaps[:, 0].real - norms / 2))
    return replace(rung, residual=np.mean(residuals, axis=0))


def last_bin_weights(layout: Layout, data: WhitenedData, scheme: Scheme) -> Complexes | None:
    """See `Rung`."""
    if not (scheme.times and math.isclose(data.frequencies[-1] * scheme.times.step, 1)):
        return None
    strain = np.zeros(data.strain.shape, dtype=complex)
    strain[:, -1] = data.strain[:, -1]
    return time_table(layout, replace(data, strain=strain), np.zeros(1))[:, 0]


def make_rung(
    layout: Layout,
    data: WhitenedData,
    route: SparseRoute,
    scheme: Scheme,
    anchors: Sequence[Anchor],
) -> Rung:
    last_bin = last_bin_weights(layout, data, scheme)
    curves = scheme.curves.at(layout.frequencies) if scheme.curves else None
    rung = Rung(make_grid(layout, data), np.zeros(len(data.strain)), last_bin, curves)
    return anchored(rung, route, scheme, anchors)


@dataclass(frozen=True)
class Budget:
    """`peak` is the highest ln L known with nothing marginalized, `marginal_peak` as sampled."""

    max_error: float | None
    peak: float
    marginal_peak: float

    @property
    def anywhere(self) -> float:
        """The squared norm that is allowed at every drop."""
        return allowed_norm(POSTERIOR_DEPTH, self.max_error or 0.0) ** 2

    def allows(self, drop: float, squared_norm: float) -> bool:
        if self.max_error is None:
            return squared_norm < math.inf
        return squared_norm <= allowed_norm(drop, self.max_error) ** 2


@dataclass(frozen=True)
class Terms:
    """A point on one rung.

    slow: (detectors, nodes). rows: (detectors,), the table rows of the first time.
    weights: (times,), the prior mass of each successive time.
    scale: the distance at which the waveform was made, if that is marginalized, or else 1.
    """

    rung: Rung
    slow: Complexes
    rows: Integers
    weights: Floats
    scale: float

    def weighted(self, detector: int) -> Complexes:
        """(times, nodes), whose sum over the nodes is the detector's overlap."""
        first = self.rows[detector]
        return (
            self.rung.grid.table[detector, first : first + len(self.weights)] * self.slow[detector]
        )

    def products(self, detectors: slice = slice(None)) -> tuple[Complexes, Floats]:
        """The overlaps, (curves, times), and (h|h), (curves,), summed over `detectors`."""
        rung, grid = self.rung, self.rung.grid
        if rung.curves is None:
            overlaps, norms = grid.series(self.slow, self.rows, len(self.weights))
            if rung.last_bin is not None:
                overlaps -= (rung.last_bin * self.slow).sum(axis=1, keepdims=True)
            overlaps, norms = (
                overlaps[detectors].sum(0)[np.newaxis],
                norms[detectors].sum(keepdims=True),
            )
        else:
            overlaps, norms = np.zeros((1, 1), dtype=complex), np.zeros(1)
            for index in range(len(self.slow))[detectors]:
                slow, curves, weighted = self.slow[index], rung.curves[index], self.weighted(index)
                if rung.last_bin is not None:
                    weighted -= rung.last_bin[index] * slow
                overlaps = overlaps + curves.T @ weighted.T
                norms = norms + curve_norms(slow, curves, grid.pairs, grid.gram[index])
        return overlaps * self.scale, norms * self.scale**2

    def curve_values(self, scheme: Scheme, detectors: slice = slice(None)) -> tuple[Floats, float]:
        """ln L for each calibration curve, and the factor on the error's squared norm."""
        values, power = fold_times(
            *self.products(detectors), self.weights, scheme.phase, scheme.tree
        )
        return values + self.rung.residual[detectors].sum(), power * self.scale**2


def curve_average(values: Floats) -> float:
    return float(values[0] if len(values) == 1 else logsumexp(values) - math.log(len(values)))


class Ladder:
    """Methods return None for a point that no rung resolves, which the exact likelihood answers."""

    def __init__(
        self,
        route: SparseRoute,
        rungs: Sequence[Rung],
        scheme: Scheme,
        budget: Budget,
        view: Callable[[Parameters], Parameters] | None,
        memory: int = 1,
    ) -> None:
        """`view` gives the parameters as the detectors take them, if that is not as sampled.

        Each rung keeps the last `memory` waveforms, for points that differ only extrinsically.
        """
        self.route, self.rungs, self.scheme, self.budget = route, list(rungs), scheme, budget
        self.view, self.memory = view, memory
        #: Calls of `log_likelihood_ratio` answered by each rung, and last by none.
        self.usage = [0] * (len(rungs) + 1)
        self.signals: list[SignalAtNodes] = []
        self._simple = []
        for index, rung in enumerate(rungs):
            nodes = rung.grid.layout.harmonic_frequencies
            source = route.source.at(nodes, memory)
            self.signals.append(
                signal_with_curves(route.joined(source, nodes), scheme.curves, nodes)
            )
            self._simple.append(
                (index, source, route.totals_at(rung.grid), float(rung.residual.sum()))
            )
        self._source = route.source.at(
            [each[:2] for each in rungs[0].grid.layout.harmonic_frequencies]
        )
        self._anywhere = budget.anywhere
        self._summed = bool(scheme.times or scheme.curves)
        self._folded = bool(scheme.phase or len(scheme.tree))

    def __reduce__(self) -> tuple[Any, ...]:
        # LAL's objects cannot be pickled, and take microseconds to make again.
        return Ladder, (self.route, self.rungs, self.scheme, self.budget, self.view, self.memory)

    def log_likelihood_ratio(self, parameters: Parameters) -> float | None:
        if self._summed:
            found = self.resolve(parameters)
            self.usage[found[0] if found else -1] += 1
            return found[2] if found else None
        view = self.view(parameters) if self.view else parameters
        for index, source, totals, residual in self._simple:
            if (polarizations := source(parameters)) is None:
                break
            overlap, power, error = totals(polarizations, view)
            if self._folded:
                scheme, scale = self.scheme, self._scale(parameters)
                x, y = scale * (abs(overlap) if scheme.phase else overlap.real), scale**2 * power
                value = fold(x, y, scheme.phase, scheme.tree) + residual
                error *= relevant_power(x, y, scheme.tree) * scale**2
            else:
                value = overlap.real - power / 2 + residual
            if error < self._anywhere or self.budget.allows(
                self.budget.marginal_peak - value, error
            ):
                self.usage[index] += 1
                return value
        self.usage[-1] += 1
        return None

    def for_scheme(
        self, scheme: Scheme, points: Sequence[Point], memory: int = 1
    ) -> "Ladder | None":
        """The same rungs, with the budget measured from the best of `points` as they are sampled.

        None if the table over time holds none of them.
        """
        free = Ladder(
            self.route, self.rungs[:1], scheme, replace(self.budget, max_error=None), self.view
        )
        values = [free.log_likelihood_ratio(scheme.as_sampled(point)) for point in points]
        if not (known := [value for value in values if value is not None]):
            return None
        budget = replace(self.budget, marginal_peak=max(known))
        return Ladder(self.route, self.rungs, scheme, budget, self.view, memory)

    def has_waveform(self, parameters: Parameters) -> bool:
        try:
            return self._source(parameters) is not None
        except (KeyError, RuntimeError, ValueError):  # The user's generator will raise its own.
            return False

    def _rung(self, index: int) -> Rung:
        return self.rungs[index]

    def _scale(self, parameters: Parameters) -> float:
        return float(parameters["luminosity_distance"]) if len(self.scheme.tree) else 1.0

    def _climb(
        self, parameters: Parameters, view: Parameters, delay: float, count: int
    ) -> Iterator[tuple[int, Complexes, Integers, float]]:
        """For each rung: its index, the slow terms, their rows, and the error's squared norm."""
        for index, signal_at in enumerate(self.signals):
            if (signal := signal_at(parameters, view)) is None:
                return
            layout = self._rung(index).grid.layout
            slow, rows, inside = layout.slow_terms((signal[0], signal[1] + delay), count)
            if not inside:
                return
            yield index, slow, rows, sums.error_norm(slow, *layout.stencils)

    def resolve(self, parameters: Parameters) -> tuple[int, Terms, float] | None:
        """The rung that resolves the marginalized likelihood, the terms there, and ln L."""
        times, view, delay, weights = self.scheme.times, parameters, 0.0, ONE_TIME
        if times:
            jitter = parameters["time_jitter"] if times.jitter else 0.0
            if abs(jitter) > 2 * times.step:
                return None
            view = {**parameters, "geocent_time": parameters["geocent_time"] + jitter}
            delay, weights = times.first * times.step, times.weights(jitter)
        elif "recalib_index" in parameters:
            # Like any marginalized parameter's value, it makes no difference.
            view = {key: value for key, value in parameters.items() if key != "recalib_index"}
        view = self.view(view) if self.view else view
        for index, slow, rows, error in self._climb(parameters, view, delay, len(weights)):
            terms = Terms(self.rungs[index], slow, rows, weights, self._scale(parameters))
            values, power = terms.curve_values(self.scheme)
            value = curve_average(values)
            if self.budget.allows(self.budget.marginal_peak - value, error * power):
                return index, terms, value
        return None

    def inner_products(
        self, parameters: Parameters, view: Parameters, scalable: bool = False
    ) -> tuple[Complexes, Floats, Floats] | None:
        """Each detector's overlap, (h|h) and residual, with nothing marginalized.

        With `scalable`, they must be good at the phase and distance that the scheme favours.
        """
        scheme, scale = self.scheme, self._scale(parameters)
        for index, slow, rows, error in self._climb(parameters, view, 0.0, 1):
            overlaps, norms = self.rungs[index].grid.series(slow, rows, 1)
            overlap, power, gain = overlaps.sum(), norms.sum(), 1.0
            x = abs(overlap) if scalable and scheme.phase else overlap.real
            if scalable:
                gain = scale * math.sqrt(relevant_power(x * scale, power * scale**2, scheme.tree))
            if self.budget.allows(
                self.budget.peak - gain * (x - gain * power / 2), error * gain**2
            ):
                return overlaps[:, 0], norms, self.rungs[index].residual
        return None
