"""Which parameters are marginalized, and what that makes of a point."""

import math
from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Prior
from bilby.gw.likelihood import GravitationalWaveTransient

from .._support.types import Floats, Parameters, Point
from ..detectors.projection import EARTH_ROTATION
from ..parameters.quantiles import consistent_prior
from .averages import NO_TREE, marginalize
from .calibration import Curves
from .distance import prior_tree
from .times import TimeWindow, time_window


@dataclass(frozen=True)
class Marginalization:
    """The parameters that a likelihood integrates over, and what each integral needs.

    tree: the distance prior's, or NO_TREE.
    stand_ins: the values at which Bilby holds the marginalized parameters while sampling.
    earth_time: the GPS time at which the Earth is held, if `times` are marginalized.
    """

    phase: bool
    tree: Floats
    distance_prior: Prior | None
    times: TimeWindow | None
    curves: Curves | None
    stand_ins: Point
    earth_time: float = math.nan

    def keeping(self, *keys: str) -> "Marginalization":
        """The marginalization over those of `phase` and `luminosity_distance` that are named."""
        return Marginalization(
            self.phase and "phase" in keys,
            self.tree if "luminosity_distance" in keys else NO_TREE,
            self.distance_prior,
            None,
            None,
            {key: value for key, value in self.stand_ins.items() if key in keys},
        )

    def value(self, products: Floats, point: Parameters) -> float:
        """ln L from (3,) `Samples.products` at this point, if neither times nor curves count."""
        distance = point["luminosity_distance"] if len(self.tree) else 1.0
        real, imag, power = products.tolist()
        overlap = math.hypot(real, imag) if self.phase else real
        return marginalize(overlap * distance, power * distance**2, self.phase, self.tree)

    def turn(self, point: Parameters) -> float:
        """The radians through which the Earth turns from `earth_time` to the point's time."""
        return EARTH_ROTATION * (point["geocent_time"] - self.earth_time)

    def as_sampled(self, point: Parameters, earth_held: bool = False) -> Point:
        """The point that a sampler would hold for the same signal.

        `earth_held` says that its `ra` is already for the Earth at `earth_time`.
        """
        sampled = {key: value for key, value in point.items() if key != "recalib_index"}
        if self.times:
            elapsed = point["geocent_time"] - self.stand_ins["geocent_time"]
            if "ra" in point and not earth_held:
                sampled["ra"] = (point["ra"] - self.turn(point)) % (2 * np.pi)
            if self.times.jitter:
                sampled["time_jitter"] = elapsed - self.times.step * round(
                    elapsed / self.times.step
                )
        return sampled | self.stand_ins


NOTHING_MARGINALIZED = Marginalization(False, NO_TREE, None, None, None, {})


def read_curves(exact: GravitationalWaveTransient) -> Curves | None:
    if not exact.calibration_marginalization:
        return None
    ifos = exact.interferometers
    draws = tuple(np.asarray(exact.calibration_draws[ifo.name]) for ifo in ifos)
    return Curves(draws, tuple(ifo.frequency_array[ifo.frequency_mask] for ifo in ifos))


def read_marginalization(exact: GravitationalWaveTransient) -> Marginalization:
    """What one of Bilby's likelihoods is set to marginalize."""
    ifos = exact.interferometers
    stand_ins = {}
    tree = NO_TREE
    distance_prior = None
    times = None
    if exact.phase_marginalization:
        stand_ins["phase"] = 0.0
    if exact.distance_marginalization:
        distance_prior = consistent_prior(
            "luminosity_distance", exact.priors["luminosity_distance"]
        )
        tree = prior_tree(distance_prior)
        stand_ins["luminosity_distance"] = float(exact.priors["luminosity_distance"].rescale(0.5))
    if exact.time_marginalization:
        span = ifos.start_time, ifos.duration, ifos.sampling_frequency
        times = time_window(exact.priors["geocent_time"], *span, bool(exact.jitter_time))
        stand_ins["geocent_time"] = float(ifos.start_time)
    curves = read_curves(exact)
    phase = bool(exact.phase_marginalization)
    earth_time = getattr(exact, "earth_time", ifos.start_time)
    return Marginalization(phase, tree, distance_prior, times, curves, stand_ins, earth_time)
