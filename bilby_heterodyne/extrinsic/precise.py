"""The extrinsic integral as a value that stands by itself, for other samplers and for checks."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import rankdata

from .._support.types import Floats, Parameters, Point
from ..smc.weights import NO_WAVEFORM_VALUE, inclusion, resample
from .calibration_draws import curve_gains
from .geometry import Network
from .likelihood import ExtrinsicLikelihood

#: The effective points of a value that stands by itself. Its error is then about 0.05 in ln L.
EFFECTIVE_POINTS = 400
#: The calibration curves that it sums over. Their chances go as their likely weights, but for this
#: share, which goes by rank, since those weights are only roughly known.
SUMMED_CURVES = 48
RANKED_SHARE = 0.1
#: A curve with this many times the mean weight is integrated again.
UNEVEN = 2.0


class Precise(NamedTuple):
    """ln of the integral, a draw as in `ExtrinsicEstimate`, and the curve that goes with that."""

    value: float
    drawn: Floats
    curve: Point


def _curves(
    likelihood: ExtrinsicLikelihood,
    point: Point,
    network: Network,
    rng: np.random.Generator,
    detectors: slice,
) -> list[tuple[Point, float]]:
    """Some of Bilby's calibration curves, each with its weight in the average over all of them."""
    if not (curves := likelihood.curves):
        return [({}, 1.0)]
    logs = np.zeros(len(curves))
    if len(logs) > SUMMED_CURVES and (residuals := likelihood.residuals(point, network, rng)):
        values = likelihood.curves_at(residuals.frequencies)
        logs = curve_gains(residuals, values, detectors)
    count = min(SUMMED_CURVES, len(logs))
    chances = inclusion(np.log(softmax(logs) + RANKED_SHARE / rankdata(-logs) ** 2), count)
    chosen = resample(chances, rng).tolist()
    return [({"recalib_index": each}, 1 / (chances[each] * len(logs))) for each in chosen]


def _estimate(
    likelihood: ExtrinsicLikelihood,
    parameters: Parameters,
    rng: np.random.Generator,
    detectors: slice = slice(None),
) -> Precise | None:
    point = likelihood.priors.for_waveform(parameters)
    point.pop("recalib_index", None)
    network = likelihood.priors.network_at(parameters)
    curves = _curves(likelihood, point, network, rng, detectors)

    def part(curve: Point, weight: float, share: float) -> Precise | None:
        wanted = EFFECTIVE_POINTS * share
        found = likelihood.estimate_at(point | curve, network, rng, wanted, -math.inf, detectors)
        return found and Precise(found.value + math.log(weight), found.drawn, curve)

    parts = [each for curve, weight in curves if (each := part(curve, weight, 1 / len(curves)))]
    if len(parts) < len(curves):
        return None
    # A loud signal leaves nearly all the weight to a few curves, which then need all the precision.
    shares = softmax(np.maximum([each.value for each in parts], NO_WAVEFORM_VALUE))
    for row in np.flatnonzero(shares > UNEVEN / len(curves)):
        curve, weight = curves[row]
        parts[row] = part(curve, weight, shares[row]) or parts[row]
    values = np.maximum([each.value for each in parts], NO_WAVEFORM_VALUE)
    return parts[rng.choice(len(parts), p=softmax(values))]._replace(value=float(logsumexp(values)))


def precise_value(
    likelihood: ExtrinsicLikelihood, parameters: Parameters, detector: int | None = None
) -> float:
    """The ln L ratio. It is a pure function, since its random numbers are always the same.

    With `detector`, it is that of one detector's data alone.
    """
    own = slice(None) if detector is None else slice(detector, detector + 1)
    try:
        found = _estimate(likelihood, parameters, np.random.default_rng(0), own)
    except FloatingPointError:
        return math.nan
    return found.value if found else NO_WAVEFORM_VALUE


def precise_draw(
    likelihood: ExtrinsicLikelihood, parameters: Parameters, rng: np.random.Generator
) -> Point:
    """The point with the integrated parameters drawn from their posterior."""
    if (found := _estimate(likelihood, parameters, rng)) is None:
        raise ValueError(f"The source model gives no waveform at {dict(parameters)}")
    return likelihood.point(parameters, found.drawn) | found.curve


def completed(likelihood: ExtrinsicLikelihood, point: Point) -> Point:
    """A sample, with its parameters drawn if Bilby has not yet post-processed it."""
    raw = all(point[key] == value for key, value in likelihood.priors.stand_ins.items())
    return precise_draw(likelihood, point, np.random.default_rng(0)) if raw else point
