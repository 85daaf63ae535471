"""One detector's likelihood with its PSD integrated out, from draws for one reference signal.

Let the PSDs S be drawn from their posterior given the residual of a reference r. Then exactly

    p(d | signal) / p(d | r) = mean over S of exp(-sum((P - P_r) / S)),

where P is the periodogram of the signal's residual. The determinant of S cancels. Under the draws'
harmonic mean the exponent is right to first order, so a sampler can use that one fixed PSD, and
correct each of its samples by a weight that is close to 1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from .._support.types import Floats
from .spline_lines import SplineLines

#: The draws have this many bins in all, since more bins leave the PSD less uncertain. They are no
#: fewer and no more than the other two numbers.
DRAWN_BINS = 4e6
FEWEST_DRAWS = 100
MOST_DRAWS = 600
#: Metropolis sweeps between two draws, and before the first draw of a new chain.
SWEEPS = 4
BURN_IN = 60
#: A bridge whose two chains overlap less than this gets a third between them, so many times over.
LEAST_OVERLAP = 0.15
MOST_HALVINGS = 5
#: Each chain's error comes from the means of this many parts of it.
BATCHES = 10


@dataclass(frozen=True, eq=False)
class NoiseDraws:
    """A chain of PSDs, from their posterior given one periodogram.

    weight: see `SplineLines.log_likelihood`. values: (draws, parameters).
    """

    model: SplineLines
    periodogram: Floats
    weight: float
    values: Floats

    @cached_property
    def _inverse_psds(self) -> tuple[Floats, NDArray[np.float32]]:
        """Their mean, (bins,), and each one's relative excess over it, (draws, bins)."""
        inverse = np.array([self.model.unit / self.model.psd(each) for each in self.values])
        mean = inverse.mean(axis=0)
        return mean / self.model.unit, (inverse / mean - 1).astype(np.float32)

    @property
    def mean_psd(self) -> Floats:
        """(bins,), the harmonic mean."""
        return 1 / self._inverse_psds[0]

    def _exponents(self, periodogram: Floats) -> Floats:
        """(draws,): what each adds to the ln L of this residual under `mean_psd`."""
        mean, excess = self._inverse_psds
        return (excess @ ((self.periodogram - periodogram) * mean).astype(np.float32)).astype(float)

    def log_weight(self, periodogram: Floats) -> float:
        """The marginal ln L of a residual less that under `mean_psd`, but for `evidence_shift`."""
        return float(logsumexp(self._exponents(periodogram)) - math.log(len(self.values)))

    def draw(self, periodogram: Floats, rng: np.random.Generator) -> Floats:
        """(parameters,), a PSD from the posterior given this other residual."""
        row = rng.choice(len(self.values), p=softmax(self._exponents(periodogram)))
        return self.model.update(self.values[row], periodogram, self.weight, 1, rng)

    def evidence_shift(self, data: Floats, rng: np.random.Generator) -> tuple[float, float]:
        """What takes an evidence with those weights to a Bayes factor, and its variance.

        `data` is the periodogram with no signal taken out.
        """
        value, variance = log_evidence_ratio(self, following(self, data, rng), rng)
        return float(np.sum((self.periodogram - data) / self.mean_psd)) - value, variance


def draw_noise(
    model: SplineLines, start: Floats, periodogram: Floats, weight: float, rng: np.random.Generator
) -> NoiseDraws:
    count = int(np.clip(DRAWN_BINS / len(periodogram), FEWEST_DRAWS, MOST_DRAWS))
    chain = [model.update(start, periodogram, weight, BURN_IN, rng)]
    while len(chain) < count:
        chain.append(model.update(chain[-1], periodogram, weight, SWEEPS, rng))
    return NoiseDraws(model, periodogram, weight, np.array(chain))


def _shift(draws: NoiseDraws, periodogram: Floats) -> Floats:
    """(parameters,), how far the best spline moves when the periodogram becomes this one."""
    model = draws.model
    typical = np.median(draws.values, axis=0)
    before = model.with_best_spline(typical, draws.periodogram, draws.weight)
    return model.with_best_spline(before, periodogram, draws.weight) - before


def following(draws: NoiseDraws, periodogram: Floats, rng: np.random.Generator) -> NoiseDraws:
    """A chain for another periodogram, which starts from this one's end."""
    model = draws.model
    start = np.clip(draws.values[-1] + _shift(draws, periodogram), model.low, model.high)
    return draw_noise(model, start, periodogram, draws.weight, rng)


def _gains(draws: NoiseDraws, periodogram: Floats, shift: Floats) -> Floats:
    """(draws,): the change in ln L of each, if it is shifted and given this periodogram."""
    model = draws.model

    def gain(values: Floats) -> float:
        if not model.allows(values + shift):
            return -np.inf
        new = model.log_likelihood(values + shift, periodogram, draws.weight)
        return new - model.log_likelihood(values, draws.periodogram, draws.weight)

    return np.array(list(map(gain, draws.values)))


def _relative_variance(series: Floats) -> float:
    means = np.array([each.mean() for each in np.array_split(series, BATCHES)])
    return float(means.var(ddof=1) / BATCHES / (series.mean() ** 2 + 1e-300))


def log_evidence_ratio(
    one: NoiseDraws, two: NoiseDraws, rng: np.random.Generator, halvings: int = MOST_HALVINGS
) -> tuple[float, float]:
    """ln of the evidence for the second periodogram over that for the first, and its variance.

    It is Bennett's bridge between the two chains. A posterior of ln S has much the same shape for
    any data, so they overlap once one is shifted (Meng and Schilling 2002). The variance is
    infinite if they never do.
    """
    shift = _shift(one, two.periodogram)
    forward = _gains(one, two.periodogram, shift)
    backward = _gains(two, one.periodogram, -shift)

    def terms(value: float) -> tuple[Floats, Floats]:
        return expit(forward - value), expit(backward + value)

    def imbalance(value: float) -> float:
        first, second = terms(value)
        return float(first.mean() - second.mean())

    known = np.r_[forward, -backward]
    known = np.r_[known[np.isfinite(known)], 0.0]
    value = brentq(imbalance, known.min() - 1e3, known.max() + 1e3)
    if terms(value)[0].mean() >= LEAST_OVERLAP:
        return value, sum(map(_relative_variance, terms(value)))
    if not halvings:
        return value, math.inf
    middle = following(one, (one.periodogram + two.periodogram) / 2, rng)
    first = log_evidence_ratio(one, middle, rng, halvings - 1)
    second = log_evidence_ratio(middle, two, rng, halvings - 1)
    # The two share a chain, so their errors may add.
    return first[0] + second[0], (math.sqrt(first[1]) + math.sqrt(second[1])) ** 2
