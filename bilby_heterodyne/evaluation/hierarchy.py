"""Ever finer grids. A point is answered from the first one that resolves it.

Which grid that is depends on the point alone, so a value is a pure function of the parameters.
Every call, whether from a sampler, from post-processing or from set-up's checks, goes through
`GridHierarchy.evaluate`.
"""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Integers, Parameters, Point
from ..detectors.routes import SparseRoute, has_fixed_cost
from ..heterodyne.frequency_grid import FrequencyGrid
from ..marginalization.averages import marginalize_times
from ..marginalization.marginalized import Curves, Marginalization, with_curves
from ..parameters.guess import Frame
from ..waveforms.model import Polarizations, reusing, waveform_cache
from .binning import ONE_TIME, AnyBinning, Binning
from .call import Budget, inner_products


class GridSignals:
    """For each grid, the functions that give the waveform and the strain at its nodes.

    curves: those of calibration marginalization, applied to points that have a `recalib_index`.
    memory: how many points' waveforms to keep, for later points that differ only extrinsically.
    """

    def __init__(
        self,
        route: SparseRoute,
        grids: Sequence[FrequencyGrid],
        frame: Frame,
        curves: Curves | None,
        memory: int = 1,
    ) -> None:
        self.route = route
        self.grids = list(grids)
        self.frame = frame
        self.curves = curves
        self.memory = memory
        self.cache = waveform_cache(memory * len(grids))
        nodes = [grid.harmonic_frequencies for grid in grids]
        self.waveforms = [route.model.at(nodes[0], self.cache)]
        for known, own in pairwise(nodes):
            self.waveforms.append(reusing(route.model, self.waveforms[-1], known, own, self.cache))
        self.responses = [with_curves(route.response.at(each), curves, each) for each in nodes]
        self.geometry = None if curves else route.response.plain_geometry()
        # A costly call is no cheaper on two nodes, and on all of them it is remembered.
        self._trial = self.waveforms[0]
        if not has_fixed_cost(route):
            self._trial = route.model.at([each[:2] for each in nodes[0]])

    def __reduce__(self) -> tuple[object, ...]:
        # LAL's objects cannot be pickled, and take microseconds to make again.
        return GridSignals, (self.route, self.grids, self.frame, self.curves, self.memory)

    def on(self, grids: Sequence[FrequencyGrid]) -> "GridSignals":
        return GridSignals(self.route, grids, self.frame, self.curves, self.memory)

    def remembering(self, memory: int) -> "GridSignals":
        return GridSignals(self.route, self.grids, self.frame, self.curves, memory)

    def has_waveform(self, parameters: Parameters) -> bool:
        """A cheap test. Where it fails, the user's generator will raise its own error."""
        try:
            return self._trial(parameters) is not None
        except (KeyError, *DOMAIN_ERRORS):
            return False


class Unanswered(enum.Enum):
    """Why no grid gave a value. The exact likelihood then gives it."""

    NO_WAVEFORM = "the model has no waveform at the nodes"
    OUTSIDE_TABLE = "the arrival time is outside the tabulated time shifts"
    UNRESOLVED = "even the finest grid does not resolve the waveform"


#: ln L, the index of the binning that gave it, and the arguments of that binning's sums.
Answer: TypeAlias = tuple[float, int, Polarizations, Parameters, float, Floats, float]


@dataclass(frozen=True)
class Terms:
    """The parts of an answer, for post-processing.

    slow: (detectors, nodes). rows: (detectors,), the rows of the first time shift.
    time_weights: (times,), the prior mass of each successive time shift.
    distance: that at which the waveform was made, if distance is marginalized, or else 1.
    """

    binning: Binning
    marginalization: Marginalization
    slow: Complexes
    rows: Integers
    time_weights: Floats
    distance: float

    def inner_products(self, detectors: slice = slice(None)) -> tuple[Complexes, Floats]:
        """(d|h), (curves, times), and (h|h), (curves,), summed over `detectors`."""
        weights = self.binning.weights(self.marginalization, detectors)
        count = len(self.time_weights)
        return inner_products(self.slow[detectors], self.rows[detectors], count, *weights)

    def curve_values(self, detectors: slice = slice(None)) -> Floats:
        """ln L for each calibration curve."""
        phase = self.marginalization.phase
        tree = self.marginalization.tree
        products = self.inner_products(detectors)
        values, _ = marginalize_times(*products, self.time_weights, phase, tree, self.distance)
        return values + self.binning.residual[detectors].sum()


class GridHierarchy:
    """The likelihood on the nodes, for one marginalization.

    typical: the reference and other points of the posterior, with nothing marginalized. The
        highest ln L among them is the peak of any other marginalization's budget.
    outer: each makes some finer binnings, once a call has passed through all those before.
    """

    def __init__(
        self,
        signals: GridSignals,
        binnings: Sequence[AnyBinning],
        marginalization: Marginalization,
        budget: Budget,
        typical: Sequence[Point] = (),
        outer: Sequence[Callable[[], Sequence[AnyBinning]]] = (),
    ) -> None:
        self.marginalization = marginalization
        self.budget = budget
        self.typical = list(typical)
        self.outer = list(outer)
        #: Calls of `log_likelihood_ratio` answered by each binning, and last by none.
        self.usage = [0] * (len(binnings) + 1)
        self._take(signals, binnings)
        self._view = None if signals.frame.is_geocentric else signals.frame.view
        self._anywhere = budget.anywhere
        self._scaled = bool(len(marginalization.tree))
        self._partial: dict[tuple[str, ...], GridHierarchy | None] = {}

    def _take(self, signals: GridSignals, binnings: Sequence[AnyBinning]) -> None:
        self.signals = signals
        self.binnings = list(binnings)
        self._steps = []
        for index, binning in enumerate(binnings):
            sums = binning.sums(self.marginalization, signals.responses[index], signals.geometry)
            self._steps.append((index, signals.waveforms[index], sums))

    def _extend(self) -> None:
        added = self.outer.pop(0)()
        self.usage = self.usage[:-1] + [0] * len(added) + self.usage[-1:]
        binnings = [*self.binnings, *added]
        self._take(self.signals.on([binning.grid for binning in binnings]), binnings)

    def complete(self) -> None:
        """Make all the finer binnings now."""
        while self.outer:
            self._extend()

    def near(self, share: float = 1.0) -> "GridHierarchy":
        """The hierarchy for points of the posterior, which may have this share of the usual error.

        So few of them need a third binning that none is made.
        """
        outer = self.outer[: len(self.binnings) == 1]
        parts = self.marginalization, self.budget.times(share), self.typical, outer
        return GridHierarchy(self.signals, self.binnings[:2], *parts)

    def __reduce__(self) -> tuple[object, ...]:
        parts = self.signals, self.binnings, self.marginalization, self.budget, self.typical
        return GridHierarchy, (*parts, self.outer)

    def evaluate(
        self, parameters: Parameters, seen: Parameters | None = None
    ) -> Answer | Unanswered:
        """Find ln L on the first grid that resolves the point.

        `seen` are the parameters as the detectors take them, where Bilby has made those.
        """
        view = parameters
        delay = 0.0
        time_weights = ONE_TIME
        if times := self.marginalization.times:
            jitter = parameters["time_jitter"] if times.jitter else 0.0
            if abs(jitter) > 2 * times.step:
                return Unanswered.OUTSIDE_TABLE
            view = {**parameters, "geocent_time": parameters["geocent_time"] + jitter}
            delay = times.first * times.step
            time_weights = times.weights(jitter)
        elif self.marginalization.curves and "recalib_index" in parameters:
            # Like any marginalized parameter's value, it makes no difference.
            view = {key: value for key, value in parameters.items() if key != "recalib_index"}
        if seen is not None:
            view = seen
        elif self._view:
            view = self._view(view)
        distance = float(parameters["luminosity_distance"]) if self._scaled else 1.0
        for index, waveform, sums in self._steps:
            if (polarizations := waveform(parameters)) is None:
                return Unanswered.NO_WAVEFORM
            value, error = sums(polarizations, view, delay, time_weights, distance)
            # The first test is the second's cheap form, which settles nearly every call.
            if error < self._anywhere or self.budget.allows(value, error):
                return value, index, polarizations, view, delay, time_weights, distance
            if error == math.inf:
                return Unanswered.OUTSIDE_TABLE
        if not self.outer:
            return Unanswered.UNRESOLVED
        self._extend()
        return self.evaluate(parameters, seen)

    def log_likelihood_ratio(self, parameters: Parameters) -> float | Unanswered:
        answer = self.evaluate(parameters)
        if isinstance(answer, tuple):
            self.usage[answer[1]] += 1
            return answer[0]
        self.usage[-1] += 1
        return answer

    def terms(self, parameters: Parameters, seen: Parameters | None = None) -> Terms | Unanswered:
        if isinstance(answer := self.evaluate(parameters, seen), Unanswered):
            return answer
        _, index, polarizations, view, delay, time_weights, distance = answer
        strain, arrival = self.signals.responses[index](polarizations, view)
        arrival += delay
        binning = self.binnings[index].ready(strain, arrival, len(time_weights))
        slow, rows, _ = binning.grid.slow_terms((strain, arrival), len(time_weights))
        return Terms(binning, self.marginalization, slow, rows, time_weights, distance)

    def marginalizing(
        self, marginalization: Marginalization, signals: GridSignals | None = None
    ) -> "GridHierarchy | None":
        """The same grids for another marginalization, or None if they cannot tabulate its times."""
        signals = signals or self.signals
        unlimited = Budget(None, 0.0)
        first = GridHierarchy(signals, self.binnings[:1], marginalization, unlimited)
        answers = [first.evaluate(marginalization.as_sampled(point)) for point in self.typical]
        if not (values := [answer[0] for answer in answers if isinstance(answer, tuple)]):
            return None
        budget = replace(self.budget, peak=max(values))
        return GridHierarchy(
            signals, self.binnings, marginalization, budget, self.typical, self.outer
        )

    def partial_terms(
        self, parameters: Parameters, seen: Parameters, kept: tuple[str, ...]
    ) -> Terms | Unanswered:
        """The terms at a point's own time and calibration, marginalized over `kept` at most."""
        if not (self.marginalization.stand_ins or self.marginalization.curves):
            return self.terms(parameters, seen)
        if kept not in self._partial:
            self._partial[kept] = self.marginalizing(self.marginalization.keeping(*kept))
        hierarchy = self._partial[kept]
        return hierarchy.terms(parameters, seen) if hierarchy else Unanswered.OUTSIDE_TABLE

    def detector_products(
        self, parameters: Parameters, seen: Parameters, detector: int, kept: tuple[str, ...]
    ) -> tuple[complex, float] | Unanswered:
        """One detector's (d|h) and (h|h), good enough to marginalize over `kept` with."""
        if isinstance(terms := self.partial_terms(parameters, seen, kept), Unanswered):
            return terms
        # Inner products cannot carry the residual, so it must be small where they give ln L.
        if kept and abs(terms.binning.residual.sum()) > (self.budget.max_error or math.inf) / 3:
            return Unanswered.UNRESOLVED
        d_inner_h, h_inner_h = terms.inner_products(slice(detector, detector + 1))
        return d_inner_h[0, 0], h_inner_h[0]
