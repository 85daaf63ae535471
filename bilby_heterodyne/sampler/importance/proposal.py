"""The proposal: a Gaussian mixture in coordinates where the prior is a unit normal.

Several mixtures are fitted from different starts and averaged, which leaves fewer holes than one
large one. Wider copies of them, and a little of the prior, keep the weights bounded.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr, softmax

from ..._support.types import Booleans, Floats, Integers
from ..normal import seam_offsets, to_normal
from ..protocol import Hints
from .gaussians import Gaussians, component_logs, fit_gaussians
from .weights import inclusion, resample

#: Each mixture's share, and the factor on its widths. All are a little wider than the points, since
#: too narrow a proposal costs far more than too wide a one.
FITS = ((0.3, 1.06), (0.3, 1.06), (0.28, 1.06), (0.12, 1.6))
#: The components in each. Too few would leave a small mode without one.
FEWEST_COMPONENTS, MOST_COMPONENTS = 6, 12
#: In a fit no point counts for more than this many effective ones.
HEAVIEST = 8.0
#: Nor does it have more than one part in this many of the weight, or it would take over a round.
FEWEST_POINTS = 40
#: A component needs this many effective points for each of its parameters.
POINTS_PER_PARAMETER = 1.5
#: The most points that a fit takes.
MOST_POINTS = 4000
#: The share of draws from the prior.
PRIOR_SHARE = 0.02
#: Trends are polynomials of this degree, held level beyond this many standard deviations.
TREND_DEGREE, TREND_REACH = 3, 3.5


@dataclass(frozen=True)
class Trend:
    """How one column's mean follows a few others. Taking it out straightens a curved posterior."""

    column: int
    causes: list[int]
    centre: Floats
    scale: Floats
    coefficients: Floats

    def terms(self, x: Floats) -> Floats:
        """(points, terms), all products of the causes up to the degree."""
        causes = ((ndtr(x[:, self.causes]) - self.centre) / self.scale).clip(
            -TREND_REACH, TREND_REACH
        )
        chosen = combinations_with_replacement(range(len(self.causes) + 1), TREND_DEGREE)
        return np.c_[np.ones(len(x)), causes][:, list(chosen)].prod(axis=-1)

    def __call__(self, x: Floats) -> Floats:
        return self.terms(x) @ self.coefficients


@dataclass(frozen=True)
class Proposal:
    """A density in the cube.

    offset: (size,), turns each periodic side so that its seam lies where few points do.
    trends: each may have the columns of those after it among its causes.
    gaussians: of all columns but the `weak` ones, which have one Gaussian, `weak_gaussian`.
    """

    offset: Floats
    trends: list[Trend]
    gaussians: Gaussians
    weak: list[int]
    weak_gaussian: Gaussians
    prior_share: float

    @cached_property
    def strong(self) -> list[int]:
        return [column for column in range(len(self.offset)) if column not in self.weak]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        x = rng.standard_normal((count, len(self.offset)))
        fitted = x[rng.random(count) >= self.prior_share]
        for columns, (shares, means, factors) in self._blocks():
            chosen = rng.choice(len(shares), len(fitted), p=shares)
            fitted[:, columns] = means[chosen] + np.einsum(
                "pij,pj->pi", factors[chosen], fitted[:, columns]
            )
        for trend in reversed(self.trends):
            fitted[:, trend.column] += trend(fitted)
        x = np.r_[fitted, rng.standard_normal((count - len(fitted), x.shape[1]))]
        return (ndtr(x) + self.offset) % 1

    def log_density(self, cube: Floats) -> Floats:
        if self.prior_share == 1:
            return np.zeros(len(cube))
        x = to_normal(cube, self.offset)
        logs = np.sum(x * x, axis=1) / 2 + np.log1p(-self.prior_share)
        for trend in self.trends:
            x[:, trend.column] -= trend(x)
        for columns, gaussians in self._blocks():
            parts = np.array_split(x[:, columns], len(x) // 512 + 1)  # They stay in the cache.
            logs += np.concatenate([_log_sum(component_logs(part, gaussians)) for part in parts])
        return np.logaddexp(logs, np.log(self.prior_share))

    def _blocks(self) -> list[tuple[list[int], Gaussians]]:
        both = [(self.strong, self.gaussians), (self.weak, self.weak_gaussian)]
        return [block for block in both if block[0]]


def _log_sum(logs: Floats) -> Floats:
    top = logs.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=1))


def _unit_normal(size: int) -> Gaussians:
    return np.ones(1), np.zeros((1, size)), np.eye(size)[np.newaxis]


def prior_proposal(size: int) -> Proposal:
    return Proposal(np.zeros(size), [], _unit_normal(size), [], _unit_normal(0), 1.0)


def _fit_trend(x: Floats, weights: Floats, column: int, causes: list[int]) -> Trend:
    cube = ndtr(x[:, causes])
    centre = np.average(cube, axis=0, weights=weights)
    scale = np.sqrt(np.average((cube - centre) ** 2, axis=0, weights=weights)) + 1e-12
    trend = Trend(column, causes, centre, scale, np.zeros(0))
    terms, mean = trend.terms(x), np.average(x[:, column], weights=weights)
    matrix = terms.T @ (terms * weights[:, np.newaxis]) + np.eye(terms.shape[1])
    return replace(
        trend,
        coefficients=np.linalg.solve(matrix, terms.T @ (weights * (x[:, column] - mean))).astype(
            float
        ),
    )


def _fit_weak(x: Floats, weights: Floats) -> Gaussians:
    """A unit normal, moved and narrowed only by as much as stands out from the points' noise."""
    size, effective = x.shape[1], weights.sum()
    mean = weights @ x / effective
    variances, axes = np.linalg.eigh(
        (x - mean).T @ ((x - mean) * weights[:, np.newaxis]) / effective
    )
    # Noise alone spreads the variances down to the edge of the Marchenko-Pastur law.
    edge = max(1 - np.sqrt(size / effective), 0.0) ** 2
    measured = variances < 0.9 * edge
    variances = np.where(measured, np.minimum(variances / np.sqrt(edge + 1e-9) * 1.1, 1), 1.0)
    along = mean @ axes
    rest = along[~measured]
    along[~measured] *= max(1 - len(rest) / (effective * rest @ rest + 1e-300), 0.0)
    covariance = (axes * variances) @ axes.T
    return np.ones(1), (axes @ along)[np.newaxis], np.linalg.cholesky(covariance)[np.newaxis]


def _thinned(log_weights: Floats, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """Rows that stand for the points, with weights that add up to their effective number."""
    weights = inclusion(log_weights, FEWEST_POINTS)
    weights /= weights.sum()
    # A few huge weights would each get a component as thin as a needle.
    weights = np.minimum(weights, HEAVIEST * np.sum(weights**2))
    effective = weights.sum() ** 2 / np.sum(weights**2)
    chances = inclusion(np.log(weights + 1e-300), min(MOST_POINTS, int(6 * effective)))
    rows = resample(chances, rng)
    weights = weights[rows] / chances[rows]
    return rows, weights * weights.sum() / np.sum(weights**2)


def _components(weights: Floats, size: int) -> int:
    count = weights.sum() / (POINTS_PER_PARAMETER * (size * (size + 3) / 2 + 10))
    return int(np.clip(count, min(FEWEST_COMPONENTS, weights.sum() // 12 + 1), MOST_COMPONENTS))


def fit_proposal(
    cube: Floats,
    log_weights: Floats,
    periodic: Booleans,
    hints: Hints,
    rng: np.random.Generator,
    evenness: float = 1.0,
) -> Proposal:
    """To weighted points. The calibration columns are taken to be nearly as in the prior.

    Each component's share is its weight to the power `evenness`.
    """
    rows, weights = _thinned(log_weights, rng)
    offset, weak = seam_offsets(cube[rows], periodic, weights), hints.calibration
    x, trends = to_normal(cube[rows], offset), []
    for column, causes in hints.trends:
        trends.append(_fit_trend(x, weights, column, causes))
        x[:, column] -= trends[-1](x)
    strong, parts = np.delete(x, weak, axis=1), []
    size = strong.shape[1]
    for share, widening in FITS if size else []:
        shares, means, factors = fit_gaussians(strong, weights, _components(weights, size), rng)
        parts.append(
            (share * softmax(evenness * np.log(shares)), means, _widened(factors, widening))
        )
    shares, means, factors = map(np.concatenate, zip(*parts or [_unit_normal(0)], strict=True))
    weak_gaussian = _fit_weak(x[:, weak], weights) if weak else _unit_normal(0)
    return Proposal(
        offset, trends, (shares / shares.sum(), means, factors), weak, weak_gaussian, PRIOR_SHARE
    )


def _widened(factors: Floats, widening: float) -> Floats:
    """Wider by a factor, but little beyond the prior, outside which points would be wasted."""
    variances, axes = np.linalg.eigh(factors @ factors.swapaxes(1, 2))
    variances = np.maximum(np.minimum(widening**2 * variances, 1.3), variances)
    return np.linalg.cholesky((axes * variances[:, np.newaxis]) @ axes.swapaxes(1, 2))
