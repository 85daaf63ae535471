"""The user's priors, in forms whose methods agree with each other and take arrays.

A stock sampler defines a prior by its `rescale` alone, and gives that one number at a time. We also
use its density, its CDF and its bounds, on whole arrays. So those are tried against `rescale`, and
if any is missing or disagrees, all are taken from a table of the prior's quantiles.

The `rescale` of Bilby's sky map walks through the pixels by their numbers, and then draws at
random, so neither a search nor a proposal can follow it. We give each parameter the map's marginal
for it. A point's weight is the map's density over the product of those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import Prior
from bilby.gw.prior import HealPixMapPriorDist, HealPixPrior
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr
from scipy.stats import norm

from .._support.types import Floats, Parameters

#: The trial is made about these levels of the CDF. The middle is where many priors have a cusp.
TRIAL_LEVELS = np.linspace(0.03, 0.97, 8)
#: The density is integrated over this share of the prior to either side of each.
TRIAL_REACH = 0.01
#: The edges of the table's cells, as levels of the CDF. They crowd into the tails.
EDGES = np.unique(
    np.r_[np.linspace(0, 1, 4097), ndtr(np.linspace(-7, -2, 251)), ndtr(np.linspace(2, 7, 251))]
)

#: The share of each marginal that is spread evenly, so that it covers all of every pixel.
EVEN_SHARE = 0.01
#: The marginal of the distance is the mean over this many pixels, in this many cells.
DISTANCE_CELLS = 1000


class TabulatedPrior(Prior):
    """A prior whose CDF is linear between ascending `values`, where it has these `levels`.

    exact: the function of one number that the table stands for, which then gives the draws.
    """

    def __init__(
        self,
        levels: Floats,
        values: Floats,
        boundary: str | None = None,
        exact: Callable[[float], float] | None = None,
    ) -> None:
        super().__init__(minimum=values[0], maximum=values[-1], boundary=boundary)
        self.levels = levels
        self.values = values
        self.exact = exact

    def rescale(self, val: ArrayLike) -> Floats:
        if self.exact:
            return _one_at_a_time(self.exact, val)
        return np.interp(np.asarray(val, dtype=float), self.levels, self.values)

    def cdf(self, val: ArrayLike) -> Floats:
        return np.interp(np.asarray(val, dtype=float), self.values, self.levels)

    def prob(self, val: ArrayLike) -> Floats:
        above = np.searchsorted(self.values, val).clip(1, len(self.values) - 1)
        width = np.maximum(self.values[above] - self.values[above - 1], 1e-300)
        return self.is_in_prior_range(val) * (self.levels[above] - self.levels[above - 1]) / width


def _one_at_a_time(method: Callable[[float], ArrayLike], values: ArrayLike) -> Floats:
    values = np.asarray(values, dtype=float)
    answers = [np.asarray(method(each), dtype=float).item() for each in values.ravel().tolist()]
    return np.reshape(answers, values.shape)[()]


def gives_the_same(together: Callable[[], ArrayLike], expected: Floats) -> bool:
    """Whether one call on whole arrays gives what was `expected` from a call for each point."""
    try:
        found = np.asarray(together(), dtype=float)
    except Exception:  # Code that was written for one point can fail in any way.
        return False
    return found.shape == expected.shape and np.allclose(found, expected, 1e-9, 0, equal_nan=True)


def takes_arrays(method: Callable[..., ArrayLike], values: Floats) -> bool:
    return gives_the_same(lambda: method(values.copy()), _one_at_a_time(method, values))


def _is_consistent(prior: Prior) -> bool:
    """Whether its bounds, CDF and density are those of its `rescale`, and all take arrays."""
    if not takes_arrays(prior.rescale, TRIAL_LEVELS):
        return False
    values = np.asarray(prior.rescale(TRIAL_LEVELS), dtype=float)
    if not (takes_arrays(prior.prob, values) and takes_arrays(prior.ln_prob, values)):
        return False
    low, high = (prior.rescale(TRIAL_LEVELS + step) for step in (-TRIAL_REACH, TRIAL_REACH))
    inside = np.linspace(low, high, 11)[1::2]
    masses = prior.prob(inside.ravel()).reshape(inside.shape).mean(axis=0) * (high - low)
    # At a spike or a discrete value, the CDF only has to step across the level.
    is_spread = (low < values) & (values < high)
    below, above = (prior.cdf(np.nextafter(values, end)) for end in (-np.inf, np.inf))
    return bool(
        np.all(prior.is_in_prior_range(values))
        and np.all((below - 1e-3 < TRIAL_LEVELS) & (above + 1e-3 > TRIAL_LEVELS))
        and np.allclose(masses[is_spread], 2 * TRIAL_REACH, rtol=0.03)
    )


def _tabulated(key: str, prior: Prior) -> TabulatedPrior:
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    values = _one_at_a_time(prior.rescale, middles)
    if not (np.isfinite(values).all() and np.ptp(values) > 0):
        raise ValueError(
            f"The method rescale of the {key} prior must give a range of finite numbers"
        )
    # Any function of a uniform number is a prior, whether or not it rises.
    order = np.argsort(values, kind="stable")
    masses = np.diff(EDGES)[order]
    levels = np.cumsum(masses) - masses / 2
    if np.all(np.diff(values) >= 0):
        return TabulatedPrior(levels, values, prior.boundary, prior.rescale)
    # Branches that overlap leave uneven gaps, which wider cells smooth over.
    wider = middles[::8]
    return TabulatedPrior(wider, np.interp(wider, levels, values[order]), prior.boundary)


def consistent_prior(key: str, prior: Prior) -> Prior:
    """The prior itself if a trial shows that it will do, and otherwise its table."""
    try:
        with np.errstate(all="ignore"):
            is_consistent = _is_consistent(prior)
    except Exception:  # A method that no stock sampler calls can fail in any way.
        is_consistent = False
    return prior if is_consistent else _tabulated(key, prior)


@dataclass(frozen=True)
class SkyMap:
    """A map, and by name the marginals of its longitude, its latitude and perhaps its distance."""

    distribution: HealPixMapPriorDist
    marginals: dict[str, TabulatedPrior]

    def log_weight(self, point: Parameters) -> Floats:
        """ln of the weight of one point, or of each in a dictionary of columns."""
        own = self.distribution
        longitude, latitude, *distance = (np.asarray(point[key]) for key in self.marginals)
        pixel = own.hp.ang2pix(own.nside, np.pi / 2 - latitude, longitude)
        density = own.prob[pixel] * np.cos(latitude) / own.pixel_area
        if distance:
            density = density * _distance_density(own, pixel, distance[0])
        for key, marginal in self.marginals.items():
            density = density / np.maximum(marginal.prob(point[key]), 1e-100)
        with np.errstate(divide="ignore"):
            return np.log(density)


def _distance_density(own: HealPixMapPriorDist, pixel: Any, distance: Floats) -> Floats:
    """The squared distance times the pixel's Gaussian, normalized over the map's range."""
    mean = own.distmu[pixel]
    width = own.distsigma[pixel]

    def integral(end: float) -> Floats:
        score = (end - mean) / width
        return (mean**2 + width**2) * ndtr(score) - width * (end + mean) * norm.pdf(score)

    # A pixel with no distance has an infinite mean.
    with np.errstate(invalid="ignore", divide="ignore"):
        total = integral(own.rs[-1]) - integral(own.rs[0])
        density = distance**2 * norm.pdf(distance, mean, width) / total
    return np.where(total > 0, density, 0.0)


def _marginal(edges: Floats, masses: Floats, boundary: str | None = None) -> TabulatedPrior:
    masses = gaussian_filter1d(masses, 1.0, mode="wrap" if boundary else "reflect")
    masses = (1 - EVEN_SHARE) * masses / masses.sum() + EVEN_SHARE / len(masses)
    return TabulatedPrior(np.r_[0, np.cumsum(masses)], edges, boundary)


def read_sky_map(priors: Parameters) -> SkyMap | None:
    """The sky map among these priors, if they have one."""
    keys = [key for key, prior in priors.items() if isinstance(prior, HealPixPrior)]
    if not keys:
        return None
    own = priors[keys[0]].dist
    if set(keys) != set(own.names):
        raise ValueError(
            f"The sky map {own.hp_file} is a prior on {', '.join(own.names)}, and the priors use "
            f"sky maps for {', '.join(keys)}"
        )
    polar, longitude = own.hp.pix2ang(own.nside, np.arange(own.npix))
    # A cell is about two pixels wide.
    cells = int(np.clip(own.nside, 8, 512))
    around = np.linspace(0, 2 * np.pi, 2 * cells + 1)
    across = np.linspace(-np.pi / 2, np.pi / 2, cells + 1)
    weights = np.asarray(own.prob, dtype=float)
    marginals = [
        _marginal(around, np.histogram(longitude, around, weights=weights)[0], "periodic"),
        _marginal(across, np.histogram(np.pi / 2 - polar, across, weights=weights)[0]),
    ]
    if own.distance:
        pixels = np.searchsorted(np.cumsum(weights), np.linspace(0.001, 0.999, DISTANCE_CELLS))
        edges = np.linspace(own.rs[0], own.rs[-1], DISTANCE_CELLS + 1)
        masses = _distance_density(own, pixels[:, np.newaxis], (edges[1:] + edges[:-1]) / 2)
        marginals.append(_marginal(edges, masses.sum(axis=0)))
    return SkyMap(own, dict(zip(own.names, marginals, strict=True)))
