"""Which parameters are marginalized, and what that makes of a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..aliases import Floats, Parameters, Point
from ..signal.projection import EARTH_ROTATION
from .calibration import Curves
from .folding import NO_TREE
from .times import TimeWindow, time_window


@dataclass(frozen=True)
class Scheme:
    """
    tree: the distance prior's, or NO_TREE.
    stand_ins: the values at which Bilby holds the marginalized parameters while sampling.
    """

    phase: bool
    tree: Floats
    distance_prior: Any
    times: TimeWindow | None
    curves: Curves | None
    stand_ins: Point

    def as_sampled(self, point: Parameters) -> Point:
        """The point that a sampler would hold for the same signal."""
        sampled = {key: value for key, value in point.items() if key != "recalib_index"}
        if self.times:
            elapsed = point["geocent_time"] - self.stand_ins["geocent_time"]
            # Bilby takes the Earth's orientation at the start of the data.
            if "ra" in point:
                sampled["ra"] = (point["ra"] - EARTH_ROTATION * elapsed) % (2 * np.pi)
            if self.times.jitter:
                sampled["time_jitter"] = elapsed - self.times.step * round(
                    elapsed / self.times.step
                )
        return sampled | self.stand_ins


def read_scheme(exact: Any) -> Scheme:
    """The scheme of an `exact.ExactTransient`."""
    ifos, stand_ins = exact.interferometers, {}
    tree, distance_prior, times, curves = NO_TREE, None, None, None
    if exact.phase_marginalization:
        stand_ins["phase"] = 0.0
    if exact.distance_marginalization:
        tree, distance_prior = exact.distance_tree, exact.priors["luminosity_distance"]
        stand_ins["luminosity_distance"] = float(distance_prior.rescale(0.5))
    if exact.time_marginalization:
        span = ifos.start_time, ifos.duration, ifos.sampling_frequency
        times = time_window(exact.priors["geocent_time"], *span, bool(exact.jitter_time))
        stand_ins["geocent_time"] = float(ifos.start_time)
    if exact.calibration_marginalization:
        draws = tuple(np.asarray(exact.calibration_draws[ifo.name]) for ifo in ifos)
        curves = Curves(draws, tuple(ifo.frequency_array[ifo.frequency_mask] for ifo in ifos))
    return Scheme(bool(exact.phase_marginalization), tree, distance_prior, times, curves, stand_ins)
