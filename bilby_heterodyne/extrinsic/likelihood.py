"""The likelihood with the extrinsic parameters integrated out: on the nodes, or else exactly."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import Any, Self, TypeVar

import numpy as np
from bilby.gw.detector import InterferometerList

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Integers, Parameters, Point, Stored
from ..detectors.calibration import calibration_keys, recalibration
from ..detectors.dynamic import DynamicResponse
from ..detectors.routes import SparseRoute, is_one_call
from ..evaluation.call import Budget
from ..evaluation.hierarchy import GridHierarchy
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.summary_data import WhitenedData
from ..marginalization.marginalized import Curves
from .basis import ResponseBasis, response_basis
from .calibration_draws import CalibrationDraw, Residuals
from .full_series import FullSeries, FullTerms, make_full_series
from .geometry import PHASE, POSITION, TIME, Network
from .integral import ExtrinsicEstimate, integrate
from .node_series import NodeSeries, NodeTerms, make_node_series
from .priors import ExtrinsicPriors
from .series import REACH
from .sky_density import sky_cdf

Made = TypeVar("Made")

#: Effective points of the quick integral from whose signal the calibration is drawn.
CALIBRATION_PRECISION = 3.0
#: A value that its error cannot bring this near to the caller's typical one needs no finer grid.
NEGLIGIBLE_DROP = 8.0
#: Times away from the peak are left out if the integral over the rest is this far above their
#: highest ln L. Their own integral is lower than that by another 10 or so.
DOMINANCE = 3.0
#: On more bins than this, an integral on the full grid takes many seconds and gigabytes.
MOST_FULL_BINS = 1e6
#: The norm of the error of the response's basis is this share of the error allowed in ln L. That is
#: the second number on a grid that has no budget, and the third on the full grid.
BASIS_SHARE = 1 / 8
ROUGH_ERROR = 1.6
FULL_GRID_ERROR = 0.1

#: The effective points of each integral from which the sky's posterior is learnt.
SKY_PRECISION = 200.0


@dataclass(frozen=True)
class Nodes:
    """Where the waveform is evaluated. Points that `grid` does not resolve get its bands halved.

    residual: (detectors,), see `Binning`. budget: the error that a value may have.
    halvable: whether a finer grid would still be quicker than the full one.
    """

    route: SparseRoute
    grid: FrequencyGrid
    data: WhitenedData
    residual: Floats
    budget: Budget
    halvable: bool = True


def first_nodes(hierarchy: GridHierarchy) -> Nodes:
    """The first grid of a likelihood."""
    route = hierarchy.signals.route
    first = hierarchy.binnings[0]
    halvable = not is_one_call(route)
    return Nodes(route, first.grid, first.data, first.residual, hierarchy.budget, halvable)


@dataclass(frozen=True)
class ExtrinsicLikelihood:
    """ln L averaged over the priors of the extrinsic parameters.

    reference: a point near the peak. nodes: None on the exact route.
    orders: each harmonic's multiple of the phase. They are all 0 if the waveform is taken whole.
    curves: those of Bilby's calibration marginalization, of which a point names one.
    response: the detectors', unless it is static.
    is_corrected: whether the points that it draws will be reweighted to the plain likelihood.
    calibration: the spline knots that are integrated over too, if any are.
    exponent: to which the likelihood is raised before the integral.
    peak: about its highest value.
    """

    priors: ExtrinsicPriors
    full: FullSeries
    interferometers: InterferometerList
    reference: Point
    nodes: Nodes | None
    orders: Integers
    curves: Curves | None
    response: DynamicResponse | None
    is_corrected: bool
    calibration: CalibrationDraw | None = None
    exponent: float = 1.0
    peak: float = 0.0
    _made: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> Stored:
        return vars(self) | {"_made": {}}

    def _once(self, key: object, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @property
    def needs_drawn_phase(self) -> bool:
        """Whether the phase is to be integrated over, but the waveform is taken whole."""
        return PHASE in self.priors.integrated and not self.orders.any()

    @cached_property
    def _light_time(self) -> float:
        """The longest between two of the sites, in seconds."""
        places = self.priors.network.sites[:, POSITION:]
        return float(np.linalg.norm(places[:, np.newaxis] - places, axis=-1).max())

    @cached_property
    def _reach(self) -> float:
        """The most that a tabulated arrival time can differ from the time parameter."""
        network = self.priors.network
        distances = np.linalg.norm(network.sites[:, POSITION:] - network.origin, axis=1)
        return float(distances.max()) + (REACH + 2) * self.full.step

    @cached_property
    def _basis(self) -> ResponseBasis:
        error = (self.nodes.budget.max_error or ROUGH_ERROR) if self.nodes else FULL_GRID_ERROR
        full = self.full
        return response_basis(
            self.response, self.reference, full.pilot, full.power, BASIS_SHARE * error
        )

    def _tables(self, nodes: Nodes, halvings: int) -> NodeSeries | None:
        """The weights on the nodes, with the bands halved so many times.

        None once a call on the full grid would be as quick.
        """
        grid = nodes.grid
        for _ in range(halvings):
            grid = grid.halved()
        bins = len(self.full.data.frequencies) * len(grid.bands)
        if halvings and (not nodes.halvable or 2 * grid.size > bins):
            return None
        earliest, latest = self.priors.times
        window = earliest - self._reach, latest + self._reach
        return make_node_series(
            nodes.route, grid, self.full.data, window, self.full.step, self._basis
        )

    def _waveforms(self, point: Point) -> Iterator[NodeTerms | FullTerms]:
        """The waveform on ever finer grids, and last on the full one unless that can be spared."""
        earliest, latest = self.priors.network_at(point).bounds[TIME].tolist()
        window = earliest - self._reach, latest + self._reach
        if nodes := self.nodes:
            for halvings in count():
                tables = self._once(halvings, lambda n=halvings: self._tables(nodes, n))  # type: ignore[misc]
                if not (terms := tables and tables.terms(point, window, self.orders)):
                    break
                yield terms
            if self.is_corrected and len(self.full.data.frequencies) > MOST_FULL_BINS:
                return
        if whole := self.full.terms(point, window, self.orders, self._basis):
            yield whole

    def _factors(self, parameters: Parameters, frequencies: Floats) -> Complexes:
        """(detectors, frequencies): the calibration, times what takes the waveform to 1 Mpc."""
        ifos = self.interferometers
        factors = np.full((len(ifos), len(frequencies)), complex(self.priors.distance))
        key = "factors", id(frequencies)
        if recalibrate := self._once(key, lambda: recalibration(ifos, frequencies)):
            recalibrate(factors, parameters)
        if self.curves and "recalib_index" in parameters:
            index = int(parameters["recalib_index"])
            factors *= self.curves.at(frequencies, slice(index, index + 1))[..., 0]
        return factors

    def estimate(
        self,
        parameters: Parameters,
        rng: np.random.Generator,
        wanted: float,
        typical: float = -math.inf,
    ) -> ExtrinsicEstimate | None:
        """Estimate the integral for one binary, by `integral.integrate`.

        None where the model has no waveform.
        """
        point = self.priors.for_waveform(parameters)
        network = self.priors.network_at(parameters)
        return self.estimate_at(point, network, rng, wanted, typical)

    def estimate_at(
        self,
        point: Point,
        network: Network,
        rng: np.random.Generator,
        wanted: float,
        typical: float,
        detectors: slice = slice(None),
    ) -> ExtrinsicEstimate | None:
        """The same for the waveform at `point` as it stands, and the data of `detectors` alone."""
        network = self._basis.network(network, point, detectors)
        light_time = self._light_time if TIME in self.priors.integrated else math.inf

        def integrated(
            terms: NodeTerms | FullTerms, wanted: float, typical: float
        ) -> ExtrinsicEstimate:
            for series, outside in terms.series(light_time, detectors, self.exponent):
                if not np.isfinite(series.h_inner_h).all():
                    raise FloatingPointError("the waveform is not finite")
                found = integrate(series, network, rng, float(wanted), typical)
                if found.value > outside + DOMINANCE:
                    break
            return found

        found = None
        for waveform in self._waveforms(point):
            terms, scores, gain = self._calibrated(waveform, point, integrated, rng, typical)
            found = integrated(terms, wanted, typical - gain)
            nodes = self.nodes if isinstance(terms, NodeTerms) else None
            residual = nodes.residual[detectors] if nodes else np.zeros(1)
            found.products[:, 0] += residual
            found = found._replace(
                value=found.value + gain + residual.sum(),
                drawn=np.concatenate([found.drawn, scores]),
            )
            if not (nodes and isinstance(terms, NodeTerms)):
                return found
            error = terms.error(found.patterns, detectors)
            # An error of this norm meets the noise, of which three sigma are allowed.
            negligible = found.value + 3 * math.sqrt(error) < typical - NEGLIGIBLE_DROP
            if negligible or nodes.budget.allows(found.value, error):
                return found
        return found if self.is_corrected else None

    def _calibrated(
        self,
        waveform: NodeTerms | FullTerms,
        point: Point,
        integrated: Callable[[NodeTerms | FullTerms, float, float], ExtrinsicEstimate],
        rng: np.random.Generator,
        typical: float,
    ) -> tuple[NodeTerms | FullTerms, Floats, float]:
        """The waveform in each detector, the scores of any drawn knots, and ln of their weight."""
        frequencies = waveform.frequencies
        if not (draw := self.calibration):
            return waveform.times(self._factors(point, frequencies)), np.zeros(0), 0.0
        middle = self._once("middle", lambda: draw.knots(np.zeros(len(draw.keys))))
        terms = waveform.times(self._factors(point | middle, frequencies))
        residuals = terms.residuals(integrated(terms, CALIBRATION_PRECISION, typical))
        key = "blocks", id(frequencies)
        blocks = self._once(key, lambda: draw.blocks_at(self.interferometers, frequencies))
        scores, gain = draw.draw(residuals, blocks, rng)
        return waveform.times(self._factors(point | draw.knots(scores), frequencies)), scores, gain

    def point(self, parameters: Parameters, drawn: Floats) -> Point:
        """The parameters with the integrated ones as in `ExtrinsicEstimate.drawn`."""
        knots = self.calibration.knots(drawn[6:]) if self.calibration else {}
        if modes := self.full.modes:
            view = modes.angles(self.priors.for_waveform(parameters), drawn[PHASE])
            parameters = {**parameters, **view}
        return self.priors.point(parameters, drawn[:6]) | knots

    def residuals(
        self, point: Point, network: Network, rng: np.random.Generator
    ) -> Residuals | None:
        """The residuals of the signal that a quick integral draws for the waveform at `point`."""
        if (waveform := next(self._waveforms(point), None)) is None:
            return None
        terms = waveform.times(self._factors(point, waveform.frequencies))
        *_, (series, _) = terms.series(math.inf, slice(None), self.exponent)
        network = self._basis.network(network, point, slice(None))
        return terms.residuals(integrate(series, network, rng, CALIBRATION_PRECISION, -math.inf))

    def curves_at(self, frequencies: Floats) -> Complexes:
        """The calibration curves at these frequencies. These are remembered."""
        assert self.curves is not None
        return self._once(("curves", id(frequencies)), partial(self.curves.at, frequencies))

    def tempered(self, power: float) -> Self:
        """A copy whose likelihood is raised to this power before the integral."""
        old = self.full
        full = make_full_series(old.generator, old.data, old.pilot, power * old.power)
        return replace(self, full=replace(full, modes=old.modes), exponent=power)

    def learnt_from(self, points: Sequence[Point]) -> Self:
        """A copy that knows its peak and its sky, from these points of the posterior."""
        rng = np.random.default_rng(0)
        learnt = self
        found = []
        # What the first half shows of the sky makes the other half's integrals better.
        for half in points[::2], points[1::2]:
            for point in half:
                with contextlib.suppress(*DOMAIN_ERRORS):
                    own = learnt.estimate({"recalib_index": 0} | point, rng, SKY_PRECISION)
                    found += [own] if own and np.isfinite(own.value) else []
            learnt = learnt._with_estimates(found) if found else learnt
        return learnt

    def _with_estimates(self, found: list[ExtrinsicEstimate]) -> Self:
        peak = max(each.value for each in found)
        cdf = sky_cdf([(each.cells, each.log_weights) for each in found])
        priors = replace(self.priors, network=self.priors.network._replace(sky_cdf=cdf))
        nodes = self.nodes and replace(self.nodes, budget=replace(self.nodes.budget, peak=peak))
        twin = replace(self, priors=priors, nodes=nodes, peak=peak)
        twin._made.update(self._made)  # The tables depend on none of those.
        return twin

    def calibrated(self, parameters: Parameters) -> Point:
        """The point with zero for any calibration parameter that is missing, as in an injection."""
        keys = [key for ifo in self.interferometers for key in calibration_keys(ifo)]
        return dict.fromkeys(keys, 0.0) | dict(parameters)
