"""What a run's records say: the autocorrelation time, and means with their errors."""

import numpy as np
from emcee.autocorr import integrated_time

from ..._support.types import Floats
from ..values import Estimate

#: A run is cut into this many parts, whose scatter gives the errors.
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


def standard_error(parts: list[float]) -> float:
    """Of the mean of one figure from each of the BATCHES."""
    return float(np.std(parts, ddof=1) / np.sqrt(len(parts)))


def mean_with_error(values: Floats) -> Estimate:
    parts = [part.mean() for part in np.array_split(values, BATCHES)]
    return float(values.mean()), standard_error(parts)
