"""Trends: how the well-measured columns follow the others. They straighten a curved posterior.

Subtracting from a column a function of other columns keeps volumes, so it needs no Jacobian. Each
function is a polynomial, fitted by sparse Bayesian regression (Tipping 2001, JMLR 1, 211), which
drops the terms that the points do not show. Its errors follow Student's t, so that it fits the main
mode and is not pulled aside by the others.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr

from .._support.types import Floats, Integers, Stored
from .protocol import Domain

#: Each cause is held within this many of its standard deviations.
REACH = 3.5
#: The regression's rounds, and the degrees of freedom of its errors.
ITERATIONS = 10
FREEDOM = 3.0
#: Its priors are this many times as tight as the points suggest, since their weights are uneven.
SHRINKAGE = 3.0
#: A term whose prior has this precision, in units of one point's, is dropped.
NEGLIGIBLE = 1e6
#: With more causes than this, the only cubic terms are their cubes.
FULLY_CUBIC = 4


@dataclass(frozen=True)
class Trend:
    """One column's mean, as a polynomial in some causes.

    The causes are the columns `given`, and then the domain's derived quantities.
    centre, scale: (causes,), which standardize them.
    factors: (terms, 3), the causes that each term multiplies, counted from 1. A 0 stands for none.
    """

    column: int
    given: list[int]
    centre: Floats
    scale: Floats
    factors: Integers
    coefficients: Floats

    def __call__(self, x: Floats, derived: Floats) -> Floats:
        standard = (_causes(x, self.given, derived) - self.centre) / self.scale
        return _terms(standard, self.factors) @ self.coefficients


@dataclass(frozen=True)
class Trends:
    """All of a domain's, in its order. `x` is (points, size), in units of a normal prior.

    held: (trends,), where their columns stand in the cube for the derived quantities, which must
        not depend on them. It is empty if the trends were learnt without the domain.
    """

    trends: list[Trend]
    held: Floats

    def removed(self, x: Floats, cube: Floats, domain: Domain) -> Floats:
        derived = _derived(cube, domain, self.held)
        x = x.copy()
        for trend in self.trends:
            x[:, trend.column] -= trend(x, derived)
        return x

    def restored(self, x: Floats, cube: Floats, domain: Domain) -> Floats:
        """The inverse of `removed`. Only the columns of `cube` that have no trend are read."""
        derived = _derived(cube, domain, self.held)
        x = x.copy()
        for trend in reversed(self.trends):
            x[:, trend.column] += trend(x, derived)
        return x


def _derived(cube: Floats, domain: Domain, held: Floats) -> Floats:
    if not len(held):
        return cube[:, :0]
    cube = cube.copy()
    cube[:, [column for column, _ in domain.trends]] = held
    return domain.derived(cube)


def _causes(x: Floats, given: list[int], derived: Floats) -> Floats:
    return np.c_[ndtr(x[:, given]), derived]


def _terms(standard: Floats, factors: Integers) -> Floats:
    """(points, terms)."""
    rows = np.r_[np.ones((1, len(standard))), standard.T.clip(-REACH, REACH)]
    first, second, third = factors.T
    return (rows[first] * rows[second] * rows[third]).T


def _factors(given: int, causes: int) -> Integers:
    """The terms of a polynomial that is quadratic in all causes, and cubic in the `given`."""
    cubic = list(combinations_with_replacement(range(given + 1), 3))
    cubic = [each for each in cubic if given <= FULLY_CUBIC or each[0] == each[2]]
    quadratic = combinations_with_replacement(range(causes + 1), 2)
    return np.array(sorted({*cubic, *((0, *pair) for pair in quadratic)}))


def _regression(terms: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and the precisions of their priors. The first term is the constant."""
    precisions = np.r_[1e-9, np.ones(terms.shape[1] - 1)]
    trust = np.ones(len(values))
    for _ in range(ITERATIONS):
        weighted = terms.T * (weights * trust)
        covariance = np.linalg.inv(weighted @ terms + np.diag(precisions))
        coefficients = covariance @ (weighted @ values)
        squares = (values - terms @ coefficients) ** 2
        determined = (1 - precisions * np.diag(covariance)).clip(1e-12)
        total = weights * trust @ squares * weights.sum() / (weights @ trust)
        variance = total / max(weights.sum() - determined.sum(), 1) + 1e-30
        wanted = SHRINKAGE * determined * variance / (coefficients**2 + 1e-100)
        precisions[1:] = wanted[1:].clip(1e-3, NEGLIGIBLE)
        trust = (FREEDOM + 1) / (FREEDOM + squares / variance)
    return coefficients, precisions


def _fit_trend(x: Floats, derived: Floats, weights: Floats, column: int, given: list[int]) -> Trend:
    causes = _causes(x, given, derived)
    centre = np.average(causes, axis=0, weights=weights)
    scale = np.sqrt(np.average((causes - centre) ** 2, axis=0, weights=weights)) + 1e-9
    factors = _factors(len(given), len(centre))
    terms = _terms((causes - centre) / scale, factors)
    coefficients, precisions = _regression(terms, x[:, column], weights)
    kept = precisions < NEGLIGIBLE
    kept[0] = False  # The column stays where the prior has it.
    return Trend(column, given, centre, scale, factors[kept], coefficients[kept])


def fit_trends(x: Floats, cube: Floats, weights: Floats, domain: Domain) -> Trends:
    """Fit the trends that the domain knows of. `weights` add up to the points' effective number."""
    columns = [column for column, _ in domain.trends]
    held = np.average(cube[:, columns], axis=0, weights=weights)
    derived = _derived(cube, domain, held)
    return Trends([_fit_trend(x, derived, weights, *each) for each in domain.trends], held)


def _unexplained(x: Floats, weights: Floats, column: int) -> float:
    """The scatter of a column about a polynomial in all the others, by least squares."""
    others = np.delete(x, column, axis=1)
    standard = (others - others.mean(axis=0)) / (others.std(axis=0) + 1e-9)
    terms = _terms(standard, _factors(others.shape[1], others.shape[1]))
    weighted = terms.T * weights
    coefficients = np.linalg.solve(
        weighted @ terms + np.eye(len(weighted)), weighted @ x[:, column]
    )
    return float(weights @ (x[:, column] - terms @ coefficients) ** 2)


def learn_trends(x: Floats, weights: Floats) -> Trends:
    """Trends where none are known: each column follows all those that are less well determined."""
    order = np.argsort([_unexplained(x, weights, column) for column in range(x.shape[1])]).tolist()
    pairs = [(column, order[place + 1 :]) for place, column in enumerate(order[:-1])]
    return Trends([_fit_trend(x, x[:, :0], weights, *each) for each in pairs], np.zeros(0))


def read_trends(stored: Stored) -> Trends:
    """Make the trends again from what `asdict` made of them."""
    return Trends([Trend(**each) for each in stored["trends"]], stored["held"])
