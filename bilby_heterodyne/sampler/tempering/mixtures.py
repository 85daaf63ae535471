"""Independence proposals: a Gaussian mixture for each temperature, fitted to its past samples.

They live where the prior is a unit normal. Each temperature also borrows from its neighbours and
from the prior, which carries walkers across the abrupt change from noise to signal.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..._support.types import Floats, Integers
from ..normal import seam_offsets, to_normal

#: More cost more to evaluate than they gain in acceptance.
MOST_COMPONENTS = 20
MOST_HOT_COMPONENTS = 8
#: A little wider than the samples, since a proposal that is too narrow traps walkers in its tails.
WIDENING = 1.08
#: What each temperature borrows: enough to cross between them, at a small loss of acceptance.
NEIGHBOUR_SHARE = 0.08
PRIOR_SHARE = 0.02
#: Samples are of separate modes if this share of one parameter's range is empty between them.
GAP = 0.3

#: Weights, means and Cholesky factors.
Components = tuple[Floats, Floats, Floats]


@dataclass(frozen=True)
class Mixtures:
    """A proposal for each temperature, as weights on one shared set of Gaussians.

    repeats: (keys,), how many times the proposal repeats itself along each side of the cube.
    offset: (keys,), turns each periodic parameter so that its seam lies where few samples do.
    means: (components, keys). factors, inverses: (components, keys, keys), Cholesky factors of
        the covariances, and their inverses.
    weights: (temperatures, components).
    """

    repeats: Floats
    offset: Floats
    means: Floats
    factors: Floats
    inverses: Floats
    weights: Floats

    def draw(self, levels: Integers, rng: np.random.Generator) -> Floats:
        """A point of the cube for each temperature index in `levels`."""
        cumulative = np.cumsum(self.weights[levels], axis=1)
        chosen = np.sum(
            cumulative < rng.uniform(size=(len(levels), 1)) * cumulative[:, -1:], axis=1
        )
        normal = rng.normal(size=(len(levels), len(self.offset), 1))
        folded = ndtr(self.means[chosen] + (self.factors[chosen] @ normal)[..., 0]) + self.offset
        copy = np.floor(rng.uniform(size=folded.shape) * self.repeats)
        return (folded % 1 + copy) / self.repeats

    def log_density(self, cube: Floats, levels: np.ndarray) -> Floats:
        """ln of the proposal's density in the cube."""
        x = to_normal(cube * self.repeats, self.offset)
        count, size = self.means.shape
        white = (x @ self.inverses.reshape(-1, size).T).reshape(len(x), count, size)
        white -= (self.inverses @ self.means[..., np.newaxis])[..., 0]
        logs = (
            np.log(np.einsum("cii->ci", self.inverses)).sum(axis=1)
            - np.einsum("pck,pck->pc", white, white) / 2
        )
        weights = self.weights[levels]
        logs = np.where(weights > 0, logs, -np.inf)
        top = logs.max(axis=1, keepdims=True)
        return (
            np.log(np.sum(weights * np.exp(logs - top), axis=1))
            + top[:, 0]
            + np.sum(x * x, axis=1) / 2
        )


def _modes(x: Floats, cuts: int = 3) -> list[Floats]:
    """The samples, cut at wide gaps. A component that straddled one would never be accepted."""
    ordered = np.sort(x, axis=0)
    gaps = np.diff(ordered, axis=0) / (ordered[-1] - ordered[0] + 1e-300)
    if not cuts or len(np.unique(x, axis=0)) < 20 or gaps.max() < GAP:
        return [x]
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    below = x[:, column] <= ordered[row, column]
    return _modes(x[below], cuts - 1) + _modes(x[~below], cuts - 1)


def _fit(x: Floats, independent: float, most: int, rng: np.random.Generator) -> Components:
    """A mixture for (points, keys) samples that are worth `independent` ones."""
    modes = sorted(_modes(x), key=len, reverse=True)
    parts: list[Components] = []
    for mode in modes:
        share = len(mode) / len(x)
        if parts and len(np.unique(mode, axis=0)) < 3 * x.shape[1]:  # Too few to show a shape.
            part = np.ones(1), mode.mean(axis=0, keepdims=True), parts[0][2][:1]
        else:
            part = _fit_mode(mode, share * independent, max(round(share * most), 1), rng)
        parts.append((share * part[0], part[1], part[2]))
    weights, means, factors = map(np.concatenate, zip(*parts, strict=True))
    return weights, means, factors


def _fit_mode(x: Floats, independent: float, most: int, rng: np.random.Generator) -> Components:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    unique = len(np.unique(x, axis=0))
    size = x.shape[1]
    distinct = min(unique, 2 * independent)
    centre = x.mean(axis=0)
    scale = x.std(axis=0) + 1e-12
    if unique < 3 * size:
        return np.ones(1), centre[np.newaxis], np.diag(scale)[np.newaxis]
    components = int(np.clip(distinct // (size * (size + 3) + 10), 1, most))
    seed = int(rng.integers(2**31))
    model = GaussianMixture(components, reg_covar=1e-10, max_iter=40, tol=5e-3, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit((x - centre) / scale)
    # A component with few points is too thin, so each borrows a little from the others.
    counts = (model.weights_ * distinct)[:, np.newaxis, np.newaxis]
    shared = np.einsum("c,cij->ij", model.weights_, model.covariances_)
    covariances = (counts * model.covariances_ + size / 2 * shared) / (counts + size / 2)
    factors = scale[:, np.newaxis] * np.linalg.cholesky(covariances)
    return model.weights_, centre + scale * model.means_, WIDENING * factors


def fit_mixtures(
    archive: list[Floats],
    independent: Floats,
    periodic: np.ndarray,
    repeats: Floats,
    rng: np.random.Generator,
) -> Mixtures:
    """`archive` holds (points, keys) samples for each temperature. The last is the prior.

    `independent` is how many independent samples each set is worth.
    """
    archive = [cube * repeats % 1 for cube in archive]
    size = len(periodic)
    offset = seam_offsets(archive[0], periodic)
    fits = [
        _fit(
            to_normal(cube, offset),
            independent[level],
            MOST_HOT_COMPONENTS if level else MOST_COMPONENTS,
            rng,
        )
        for level, cube in enumerate(archive[:-1])
    ]
    fits.append((np.ones(1), np.zeros((1, size)), np.eye(size)[np.newaxis]))
    count = len(fits)
    shares = np.eye(count) + NEIGHBOUR_SHARE * (np.eye(count, k=1) + np.eye(count, k=-1))
    shares[:, -1] += PRIOR_SHARE
    shares[-1] = np.eye(count)[-1]
    shares /= shares.sum(axis=1, keepdims=True)
    weights = np.concatenate(
        [np.outer(share, fit[0]) for share, fit in zip(shares.T, fits, strict=True)], 1
    )
    means, factors = (np.concatenate([fit[part] for fit in fits]) for part in (1, 2))
    return Mixtures(repeats, offset, means, factors, np.linalg.inv(factors), weights)
