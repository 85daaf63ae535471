"""Importance weights: what a set of them is worth, and equally weighted samples from it."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from bilby.core.utils import logger
from scipy.optimize import brentq
from scipy.special import expit, softmax
from scipy.stats import genpareto

from .._support.types import Booleans, Floats, Integers, Point

#: Stands for ln L where the model has no waveform, and keeps products with it finite.
HOPELESS = -1e150
#: What Bilby's likelihoods give there.
NO_WAVEFORM_VALUE = float(np.nan_to_num(-np.inf))
#: Weights whose tail has a Pareto shape above this understate their own variance.
HEAVIEST_TAIL = 0.7
#: A value and its error.
Estimate: TypeAlias = tuple[float, float]


def usable(values: Floats) -> Floats:
    """The values, with NaN and the lowest values as HOPELESS.

    Points that are not allowed stay at -inf.
    """
    return np.where((values > HOPELESS) | (values == -np.inf), values, HOPELESS)


def report_failure(point: Point, failures: list[Point], what: str = "ln L is NaN") -> None:
    """Warn of a NaN, unless `failures` shows that this has been done."""
    if not failures:
        failures.append(point)
        logger.warning(f"{what} at {point}. Such points get no weight")


def log_allowed_share(draw_allowed: Callable[[int], Booleans]) -> Estimate:
    """ln of the share of the prior that its constraints allow.

    `draw_allowed` says of so many draws which meet them.
    """
    kept = drawn = 0
    while kept < 20_000 and drawn < 1e6:
        allowed = draw_allowed(20_000)
        kept = kept + int(allowed.sum())
        drawn = drawn + len(allowed)
    kept = max(kept, 1)
    return float(np.log(kept / drawn)), float(np.sqrt(1 / kept - 1 / drawn))


def effective_size(log_weights: Floats) -> float:
    """Kish's effective number of samples."""
    if not np.any(log_weights > HOPELESS / 2):
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2))


def highest_beta(log_weights: Callable[[float], Floats], lowest: float, wanted: float) -> float:
    """The beta from `lowest` to 1 at which its ln weights have `wanted` effective samples."""

    def surplus(log_rise: float) -> float:
        return effective_size(log_weights(lowest + (1 - lowest) * math.exp(log_rise))) - wanted

    # The effective size need not fall steadily, since old proposals may have suited a higher beta.
    rises = np.linspace(0, -40, 81)
    enough = next((index for index, each in enumerate(rises) if surplus(each) >= 0), None)
    if enough == 0:
        return 1.0
    rise = brentq(surplus, rises[enough], rises[enough - 1], xtol=0.02) if enough else rises[-1]
    return lowest + (1 - lowest) * math.exp(rise)


class Tail(NamedTuple):
    """A generalized Pareto distribution, fitted to the largest weights.

    shape: its k. Above 0.7 those weights are too heavy for any error estimate to be trusted.
    error: the standard error of that.
    log_weights: all the weights, with the largest replaced by the fit's quantiles.
    """

    shape: float
    error: float
    log_weights: Floats

    @property
    def is_heavy(self) -> bool:
        """Whether the shape is too high by two standard errors."""
        return self.shape - 2 * self.error > HEAVIEST_TAIL


def pareto_tail(log_weights: Floats) -> Tail:
    """Fit and smooth the weights' tail, as in Vehtari et al. (2024, arXiv:1507.02646)."""
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    if not np.any(log_weights > -np.inf):
        return Tail(np.inf, 0.0, log_weights)
    rows = np.argsort(log_weights)[-count - 1 :]
    top = log_weights.max()
    largest = np.exp(log_weights[rows] - top)
    excess = largest[1:] - largest[0]
    if count and largest[0] > 1 - 1e-4:  # Equal weights have no tail.
        return Tail(0.0, 0.0, log_weights)
    if count < 10 or not excess[count // 4] > 0:
        return Tail(np.inf, 0.0, log_weights)
    # The posterior mean of Zhang and Stephens (2009), over their grid of the ratio -k / scale.
    ratios = 1 / excess[-1] + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-np.outer(ratios, excess)).mean(axis=1)
    ratio = ratios @ softmax(count * (np.log(-ratios / shapes) - shapes - 1))
    shape = float(np.log1p(-ratio * excess).mean())
    quantiles = genpareto.ppf((np.arange(count) + 0.5) / count, shape, largest[0], -shape / ratio)
    smoothed = log_weights.copy()
    smoothed[rows[1:]] = top + np.log(np.minimum(quantiles, 1))
    return Tail(shape, abs(1 + shape) / np.sqrt(count), smoothed)


def inclusion(log_weights: Floats, count: int) -> Floats:
    """Each point's chance of being among `count` distinct ones.

    A chance cannot pass 1, so the very largest weights are cut down to a common ceiling.
    """
    weights = softmax(log_weights)
    ordered = np.sort(weights)[::-1][:count]
    ceilings = (1 - np.cumsum(ordered) + ordered) / (count - np.arange(len(ordered)))
    (uncut,) = np.nonzero((ordered <= ceilings) & (ordered > 0))
    if not len(uncut):
        return np.where(weights > 0, 1.0, 0.0)
    return np.minimum(weights / ceilings[uncut[0]], 1)


def truncated(log_weights: Floats, share: float) -> Floats:
    """The weights, with the largest cut down to a ceiling that is this share of the new total."""
    chances = inclusion(log_weights, round(1 / share))
    uncut = (chances > 0) & (chances < 1)
    if not uncut.any():
        return log_weights
    row = np.argmax(np.where(uncut, chances, 0))
    return np.minimum(log_weights, log_weights[row] - np.log(chances[row]))


def resample(chances: Floats, rng: np.random.Generator) -> Integers:
    """Rows in random order, each `chances` times on average, rounded up or down."""
    order = rng.permutation(len(chances))
    passed = np.floor(np.cumsum(chances[order]) + rng.random())
    return order.repeat(np.diff(passed, prepend=0).astype(int))


def most_samples(log_weights: Floats, repeats: float) -> float:
    """How many samples can be drawn before the share `repeats` of them are copies of others."""
    weights = np.sort(softmax(log_weights))[::-1]
    above = np.cumsum(weights) - weights * np.arange(1, len(weights) + 1)
    return float(1 / np.interp(repeats, above, weights))


def bridge(forward: Floats, backward: Floats) -> tuple[float, Floats, Floats]:
    """ln of the ratio of two densities' integrals, by bridge sampling (Meng and Wong 1996).

    The arguments are ln of the second density over the first, at draws from the first and from the
    second. Also returns how much each of those draws overlaps the other density, from 0 to 1.
    """
    shift = math.log(len(backward) / len(forward))

    def overlaps(value: float) -> tuple[Floats, Floats]:
        return expit(forward - value + shift), expit(value - shift - backward)

    def imbalance(value: float) -> float:
        first, second = overlaps(value)
        return first.sum() - second.sum()

    known = np.r_[forward, backward, 0.0]
    known = known[abs(known) < 1e10]
    value = brentq(imbalance, known.min() - 1e3, known.max() + 1e3, maxiter=500)
    return float(value), *overlaps(value)
