"""Which extrinsic parameters the user's priors let us integrate over, and their tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import lal
import numpy as np
from bilby.core.prior import Prior, Sine, Uniform
from bilby.gw.detector import InterferometerList

from .._support.types import Floats, Parameters, Point
from ..detectors.dynamic import site_row
from ..heterodyne.sums import TURN
from ..parameters.guess import Frame, direction
from ..parameters.space import Space
from .geometry import (
    CELLS,
    LOG_AMPLITUDE,
    LONGITUDE,
    PHASE,
    POLAR,
    PSI,
    TIME,
    TRIAL_LEVELS,
    Network,
    follows,
    tabulate,
)

#: A sky prior is broad if it is spread over this share of the sky. Timing then finds the source
#: more often than the prior does.
BROAD_SKY = 0.03
#: A constraint on a name with one of these words in it may depend on the parameter.
TIED_WORDS = {
    TIME: ("time",),
    POLAR: ("zenith", "azimuth"),
    LONGITUDE: ("zenith", "azimuth"),
    PSI: ("psi", "delta_phase"),
    PHASE: ("phase",),
    LOG_AMPLITUDE: ("distance", "redshift", "source"),
}


def is_whole_turn(prior: Prior, period: float) -> bool:
    return type(prior) is Uniform and math.isclose(prior.maximum - prior.minimum, period)


def is_isotropic(space: Space) -> bool:
    """Whether the observer is equally likely to be in any direction from a precessing binary."""
    whole = {"theta_jn": (Sine, 0, math.pi), "cos_theta_jn": (Uniform, -1, 1)}
    whole["phi_jl"] = Uniform, 0, TURN

    def is_whole(key: str) -> bool:
        kind, *bounds = whole[key]
        if not (space.is_independent(key) and type(prior := space.priors[key]) is kind):
            return False
        return np.allclose([prior.minimum, prior.maximum], bounds) and not space.in_constraints(key)

    return is_whole("phi_jl") and (is_whole("theta_jn") or is_whole("cos_theta_jn"))


def _table(prior: Prior, row: int, epoch: float, duration: float) -> tuple[Floats, Floats] | None:
    """The prior's bounds and CDF, as `tabulate` gives them. None if they misstate the prior."""
    low = prior.minimum if math.isfinite(prior.minimum) else prior.rescale(1e-12)
    high = prior.maximum if math.isfinite(prior.maximum) else prior.rescale(1 - 1e-12)
    quantiles = np.asarray(prior.rescale(TRIAL_LEVELS), dtype=float)
    if row == LOG_AMPLITUDE:
        ends = -math.log(high), -math.log(max(low, 1e-6 * prior.rescale(0.5)))
        table = tabulate(lambda x: prior.prob(np.exp(-x)) * np.exp(-x), *ends)
        quantiles = -np.log(quantiles.clip(1e-300))
    elif row == TIME:
        earliest, latest = _within_reach(np.array([low, high]) - epoch, duration)
        table = tabulate(lambda x: prior.prob(x + epoch), earliest, latest)
        quantiles -= epoch
    else:
        table = tabulate(prior.prob, low, high)
    return table if follows(*table, quantiles) else None


def _within_reach(times: Floats, duration: float) -> Floats:
    """Times after the start of the periodic data, cut to those data and one repeat on each side."""
    return np.clip(times, -duration, 2 * duration)


def _obstacle(space: Space, row: int, key: str) -> str | None:
    """Why a sampled parameter cannot be integrated over, if it cannot."""
    if not space.is_independent(key):
        return "its prior is tied to another parameter's"
    if space.constrains(*TIED_WORDS[row]) or space.in_constraints(key):
        return "a constraint may depend on it"
    if row == LOG_AMPLITUDE and any(each.endswith("_source") for each in space.priors):
        return "the masses are given in the source frame"
    if not space.is_smooth(key, np.log if row == LOG_AMPLITUDE else np.asarray):
        return "its prior is not a smooth density"
    return None


@dataclass(frozen=True)
class ExtrinsicPriors:
    """The six extrinsic parameters, by the rows of `geometry`.

    keys: their names. integrated: the rows that are integrated over.
    reasons: by name, why others that the priors sample are not.
    epoch: the GPS time from which the tables count time.
    times: the earliest and latest time after it that the priors allow.
    """

    keys: tuple[str, ...]
    integrated: tuple[int, ...]
    reasons: dict[str, str]
    stand_ins: Point
    epoch: float
    times: tuple[float, float]
    network: Network

    def network_at(self, parameters: Parameters) -> Network:
        """The network with the parameters that are not integrated over held at these values."""
        bounds = self.network.bounds.copy()
        for row in range(PHASE):
            if row not in self.integrated:
                bounds[row] = parameters[self.keys[row]] - (self.epoch if row == TIME else 0.0)
        return self.network._replace(bounds=bounds)

    def for_waveform(self, parameters: Parameters) -> Point:
        """The point at zero phase and at the stand-in's distance, if those are free."""
        point = {**parameters, **self.stand_ins}
        if PHASE in self.integrated:
            point.pop("delta_phase", None)
            point["phase"] = 0.0
        return point

    @property
    def distance(self) -> float:
        """The factor that takes that waveform to 1 Mpc, if distance is free, or else 1."""
        return self.stand_ins.get("luminosity_distance", 1.0)

    def point(self, parameters: Parameters, drawn: Floats) -> Point:
        """The parameters with the integrated ones as in `ExtrinsicEstimate.drawn`."""
        values = drawn.tolist()
        values[TIME] += self.epoch
        values[LOG_AMPLITUDE] = math.exp(-values[LOG_AMPLITUDE])
        point = {**parameters, **{self.keys[row]: values[row] for row in self.integrated}}
        if PHASE in self.integrated and self.keys[PHASE] == "delta_phase":
            cosine = (
                point["cos_theta_jn"] if "cos_theta_jn" in point else math.cos(point["theta_jn"])
            )
            low = self.network.bounds[PHASE, 0]
            point["phase"] = values[PHASE] % TURN
            point["delta_phase"] = (
                low + (values[PHASE] + np.sign(cosine) * point["psi"] - low) % TURN
            )
        return point


def _sky_axes(frame: Frame, time: float) -> Floats:
    """The axes of the sky's frame, as `Network` has them.

    `time` is the GPS time at which the Earth is held.
    """
    sidereal = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(time))
    axes = []
    longitude_key, polar_key = frame.sky_keys
    for longitude, height in ((0.0, 0.0), (math.pi / 2, 0.0), (0.0, math.pi / 2)):
        polar = math.pi / 2 - height if polar_key == "zenith" else height
        seen = frame.view({longitude_key: longitude, polar_key: polar, frame.time_key: time})
        axes.append(direction(seen["ra"] - sidereal % TURN, seen["dec"]))
    return np.array(axes)


def _sky_share(bounds: Floats, cdfs: Floats, zenith: bool) -> float:
    """The share of the sky over which the prior is spread. It is 1 for an isotropic one."""
    edges = np.linspace(bounds[POLAR, 0], bounds[POLAR, 1], CELLS + 1)
    areas = abs(np.diff(np.cos(edges) if zenith else np.sin(edges))) / 2
    ring = np.ptp(bounds[LONGITUDE]) / TURN / CELLS / np.sum(np.diff(cdfs[LONGITUDE]) ** 2)
    return float(ring / np.sum(np.diff(cdfs[POLAR]) ** 2 / np.maximum(areas, 1e-300)))


def _epoch(space: Space, key: str, interferometers: InterferometerList) -> float:
    """The start of the data, moved by whole durations to the time prior. The data are periodic."""
    column = space.indices([key])
    time = space.rescale(np.full((1, len(space.keys)), 0.5))[0, column[0]] if column else None
    elapsed = (space.fixed[key] if time is None else time) - interferometers.start_time
    duration = interferometers.duration
    return float(interferometers.start_time + duration * (elapsed // duration))


def extrinsic_keys(space: Space, frame: Frame) -> tuple[str, ...]:
    """The six parameters' names, in the order of `geometry`."""
    longitude, polar = frame.sky_keys
    phase = "delta_phase" if "delta_phase" in space.priors else "phase"
    return frame.time_key, polar, longitude, "psi", phase, "luminosity_distance"


def read_extrinsic_priors(
    space: Space,
    frame: Frame,
    interferometers: InterferometerList,
    time: float,
    obstacles: Mapping[int, str],
) -> ExtrinsicPriors:
    """Find which extrinsic parameters the priors let us integrate over, and tabulate those priors.

    `obstacles` are the model's, by row. `time` is the GPS time at which the Earth is held.
    """
    keys = extrinsic_keys(space, frame)
    polar = keys[POLAR]
    phase = keys[PHASE]
    sampled = [row for row, key in enumerate(keys) if key in space.keys]
    reasons = {row: obstacles.get(row) or _obstacle(space, row, keys[row]) for row in sampled}
    epoch = _epoch(space, keys[TIME], interferometers)
    tables = {}
    for row in (row for row in sampled if not reasons[row]):
        if table := _table(space.priors[keys[row]], row, epoch, interferometers.duration):
            tables[row] = table
        else:
            reasons[row] = "its prior's tails are too long to tabulate"
    relative = phase == "delta_phase"
    if relative and (reasons.get(PHASE, True) or not is_whole_turn(space.priors[phase], TURN)):
        tied = "delta_phase ties it to the phase, and is not integrated over a whole turn"
        reasons |= {row: reasons[row] or tied for row in (PSI, PHASE) if row in reasons}
    integrated = tuple(row for row in sampled if not reasons[row])
    bounds = np.zeros((6, 2))
    cdfs = np.tile(np.linspace(0, 1, CELLS + 1), (6, 1))
    for row in integrated:
        bounds[row], cdfs[row] = tables[row]
    times = bounds[TIME] + epoch
    if TIME not in integrated:
        column = space.indices([keys[TIME]])
        times = (
            np.r_[space.low[column], space.high[column]]
            if column
            else np.full(2, space.fixed[keys[TIME]])
        )
    times = _within_reach(times - epoch, interferometers.duration)
    share = (
        _sky_share(bounds, cdfs, polar == "zenith")
        if {POLAR, LONGITUDE} <= set(integrated)
        else 0.0
    )
    # Beyond a pole, or beyond a turn, two values of the angles would name one direction.
    equator = math.pi / 2 if polar == "zenith" else 0.0
    regular = abs(bounds[POLAR] - equator).max() < math.pi / 2 + 1e-6
    regular &= np.ptp(bounds[LONGITUDE]) < TURN + 1e-6
    sites = [
        np.r_[ifo.detector_tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], site_row(ifo)]
        for ifo in interferometers
    ]
    network = Network(
        sites=np.array(sites),
        origin=frame.reference_ifo.vertex / lal.C_SI if frame.reference_ifo else np.zeros(3),
        sky_axes=_sky_axes(frame, time),
        bounds=bounds,
        cdfs=cdfs,
        zenith=polar == "zenith",
        isotropic=abs(share - 1) < 1e-6,
        broad_sky=bool(regular and share > BROAD_SKY),
        half_turn=PSI in integrated and is_whole_turn(space.priors["psi"], math.pi),
        anchors=np.zeros((0, 4)),
        fit=np.zeros((0, 0)),
        sky_cdf=np.zeros(0),
    )
    stand_ins = {keys[row]: float(space.priors[keys[row]].rescale(0.5)) for row in integrated}
    left = {keys[row]: reason for row, reason in reasons.items() if reason}
    return ExtrinsicPriors(keys, integrated, left, stand_ins, epoch, (times[0], times[1]), network)
