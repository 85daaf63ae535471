"""Fitting a mixture of Gaussians to weighted points, which scikit-learn's cannot take."""

from typing import TypeAlias

import numpy as np
from scipy.special import softmax

from ..._support.types import Floats

#: Rounds of expectation-maximization. More fit the noise, and give no better proposal.
ITERATIONS = 12

#: A component borrows no variance beyond this many times the most that its own points allow.
LEEWAY = 4.0

#: Shares, (components,), means, (components, size), and Cholesky factors of the covariances.
Gaussians: TypeAlias = tuple[Floats, Floats, Floats]


def component_logs(x: Floats, gaussians: Gaussians) -> Floats:
    """(points, components): ln of each share times its density, less (size / 2) ln 2 pi."""
    shares, means, factors = gaussians
    inverses = np.linalg.inv(factors)
    white = (x @ inverses.reshape(-1, x.shape[1]).T).reshape(len(x), *means.shape)
    white -= np.einsum("cij,cj->ci", inverses, means)
    heights = np.log(shares) + np.log(np.einsum("cii->ci", inverses)).sum(axis=1)
    return heights - np.einsum("pci,pci->pc", white, white) / 2


def _smoothed(scatter: Floats, owned: Floats, typical: Floats) -> Floats:
    """(components, size, size) covariances, from their scatter and their points' weights.

    A component of few points would be too thin, so each borrows the typical shape. But a narrow
    mode beside a wide one must stay narrow, in any direction in which its points show that it is.
    """
    size = len(typical)
    masses = owned.sum(axis=0)[:, np.newaxis]
    effective = masses**2 / np.sum(owned**2, axis=0)[:, np.newaxis]
    factor = np.linalg.cholesky(typical)
    inverse = np.linalg.inv(factor)
    variances, axes = np.linalg.eigh(inverse @ scatter @ inverse.T / masses[..., np.newaxis])
    variances = np.maximum(variances, 1e-10)
    # By the Marchenko-Pastur law, a sample's least variance is this share of the true one.
    least = np.maximum(1 - np.sqrt((size + 2) / effective), 1e-6) ** 2
    borrowed = np.minimum(LEEWAY * variances / least, 1.0)
    variances = (masses * variances + size * borrowed) / (masses + size)
    axes = factor @ axes
    return axes * variances[:, np.newaxis] @ axes.swapaxes(1, 2)


def fit_gaussians(x: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Gaussians:
    """`weights` add up to the points' effective number, by which the covariances are smoothed."""
    size = x.shape[1]
    chances = weights / weights.sum()
    centre = chances @ x
    spread = (x - centre).T @ ((x - centre) * chances[:, np.newaxis]) + 1e-14 * np.eye(size)
    # Start from the nearest of some random points, in units of each column's own spread.
    scaled = (x - centre) / np.sqrt(np.diag(spread))
    seeds = np.empty((count, size))
    gaps = np.ones(len(x))
    for index in range(count):  # Each is likely to be far from the others, as in k-means++.
        seeds[index] = scaled[rng.choice(len(x), p=chances * gaps / (chances @ gaps))]
        own = np.sum((scaled - seeds[index]) ** 2, axis=1) + 1e-12
        gaps = np.minimum(gaps, own) if index else own
    owners = np.eye(count)[np.argmax(scaled @ seeds.T - np.sum(seeds**2, axis=1) / 2, axis=1)]
    x = x - centre
    squares = (x[:, :, np.newaxis] * x[:, np.newaxis]).reshape(len(x), -1)
    for iteration in range(ITERATIONS if count > 1 else 1):
        owned = owners * weights[:, np.newaxis]
        owned = owned[:, owned.sum(axis=0) > min(2.0, weights.sum() / count / 2)]
        masses = owned.sum(axis=0)
        means = owned.T @ x / masses[:, np.newaxis]
        scatter = (owned.T @ squares).reshape(-1, size, size)
        scatter -= np.einsum("c,ci,cj->cij", masses, means, means)
        typical = scatter.sum(axis=0) / masses.sum() + 1e-6 * np.diag(np.diag(spread))
        covariances = _smoothed(scatter, owned, typical)
        gaussians = masses / masses.sum(), means, np.linalg.cholesky(covariances).astype(float)
        if iteration < ITERATIONS - 1:
            owners = softmax(component_logs(x, gaussians), axis=1)
    return gaussians[0], gaussians[1] + centre, gaussians[2]
