"""What a run's records say: the autocorrelation time, and the evidence."""

import numpy as np
from emcee.autocorr import integrated_time
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ..aliases import Floats

#: A run is cut into this many stretches, whose scatter gives the errors.
BATCHES = 8


def autocorrelation_times(chain: Floats) -> Floats:
    """Steps for each independent sample of a walker, from (steps, walkers, quantities).

    Swaps shuffle states among walkers, which makes each one's own record look better mixed than
    it is. So the scatter of the whole ensemble's mean is measured too, and the worse is taken.
    """
    spread = chain.std(axis=(0, 1))
    chain = (chain - chain.mean(axis=(0, 1))) / np.where(spread > 0, spread, 1)
    mean = chain.mean(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        alone = integrated_time(chain, tol=0)
        together = integrated_time(mean, tol=0) * mean.var(axis=(0, 1)) * chain.shape[1]
    # A walker that never moved has no autocorrelation to measure.
    return np.where(spread > 0, np.nan_to_num(np.maximum(alone, together), nan=len(chain)), 1).clip(
        1
    )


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
    low, high = min(ends) - 50, max(*ends, gap * colder.max()) + 50
    low = max(low, gap * colder.max() - 1e9)
    return float(brentq(imbalance, low, high)) if imbalance(low) < 0 else low


def thermodynamic_integral(values: Floats, levels: np.ndarray, betas: Floats) -> float:
    """ln Z, the integral of the mean ln L from beta = 0 to 1. `values` are (steps, walkers)."""
    sets = [values[:, levels == level].ravel() for level in range(len(betas))]
    return sum(map(_integral_between, sets[:-1], sets[1:], -np.diff(betas)))


def evidence(values: Floats, levels: np.ndarray, betas: Floats) -> tuple[float, float]:
    """ln Z and its error."""
    parts = [
        thermodynamic_integral(part, levels, betas) for part in np.array_split(values, BATCHES)
    ]
    return thermodynamic_integral(values, levels, betas), float(
        np.std(parts, ddof=1) / np.sqrt(BATCHES)
    )


def mean_with_error(values: Floats) -> tuple[float, float]:
    parts = [part.mean() for part in np.array_split(values, BATCHES)]
    return float(values.mean()), float(np.std(parts, ddof=1) / np.sqrt(BATCHES))
