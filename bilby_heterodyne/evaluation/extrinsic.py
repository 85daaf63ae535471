"""The likelihood with the extrinsic parameters integrated out: on the grids, or else exactly."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from bilby.gw.detector import InterferometerList

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Integers, Parameters, Point, Stored
from ..detectors.calibration import recalibration
from ..detectors.projection import is_stock_detector
from ..detectors.routes import waveform_range
from ..heterodyne.carriers import make_carriers
from ..heterodyne.frequency_grid import FrequencyGrid
from ..marginalization.calibration import Curves
from ..marginalization.extrinsic.geometry import POSITION
from ..marginalization.extrinsic.integral import ExtrinsicEstimate, integrate
from ..marginalization.extrinsic.priors import ExtrinsicPriors, read_extrinsic_priors
from ..marginalization.extrinsic.series import REACH, Series, time_step
from ..marginalization.extrinsic.tables import LOG_AMPLITUDE, PHASE, TIME
from ..marginalization.marginalized import read_curves
from ..noise.data import analysed_band, whiten
from ..parameters.frames import Frame
from ..parameters.space import Space
from ..target.any_likelihood import NO_WAVEFORM_VALUE
from .budget import Budget
from .evaluator import Evaluator
from .exact import ExactTransient
from .full_series import FullSeries, make_full_series
from .node_series import NodeSeries, make_node_series
from .signals import GridSignals
from .symmetries import Trial, phase_orders, scales_with_distance

#: Effective points of a value that must stand by itself. Its error is then about 0.05 in ln L.
EFFECTIVE_POINTS = 400
#: The error in ln L that a model's departure from pure harmonics may cause.
HARMONIC_ERROR = 0.02
#: A value this far below the caller's typical one is not worth a finer grid. At 1% of the drop,
#: its error would have to be far beyond what the first grid makes to bring it back.
NEGLIGIBLE_DROP = 12.0


class NotIntegrableError(ValueError):
    """No extrinsic parameter can be integrated out. The text says why."""


@dataclass(frozen=True)
class ExtrinsicLikelihood:
    """ln L averaged over the priors of the extrinsic parameters.

    signals, residuals: those of the hierarchy's levels. `signals` is None on the exact route.
    orders: each harmonic's multiple of the phase. They are all 0 if phase is not integrated over.
    curves: those of Bilby's calibration marginalization, of which a point names one.
    """

    priors: ExtrinsicPriors
    full: FullSeries
    interferometers: InterferometerList
    signals: GridSignals | None
    residuals: list[Floats]
    orders: Integers
    curves: Curves | None
    budget: Budget
    _made: dict[object, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> Stored:
        return vars(self) | {"_made": {}}

    def _window(self, times: Sequence[float]) -> tuple[float, float]:
        """The arrival times that a range of the time parameter can reach."""
        network = self.priors.network
        if "reach" not in self._made:
            distances = np.linalg.norm(network.sites[:, POSITION:] - network.origin, axis=1)
            self._made["reach"] = float(distances.max()) + (REACH + 2) * self.full.step
        return times[0] - self._made["reach"], times[1] + self._made["reach"]

    def _level(self, grid: FrequencyGrid, index: int) -> NodeSeries | None:
        if index not in self._made:
            data, old = self.full.data, grid.carriers
            # The PSDs may have been updated since the grid was made.
            grid = replace(grid, carriers=make_carriers(old.strain, old.arrival, data))
            self._made[index] = make_node_series(
                grid, data, self._window(self.priors.times), self.full.step
            )
        return self._made[index]

    def _calibration(self, parameters: Parameters, nodes: Floats) -> Complexes:
        """(detectors, nodes), times the factor that takes the waveform to 1 Mpc."""
        if (key := ("calibration", id(nodes))) not in self._made:
            self._made[key] = recalibration(self.interferometers, nodes)
        factors = np.full((len(self.interferometers), len(nodes)), complex(self.priors.distance))
        if recalibrate := self._made[key]:
            recalibrate(factors, parameters)
        if self.curves:
            index = int(parameters["recalib_index"])
            factors *= self.curves.at(nodes, slice(index, index + 1))[..., 0]
        return factors

    def estimate(
        self, parameters: Parameters, rng: np.random.Generator, wanted: float = EFFECTIVE_POINTS,
        typical: float = -math.inf, detector: int | None = None,
    ) -> ExtrinsicEstimate | None:  # fmt: skip
        """See `integral.integrate`. None where the model has no waveform.

        With `detector`, it is the likelihood of that detector's data alone.
        """
        point, network = self.priors.for_waveform(parameters), self.priors.network_at(parameters)
        window = self._window(network.bounds[TIME].tolist())
        own = slice(None) if detector is None else slice(detector, detector + 1)

        def integrated(series: Series) -> ExtrinsicEstimate:
            if not np.isfinite(series.h_inner_h).all():
                return ExtrinsicEstimate(math.nan, 0.0, np.zeros(6), np.zeros((1, 2)))
            if detector is None:
                return integrate(series, network, rng, wanted, typical)
            return integrate(
                series.of_detector(detector),
                network._replace(sites=network.sites[own]),
                rng,
                wanted,
            )

        signals = self.signals
        for index, grid in enumerate(signals.grids if signals else []):
            level = self._level(grid, index)
            if not (signals and level and level.covers(window)):
                break
            if (waveform := signals.waveforms[index](point)) is None:
                break
            slow, delay = level.slow_terms(
                waveform, self._calibration(point, level.grid.frequencies), window
            )
            found = integrated(level.series(slow, delay, window, self.orders))
            value = found.value + float(self.residuals[index][own].sum())
            error = level.error(slow, found.patterns)
            # An error can raise ln L by at most its norm times that of the signal.
            rise = math.sqrt(2 * error * max(self.budget.peak, 1.0))
            if value + rise < typical - NEGLIGIBLE_DROP or self.budget.allows(value, error):
                return replace(found, value=value)
        orders = np.unique(self.orders) if np.ptp(self.orders) == 0 else self.orders
        if (harmonics := self.full.harmonics(point, orders)) is None:
            return None
        calibration = self._calibration(point, self.full.data.frequencies)
        return integrated(self.full.series(harmonics, calibration, window, orders))

    def log_likelihood_ratio(self, parameters: Parameters, detector: int | None = None) -> float:
        """A pure function of the parameters, since its random numbers are always the same."""
        found = self.estimate(parameters, np.random.default_rng(0), detector=detector)
        return (
            NO_WAVEFORM_VALUE
            if found is None
            else float(np.maximum(found.value, NO_WAVEFORM_VALUE))
        )

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Point:
        """The point with the integrated parameters drawn from their posterior."""
        if (found := self.estimate(parameters, rng)) is None:
            raise ValueError(f"The source model gives no waveform at {dict(parameters)}")
        return self.priors.point(parameters, found.drawn)


def _check_detectors(exact: ExactTransient, point: Point) -> None:
    for ifo in exact.interferometers:
        if not is_stock_detector(ifo) or ifo.reference_time is not None:
            raise NotIntegrableError(f"{ifo.name} has its own response or a reference_time")
    if exact.reshape_waveform:
        raise NotIntegrableError("the noise drifts, and the waveform has higher harmonics")
    if set(exact.waveform_generator.frequency_domain_strain(dict(point)) or ()) != {
        "plus",
        "cross",
    }:
        raise NotIntegrableError("the model has other polarizations than plus and cross")


def _trial(full: FullSeries, signals: GridSignals | None) -> Trial:
    def on_nodes(point: Parameters) -> Complexes | None:
        assert signals is not None
        grid = signals.grids[0]
        if (waveform := signals.waveforms[0](point)) is None:
            return None
        scale = grid.inverse_carrier * np.sqrt(grid.node_power.sum(axis=0))
        harmonic = np.repeat(np.eye(len(grid.bands)), np.diff(grid.offsets), axis=1)
        return np.hstack(
            [harmonic * (waveform[0][p] * waveform[1][p] * scale) for p in ("plus", "cross")]
        )

    def on_full_grid(point: Parameters) -> Complexes | None:
        with contextlib.suppress(*DOMAIN_ERRORS):
            if (whole := full.harmonics(point, np.zeros(1, dtype=np.int64))) is not None:
                return (whole * full.data.whitening.sum(axis=0)).reshape(1, -1)
        return None

    return on_nodes if signals else on_full_grid


def make_extrinsic_likelihood(
    evaluator: Evaluator, space: Space, points: Sequence[Point]
) -> ExtrinsicLikelihood:
    """For the priors of `space`, none of them replaced by Bilby's stand-ins.

    `points` are the reference and others of the posterior. The exact likelihood's own conventions
    are kept where it marginalizes: the Earth at the start of the data, and a pure quadrupole.
    """
    exact, hierarchy, reference = evaluator.exact, evaluator.hierarchy, points[0]
    _check_detectors(exact, reference)
    ifos, generator, frame = exact.interferometers, exact.waveform_generator, Frame.of(exact)
    signals = hierarchy.signals if hierarchy else None
    band = analysed_band(ifos, *waveform_range(generator))
    if signals:
        frequencies = signals.grids[0].carriers.frequencies
        first = int(np.searchsorted(ifos.frequency_array, frequencies[0]))
        band = slice(first, first + len(frequencies))
    data, modes = whiten(ifos, band), generator.frequency_domain_strain(dict(reference))
    view = dict(frame.view(reference))
    power = np.sum(
        [
            abs(ifo.get_detector_response(modes, view)[band] * scale) ** 2
            for ifo, scale in zip(ifos, data.whitening, strict=True)
        ],
        axis=0,
    )
    full = make_full_series(generator, data, time_step(data.frequencies, power))

    trial, snr, obstacles = _trial(full, signals), max(math.sqrt(power.sum()), 10.0), {}
    tried = [
        *points[:2],
        *(reference | space.point(each) for each in space.draw(np.random.default_rng(0), 3)),
    ]
    count = len(signals.grids[0].bands) if signals else 1
    orders = np.full(count, 2) if exact.phase_marginalization else None
    if orders is None and {"phase", "delta_phase"} & set(space.keys):
        orders = phase_orders(trial, tried, HARMONIC_ERROR / snr)
    if orders is None or (len(set(orders)) not in (1, count)):
        obstacles[PHASE] = "the model does not give its harmonics one by one"
    if "luminosity_distance" in space.keys and not scales_with_distance(trial, tried[:3]):
        obstacles[LOG_AMPLITUDE] = "the waveform does not simply scale with it"
    time = ifos.start_time if exact.time_marginalization else view["geocent_time"]
    priors = read_extrinsic_priors(
        space, frame, ifos, generator.source_parameter_keys, float(time), obstacles
    )
    if not priors.integrated:
        raise NotIntegrableError(describe(priors.reasons) or "none of them is sampled")
    if orders is None or PHASE not in priors.integrated:
        orders = np.zeros(count, dtype=np.int64)
    residuals = [level.residual for level in hierarchy.levels] if hierarchy else []
    made = ExtrinsicLikelihood(
        priors, full, ifos, signals, residuals, orders, read_curves(exact), Budget(None, 0.0)
    )
    if hierarchy is None:
        return made
    values = [made.log_likelihood_ratio({"recalib_index": 0} | point) for point in points[:16]]
    return replace(made, budget=replace(hierarchy.budget, peak=float(np.nanmax(values))))


def describe(reasons: Mapping[str, str]) -> str:
    return "; ".join(f"{key} stays sampled, because {why}" for key, why in reasons.items())
