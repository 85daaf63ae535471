"""Which parameters are marginalized, over which times and curves, and what a point then is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Prior, Uniform
from bilby.gw.likelihood import GravitationalWaveTransient

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers, Parameters, Point, Signal
from ..detectors.calibration import curves_at
from ..detectors.response import EARTH_ROTATION, Response
from ..detectors.routes import Route, SignalAtNodes, joined
from ..parameters.priors import consistent_prior
from ..waveforms.model import Polarizations
from .averages import NO_TREE, marginalize
from .distance import prior_tree

#: Times at which the prior is this far below its peak in ln are left out: 9 sigma for a Gaussian.
#: Set-up's check against Bilby's own sum catches a signal that is loud enough to count there.
PRIOR_DEPTH = 40.0


@dataclass(frozen=True)
class TimeWindow:
    """The part of Bilby's FFT that the prior can reach.

    Entry k shifts the signal by ``(first + k) * step``. Bilby weights it by the prior at
    `labels[k]`, which is one step later, and so do we.
    """

    prior: Prior
    step: float
    first: int
    labels: Floats
    jitter: bool

    @property
    def trimmed(self) -> bool:
        """Whether the prior's stated bounds lie beyond the window."""
        spare = 2 * self.step
        return bool(
            self.prior.minimum < self.labels[0] - spare
            or self.prior.maximum > self.labels[-1] + spare
        )

    def weights(self, jitter: float) -> Floats:
        """The prior mass of each entry."""
        times = self.labels + jitter
        inside = (times >= self.prior.minimum) & (times <= self.prior.maximum)
        if type(self.prior) is Uniform:
            return inside * (self.step / (self.prior.maximum - self.prior.minimum))
        return np.where(inside, self.prior.prob(times) * self.step, 0.0)


def time_window(
    prior: Prior, start: float, duration: float, sampling_frequency: float, jitter: bool
) -> TimeWindow:
    step = 2 / sampling_frequency
    labels = start + np.linspace(0, duration, int(duration / 2 * sampling_frequency + 1))[1:]
    # Two steps to spare: one for the jitter, and one for the labels' offset.
    (reached,) = np.nonzero(
        (labels >= prior.minimum - 2 * step) & (labels <= prior.maximum + 2 * step)
    )
    if len(reached) > 4:
        density = np.asarray(prior.prob(labels[reached]), dtype=float)
        (likely,) = np.nonzero(density >= density.max() * np.exp(-PRIOR_DEPTH))
        reached = reached[max(likely[0] - 3, 0) : likely[-1] + 4]
    if not len(reached):
        raise ValueError(
            f"The geocent_time prior, {prior.minimum} to {prior.maximum}, is outside the data, "
            f"which run from {start} to {start + duration}"
        )
    return TimeWindow(prior, step, int(reached[0]), labels[reached], jitter)


@dataclass(frozen=True)
class Curves:
    """For each detector, its (curves, bins) responses and the frequencies of those bins."""

    draws: tuple[Complexes, ...]
    frequencies: tuple[Floats, ...]

    def __len__(self) -> int:
        return len(self.draws[0])

    def at(self, nodes: Floats, chosen: slice = slice(None)) -> Complexes:
        """(detectors, nodes, curves)."""
        pairs = zip(self.draws, self.frequencies, strict=True)
        values = [curves_at(draws[chosen], known, nodes).T for draws, known in pairs]
        return np.ascontiguousarray(values, dtype=complex)


def with_curves(
    respond: Response, curves: Curves | None, frequencies: Sequence[Floats]
) -> Response:
    """The response times the curve that `recalib_index` names, for points that have one."""
    if curves is None:
        return respond
    nodes = np.concatenate(frequencies)

    def recalibrated(polarizations: Polarizations, view: Parameters) -> Signal:
        strain, arrival = respond(polarizations, view)
        if "recalib_index" in view:
            index = range(len(curves))[int(view["recalib_index"])]
            strain *= curves.at(nodes, slice(index, index + 1))[..., 0]
        return strain, arrival

    return recalibrated


def signal_with_curves(
    route: Route, curves: Curves | None, frequencies: Sequence[Floats]
) -> SignalAtNodes:
    """The route's strain at these nodes, with the curve that a point names."""
    waveform, respond = route.parts_at(frequencies)
    return joined(waveform, with_curves(respond, curves, frequencies))


@vectorized
def curve_norms(
    terms: Complexes, curves: Complexes, pairs: Integers, h_h_weights: Complexes
) -> Floats:
    """One detector's (h|h) for each of its (nodes, curves) responses."""
    h_inner_h = np.zeros(curves.shape[1])
    for pair in range(len(h_h_weights)):
        i, j = pairs[0, pair], pairs[1, pair]
        weight = h_h_weights[pair] * terms[i].conjugate() * terms[j]
        left = curves[i]
        right = curves[j]
        for curve in range(len(h_inner_h)):
            h_inner_h[curve] += (weight * (left[curve].conjugate() * right[curve])).real
    return h_inner_h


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
