"""The likelihood with the extrinsic parameters integrated out: on the grids, or else exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from bilby.gw.detector import InterferometerList

from .._support.types import Complexes, Floats, Integers, Parameters, Point, Stored
from ..detectors.calibration import calibration_keys, recalibration
from ..evaluation.budget import Budget
from ..evaluation.signals import GridSignals
from ..heterodyne.carriers import make_carriers
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.sums import TURN
from ..marginalization.calibration import Curves
from ..sampler.any_likelihood import NO_WAVEFORM_VALUE
from .drawn_phase import (
    FOUR_ORDERS,
    LOUD,
    PHASE_PRECISION,
    TOO_LOUD_FOR_A_GUIDE,
    WORTH_FOUR,
    likely_phase,
    uniform_loss,
)
from .full_series import FullSeries
from .geometry import POSITION, Network
from .integral import ExtrinsicEstimate, integrate
from .node_series import NodeSeries, make_node_series
from .priors import ExtrinsicPriors
from .series import REACH, Series
from .tables import PHASE, TIME

#: Effective points of a value that must stand by itself. Its error is then about 0.05 in ln L.
EFFECTIVE_POINTS = 400
#: A value this far below the caller's typical one is not worth a finer grid. At 1% of the drop,
#: its error would have to be far beyond what the first grid makes to bring it back.
NEGLIGIBLE_DROP = 12.0
#: Times away from the peak are left out if the integral over the rest is this far above their
#: highest ln L. Their own integral is lower than that by another 10 or so.
DOMINANCE = 3.0
#: A grid whose weights would take more bytes than this is passed over for the full grid.
MOST_BYTES = 128e6


@dataclass(frozen=True)
class ExtrinsicLikelihood:
    """ln L averaged over the priors of the extrinsic parameters.

    signals, residuals: those of the hierarchy's levels. `signals` is None on the exact route.
    orders: each harmonic's multiple of the phase. They are all 0 if phase is not integrated over.
    curves: those of Bilby's calibration marginalization, of which a point names one.
    snr: the reference's.
    draws_phase: whether the phase is drawn as `drawn_phase` says.
    narrow_phase: whether four waveforms of its own are then needed to find the likely phases.
    phase_guide: a cheap model's likelihood, whose phase means the same as this one's.
    """

    priors: ExtrinsicPriors
    full: FullSeries
    interferometers: InterferometerList
    signals: GridSignals | None
    residuals: list[Floats]
    orders: Integers
    curves: Curves | None
    budget: Budget
    snr: float
    draws_phase: bool
    narrow_phase: bool = False
    phase_guide: "ExtrinsicLikelihood | None" = None
    _made: dict[object, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> Stored:
        return vars(self) | {"_made": {}}

    @cached_property
    def _light_time(self) -> float:
        """The longest between two of the sites, in seconds."""
        places = self.priors.network.sites[:, POSITION:]
        return float(np.linalg.norm(places[:, np.newaxis] - places, axis=-1).max())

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
            # A lone grid may have the room of the usual four.
            most = MOST_BYTES * (4 if self.signals and len(self.signals.grids) == 1 else 1)
            self._made[index] = make_node_series(
                grid, data, self._window(self.priors.times), self.full.step, most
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
        if not self.draws_phase:
            return self._estimate(point, network, self.orders, rng, wanted, typical, detector)
        phase, gain = self._draw_phase(parameters, network, rng, typical)
        network.bounds[PHASE] = 0.0
        found = self._estimate(
            point | {"phase": phase}, network, self.orders, rng, wanted, typical - gain, None
        )
        if found:
            low = self.priors.network.bounds[PHASE, 0]
            found.drawn[PHASE] = low + (phase - low) % TURN
        return found and replace(found, value=found.value + gain)

    def _from_four(
        self, parameters: Parameters, rng: np.random.Generator, typical: float
    ) -> ExtrinsicEstimate | None:
        """The integral with approximate harmonics.

        One waveform cannot tell whether it is worth making: at a wrong phase, a binary of the
        posterior can seem 20 lower in ln L than it is.
        """
        point = self.priors.for_waveform(parameters) | {"phase": 0.0}
        network = self.priors.network_at(parameters)
        return self._estimate(point, network, FOUR_ORDERS, rng, PHASE_PRECISION, typical, None)

    def has_narrow_phase(self, points: Sequence[Point]) -> bool:
        """Whether it has at the likeliest of these points, which are near the posterior."""
        rng = np.random.default_rng(0)
        found = [self._from_four({"recalib_index": 0} | each, rng, -math.inf) for each in points]
        ranked = sorted((each for each in found if each), key=lambda each: -each.value)
        losses = [uniform_loss(each.stage, self.snr) for each in ranked if each.stage]
        return bool(losses) and bool(np.mean(losses[: len(losses) // 2 + 1]) > WORTH_FOUR)

    def _draw_phase(
        self, parameters: Parameters, network: Network, rng: np.random.Generator, typical: float
    ) -> tuple[float, float]:
        """A phase, and ln of its importance weight."""
        start, first = 0.0, None
        if self.phase_guide and self.snr < TOO_LOUD_FOR_A_GUIDE:
            first = self.phase_guide.estimate(parameters, rng, PHASE_PRECISION, typical)
        elif self.narrow_phase:
            first = self._from_four(parameters, rng, typical)
        elif self.snr > LOUD:
            start = TURN * rng.random()
            point = self.priors.for_waveform(parameters) | {"phase": start}
            orders = self.orders + 2
            first = self._estimate(point, network, orders, rng, PHASE_PRECISION, typical, None)
        if not (first and first.stage and first.value > typical - NEGLIGIBLE_DROP):
            return TURN * rng.random(), 0.0
        change, gain = likely_phase(first.stage, self.snr, rng)
        return start + change, gain

    def _estimate(
        self,
        point: Point,
        network: Network,
        orders: Integers,
        rng: np.random.Generator,
        wanted: float,
        typical: float,
        detector: int | None,
    ) -> ExtrinsicEstimate | None:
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

        # A grid of one harmonic cannot take the waveform at several phases.
        fits = self.signals and len(self.signals.grids[0].bands) == len(orders)
        signals = self.signals if fits else None
        for index, grid in enumerate(signals.grids if signals else []):
            level = self._level(grid, index)
            if not (signals and level and level.covers(window)):
                break
            if (waveform := signals.waveforms[index](point)) is None:
                break
            slow, delay = level.slow_terms(
                waveform, self._calibration(point, level.grid.frequencies), window
            )
            found, reach = None, self._light_time
            if TIME in self.priors.integrated and detector is None:
                if peak := level.around_peak(slow, delay, window, reach):
                    found = integrated(level.series(slow, delay, peak[0], orders))
                if peak and found and not found.value > peak[1] + DOMINANCE:
                    found = None
            found = found or integrated(level.series(slow, delay, window, orders))
            value = found.value + float(self.residuals[index][own].sum())
            error = level.error(slow, found.patterns)
            # An error can raise ln L by at most its norm times that of the signal.
            rise = math.sqrt(2 * error * max(self.budget.peak, 1.0))
            if value + rise < typical - NEGLIGIBLE_DROP or self.budget.allows(value, error):
                return replace(found, value=value)
        orders = orders[:1] if np.ptp(orders) == 0 else orders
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

    def calibrated(self, parameters: Parameters) -> Point:
        """With zero for any calibration parameter that is missing, as in an injection."""
        keys = [key for ifo in self.interferometers for key in calibration_keys(ifo)]
        return dict.fromkeys(keys, 0.0) | dict(parameters)

    def completed(self, point: Point) -> Point:
        """A sample, with its parameters drawn if Bilby has not yet post-processed it."""
        raw = all(point[key] == value for key, value in self.priors.stand_ins.items())
        return self.draw(point, np.random.default_rng(0)) if raw else point

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Point:
        """The point with the integrated parameters drawn from their posterior."""
        if (found := self.estimate(parameters, rng)) is None:
            raise ValueError(f"The source model gives no waveform at {dict(parameters)}")
        return self.priors.point(parameters, found.drawn)
