"""Bilby's sky-map prior, as independent priors on its parameters and a weight.

Bilby's own `rescale` walks through the map's pixels by their numbers, and then draws at random, so
neither a search nor a proposal can follow it. We give each parameter the map's marginal for it. A
point's weight is the map's density over the product of those.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.gw.prior import HealPixMapPriorDist, HealPixPrior
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr
from scipy.stats import norm

from .._support.types import Floats, Parameters
from .quantiles import TabulatedPrior

#: The share of each marginal that is spread evenly, so that it covers all of every pixel.
EVEN_SHARE = 0.01
#: The marginal of the distance is the mean over this many pixels, in this many cells.
DISTANCE_CELLS = 1000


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
