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
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from .._support.types import Floats
from ..smc.weights import bridge
from .spline_lines import SplineLines

#: The draws have this many bins in all, since more bins leave the PSD less uncertain. They are no
#: fewer and no more than the other two numbers.
DRAWN_BINS = 4e6
FEWEST_DRAWS = 100
MOST_DRAWS = 600
#: Metropolis sweeps between two draws, and before the first draw of a new chain.
SWEEPS = 4
BURN_IN = 60
#: Chains are added to a bridge until neighbours overlap this much, and its error is below the
#: second number, or until it has so many.
LEAST_OVERLAP = 0.15
BRIDGE_ERROR = 0.08
MOST_CHAINS = 33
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
        """The mean inverse PSD, (bins,), and each draw's relative excess over it."""
        inverse = np.array([self.model.unit / self.model.psd(each) for each in self.values])
        mean = inverse.mean(axis=0)
        return mean / self.model.unit, (inverse / mean - 1).astype(np.float32)

    @property
    def mean_psd(self) -> Floats:
        """(bins,), the harmonic mean."""
        return 1 / self._inverse_psds[0]

    def exponents(self, periodograms: Floats) -> Floats:
        """(..., draws): what each adds to the ln L of (..., bins) residuals under `mean_psd`."""
        mean, excess = self._inverse_psds
        changes = ((self.periodogram - periodograms) * mean).astype(np.float32)
        return (changes @ excess.T).astype(float)

    def log_weight(self, exponents: Floats) -> Floats:
        """The marginal ln L of a residual less that under `mean_psd`, but for `evidence_shift`."""
        return logsumexp(exponents, axis=-1) - math.log(len(self.values))

    def draw(self, periodogram: Floats, exponents: Floats, rng: np.random.Generator) -> Floats:
        """(parameters,), a PSD from the posterior given this other residual."""
        row = rng.choice(len(self.values), p=softmax(exponents))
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
    typical = draws.values[-1]
    before = model.with_best_spline(typical, draws.periodogram, draws.weight)
    return model.with_best_spline(typical, periodogram, draws.weight) - before


def following(draws: NoiseDraws, periodogram: Floats, rng: np.random.Generator) -> NoiseDraws:
    """A chain for another periodogram, which starts from this one's end."""
    model = draws.model
    start = model.shifted(draws.values[-1], _shift(draws, periodogram))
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


class Span(NamedTuple):
    """Bennett's estimate between two neighbouring chains.

    value: ln of the ratio of their evidences. overlap: from 0 to a half.
    first, second: (draws,), what each draw of either chain adds to the value, less the mean.
    """

    value: float
    overlap: float
    first: Floats
    second: Floats


def _span(one: NoiseDraws, two: NoiseDraws) -> Span:
    """A posterior of ln S has much the same shape for any data, so the chains overlap once one is
    shifted (Meng and Schilling 2002)."""
    shift = _shift(one, two.periodogram)
    forward = _gains(one, two.periodogram, shift)
    value, first, second = bridge(forward, -_gains(two, one.periodogram, -shift))
    overlap = first.mean() + 1e-100
    return Span(value, overlap, first / overlap - 1, 1 - second / overlap)


def _variance(series: Floats) -> float:
    """The variance of the mean of a chain's values."""
    return float(
        np.var([each.mean() for each in np.array_split(series, BATCHES)], ddof=1) / BATCHES
    )


def log_evidence_ratio(
    one: NoiseDraws, two: NoiseDraws, rng: np.random.Generator
) -> tuple[float, float]:
    """ln of the evidence for the second periodogram over that for the first, and its variance.

    It is a bridge of chains for periodograms between the two. The variance is infinite if some
    neighbours never overlap.
    """
    chains = [one, two]
    spans = [_span(one, two)]
    while True:
        inner = (before.second + after.first for before, after in pairwise(spans))
        variance = sum(map(_variance, [spans[0].first, *inner, spans[-1].second]))
        worst = int(np.argmin([each.overlap for each in spans]))
        if spans[worst].overlap < LEAST_OVERLAP:
            variance = math.inf
        else:
            worst = int(
                np.argmax([_variance(each.first) + _variance(each.second) for each in spans])
            )
        if variance < BRIDGE_ERROR**2 or len(chains) == MOST_CHAINS:
            return sum(each.value for each in spans), variance
        before, after = chains[worst : worst + 2]
        middle = following(before, (before.periodogram + after.periodogram) / 2, rng)
        chains.insert(worst + 1, middle)
        spans[worst : worst + 1] = _span(before, middle), _span(middle, after)
