"""ln Z by thermodynamic integration, along two paths that check each other.

One path runs from the prior through the temperatures. It comes out too high while hot walkers
have yet to find all the room open to them, and its own scatter cannot show that. The other runs
straight from the cold chain's mixture, which is normalized too, and needs no hot walker.
"""

import numpy as np
from bilby.core.utils import logger
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ..._support.types import Floats
from ..protocol import Target
from ..values import HOPELESS, Estimate, evaluate, log_allowed_share
from .ensemble import parameter_blocks
from .mixtures import Mixtures
from .statistics import BATCHES, standard_error

#: Points in each batch, at either end of the path from the mixture.
DRAWS = 500
#: The paths agree if they differ by less than this many times their joint error.
AGREEMENT = 3.0


def _integral_between(colder: Floats, hotter: Floats, gap: float) -> float:
    """The integral of the mean ln L over one gap in beta, from the ln L sampled at its two ends.

    Within the gap the mean is that of both sets of samples, reweighted by Bennett's rule. Its
    integral is then the root below, and has none of the trapezoid rule's error where the mean
    jumps from noise to signal.
    """
    shift = np.log(len(colder) / len(hotter))

    def imbalance(integral: float) -> float:
        return float(
            expit(integral - gap * colder - shift).sum()
            - expit(gap * hotter + shift - integral).sum()
        )

    ends = logsumexp(gap * hotter) - np.log(len(hotter)), gap * colder.mean()
    low = min(ends) - 50
    high = max(*ends, gap * colder.max()) + 50
    low = max(low, gap * colder.max() - 1e9)
    return float(brentq(imbalance, low, high)) if imbalance(low) < 0 else low


def from_prior(values: Floats, levels: np.ndarray, betas: Floats) -> Estimate:
    """The integral of the mean ln L from beta = 0 to 1. `values` are (steps, walkers)."""

    def integral(part: Floats) -> float:
        sets = [part[:, levels == level].ravel() for level in range(len(betas))]
        return sum(map(_integral_between, sets[:-1], sets[1:], -np.diff(betas)))

    return integral(values), standard_error(list(map(integral, np.array_split(values, BATCHES))))


def from_mixture(
    target: Target, mixtures: Mixtures, cube: Floats, values: Floats, rng: np.random.Generator
) -> Estimate:
    """The same integral, of ln L less the mixture's ln density, over a single gap.

    `cube`, (steps, walkers, keys), and `values` are the cold chain's. `mixtures` is that of the
    target's first block, and must not have been fitted to these samples.
    """
    columns = parameter_blocks(target)[0]
    cold = np.zeros(DRAWS, dtype=int)
    posterior = []
    proposed = []
    for points, found in zip(
        np.array_split(cube, BATCHES), np.array_split(values, BATCHES), strict=True
    ):
        chosen = rng.integers(found.size, size=DRAWS)
        points = np.concatenate(points)[chosen]
        posterior.append(found.ravel()[chosen] - mixtures.log_density(points[:, columns], cold))
        points = rng.uniform(size=points.shape)  # Calibration comes from its prior.
        points[:, columns] = mixtures.draw(cold, rng)
        found = np.maximum(evaluate(target, points), HOPELESS)
        proposed.append(found - mixtures.log_density(points[:, columns], cold))
    parts = [_integral_between(*ends, 1.0) for ends in zip(posterior, proposed, strict=True)]
    whole = _integral_between(np.concatenate(posterior), np.concatenate(proposed), 1.0)
    share, share_error = log_allowed_share(
        lambda count: target.allowed(rng.uniform(size=(count, cube.shape[-1])))
    )
    return whole - share, float(np.hypot(standard_error(parts), share_error))


def reported(by_prior: Estimate, by_mixture: Estimate) -> Estimate:
    """The more precise of the two if they agree, or else the mixture's with their gap as error."""
    difference = by_prior[0] - by_mixture[0]
    if abs(difference) > AGREEMENT * np.hypot(by_prior[1], by_mixture[1]):
        logger.warning(
            "heterodyne_mcmc reports ln Z as integrated from the fitted mixture. The integral from "
            f"the prior differs by {difference:+.2f}, so the error has been widened to cover it. "
            "The hot chains have not settled, or have found a mode that the cold one lacks"
        )
        return by_mixture[0], float(np.hypot(by_mixture[1], difference))
    return by_prior if by_prior[1] < by_mixture[1] else by_mixture
