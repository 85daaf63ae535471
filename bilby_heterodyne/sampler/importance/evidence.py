"""The evidence of a level, from the rounds that were marked to count before they were drawn."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ..._support.types import Floats
from ..values import Estimate
from .population import Population
from .weights import effective_size, pareto_tail, truncated

#: Weights whose tail has a Pareto shape above this understate their own variance.
HEAVIEST_TAIL = 0.7
#: No point may give more than this share of the evidence.
LARGEST_SHARE = 0.04
#: The error in ln Z from ridges so thin that a run meets none of them, as seen between seeds.
UNSEEN = 0.04


class Evidence(NamedTuple):
    """ln Z and its error, the effective share of the points behind it, and their Pareto shape."""

    value: float
    error: float
    efficiency: float
    shape: float


def bridge(drawn_gains: Floats, walker_gains: Floats) -> Estimate:
    """ln Z and its error, by bridge sampling (Meng and Wong 1996) between a proposal and walkers.

    The gains are those of a `Walk`. Unlike importance sampling, it allows for the proposal's holes.
    """
    shift = math.log(len(walker_gains) / len(drawn_gains))

    def overlaps(value: float) -> tuple[Floats, Floats]:
        return expit(drawn_gains - value + shift), expit(value - shift - walker_gains)

    def imbalance(value: float) -> float:
        drawn, walkers = overlaps(value)
        return drawn.sum() - walkers.sum()

    known = np.r_[walker_gains, max(drawn_gains.max(), walker_gains.min())]
    value = brentq(imbalance, known.min() - 99, known.max() + 99)
    variance = sum(each.var() / (len(each) * each.mean() ** 2 + 1e-300) for each in overlaps(value))
    return float(value), math.sqrt(variance)


def evidence(population: Population) -> Evidence:
    """The level's evidence. A run that was stopped before any round counted goes by all the rounds.

    One point in a hole of a proposal can outweigh all the others, and only a run many times as long
    would dilute it. So the largest weights are cut down. Later proposals fill the hole, and if
    that shows it to hold real weight, the error grows to cover it.
    """
    counted = [each for each in population.rounds if each.counted]
    rounds = counted or population.rounds
    logs = population.counted_log_weights() if counted else population.log_weights()
    tail = pareto_tail(logs)
    kept = truncated(tail.log_weights, LARGEST_SHARE)
    value = float(logsumexp(kept))
    effective = max(effective_size(kept), 1.0)
    variance = max(1 / effective - 1 / sum(each.size for each in rounds), 0)
    if tail.shape > HEAVIEST_TAIL:
        variance *= 2
    variance += sum(each.error**2 for each in rounds) / len(rounds) ** 2
    missed = max(population.log_evidence(1.0) - value, 0.0)
    error = math.sqrt(variance + missed**2 + UNSEEN**2)
    return Evidence(value, error, effective / len(logs), tail.shape)
