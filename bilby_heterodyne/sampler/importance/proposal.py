"""Proposals: Gaussian mixtures in coordinates where the prior is a unit normal.

Several mixtures are fitted from different starts and averaged, which leaves fewer holes than one
large one. Wider copies of them keep the weights bounded.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr, softmax

from ..._support.types import Floats, Integers, Stored
from ..normal import seam_offsets, to_normal
from ..protocol import Cloud, Domain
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
class Fit:
    """A density in the cube that was fitted to weighted points.

    offset: (size,), turns each periodic side so that its seam lies where few points do.
    trends: each may have the columns of those after it among its causes.
    """

    offset: Floats
    trends: list[Trend]
    gaussians: Gaussians

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        shares, means, factors = self.gaussians
        chosen = rng.choice(len(shares), count, p=shares)
        normal = rng.standard_normal((count, len(self.offset)))
        x = means[chosen] + np.einsum("pij,pj->pi", factors[chosen], normal)
        for trend in reversed(self.trends):
            x[:, trend.column] += trend(x)
        return (ndtr(x) + self.offset) % 1

    def log_density(self, cube: Floats) -> Floats:
        x = to_normal(cube, self.offset)
        jacobian = np.sum(x * x, axis=1) / 2
        for trend in self.trends:
            x[:, trend.column] -= trend(x)
        parts = np.array_split(x, len(x) // 512 + 1)  # They stay in the cache.
        sums = [_log_sum(component_logs(part, self.gaussians)) for part in parts]
        return jacobian + np.concatenate(sums)


def read_fit(stored: Stored) -> Fit:
    """From what `asdict` made of one."""
    return Fit(stored["offset"], [Trend(**each) for each in stored["trends"]], stored["gaussians"])


@dataclass(frozen=True)
class Proposal:
    """A mixture of fits and the prior. The last of the `shares` is the prior's."""

    fits: list[Fit]
    shares: Floats

    def draw(self, count: int, size: int, rng: np.random.Generator) -> Floats:
        """(count, size) points."""
        *counts, rest = rng.multinomial(count, self.shares)
        parts = [fit.draw(own, rng) for fit, own in zip(self.fits, counts, strict=True)]
        return np.concatenate([*parts, rng.random((rest, size))])

    def log_density(self, cube: Floats) -> Floats:
        logs = [*(fit.log_density(cube) for fit in self.fits), np.zeros(len(cube))]
        return _log_sum(np.column_stack(logs) + np.log(self.shares))


def _log_sum(logs: Floats) -> Floats:
    top = logs.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=1))


def _fit_trend(x: Floats, weights: Floats, column: int, causes: list[int]) -> Trend:
    cube = ndtr(x[:, causes])
    centre = np.average(cube, axis=0, weights=weights)
    scale = np.sqrt(np.average((cube - centre) ** 2, axis=0, weights=weights)) + 1e-12
    trend = Trend(column, causes, centre, scale, np.zeros(0))
    terms, mean = trend.terms(x), np.average(x[:, column], weights=weights)
    matrix = terms.T @ (terms * weights[:, np.newaxis]) + np.eye(terms.shape[1])
    coefficients = np.linalg.solve(matrix, terms.T @ (weights * (x[:, column] - mean)))
    return replace(trend, coefficients=coefficients.astype(float))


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


def fit_cloud(cloud: Cloud, domain: Domain, evenness: float, rng: np.random.Generator) -> Fit:
    """Each component's share is its weight to the power `evenness`."""
    rows, weights = _thinned(cloud.log_weights, rng)
    offset = seam_offsets(cloud.cube[rows], domain.periodic, weights)
    x = to_normal(cloud.cube[rows], offset)
    trends = []
    for column, causes in domain.trends:
        trends.append(_fit_trend(x, weights, column, causes))
        x[:, column] -= trends[-1](x)
    count = _components(weights, x.shape[1])
    parts = []
    for share, widening in FITS:
        shares, means, factors = fit_gaussians(x, weights, count, rng)
        shares = share * softmax(evenness * np.log(shares))
        parts.append((shares, means, _widened(factors, widening)))
    shares, means, factors = map(np.concatenate, zip(*parts, strict=True))
    return Fit(offset, trends, (shares / shares.sum(), means, factors))


def _widened(factors: Floats, widening: float) -> Floats:
    """Wider by a factor, but little beyond the prior, outside which points would be wasted."""
    variances, axes = np.linalg.eigh(factors @ factors.swapaxes(1, 2))
    variances = np.maximum(np.minimum(widening**2 * variances, 1.3), variances)
    return np.linalg.cholesky((axes * variances[:, np.newaxis]) @ axes.swapaxes(1, 2))
