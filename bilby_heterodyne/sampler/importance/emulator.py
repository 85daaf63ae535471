"""An emulator of ln L: a regression on the points so far, which costs microseconds a point.

It only decides how likely a draw is to be evaluated, so a poor one costs time and never accuracy.
It is kernel ridge regression whose metric is learnt from its own gradients (Radhakrishnan et al.
2024, arXiv:2212.13881), which finds the few combinations of the features that ln L depends on.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._support.types import Floats

#: The most points that a fit takes. Its cost grows as the cube of their number.
MOST_POINTS = 1600
#: Points further below the mean than this many of the values' standard deviations are left out.
DEPTH = 7.0
#: No value is emulated lower than this many below it, so that no draw is ruled out on the
#: emulator's word alone.
FLOOR = 5.0
#: The variance of the noise, beside that of the function.
RIDGE = 0.005
#: What matters is the mean of L, and not of ln L, which a few low values drag down. So values are
#: raised to within this much of the fit, which is then made again, so many times.
SLACK = 0.15
REFITS = 4


def _matern(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """(left, right): the Matérn 3/2 kernel, and its slope by the squared distance times -2."""
    left, right = left.astype(np.float32), right.astype(np.float32)  # type: ignore[assignment]
    distances = left @ (-2 * right.T)
    distances += np.sum(left**2, axis=1, keepdims=True)
    distances += np.sum(right**2, axis=1)
    np.sqrt(np.maximum(distances, 0, out=distances), out=distances)
    decay = np.exp(-distances)
    distances += 1
    distances *= decay
    return distances, decay


@dataclass(frozen=True)
class Emulator:
    """ln L as a function of a level's features. Far from all its points it falls to `floor`.

    axes: (features, features), which take the features less `centre` to the kernel's space.
    places: (points, features), in that space.
    coefficients: (points,), of the values less `lowest`.
    metric: (features, features), the mean outer product of its gradients, for the next fit.
    """

    centre: Floats
    axes: Floats
    places: Floats
    coefficients: Floats
    lowest: float
    floor: float
    metric: Floats

    def __call__(self, features: Floats) -> Floats:
        parts = np.array_split((features - self.centre) @ self.axes, len(features) // 256 + 1)
        sums = [_matern(part, self.places)[0] @ self.coefficients for part in parts]
        return np.maximum(self.lowest + np.concatenate(sums), self.floor)


def _fit(features: Floats, values: Floats, depths: Floats, metric: Floats | None) -> Emulator:
    centre = features.mean(axis=0)
    # A feature that is constant here may not be so at a later draw.
    scale = features.std(axis=0) + 1e-9 * (abs(centre) + 1)
    standard = (features - centre) / scale
    variances, directions = np.linalg.eigh(standard.T @ standard / len(standard))
    axes = directions / np.sqrt(np.maximum(variances, 0) + 1e-7)
    if metric is not None:
        unwhitened = np.linalg.inv(axes) * scale
        strengths, directions = np.linalg.eigh(unwhitened @ metric @ unwhitened.T)
        axes = axes @ directions * np.sqrt(np.maximum(strengths, 0) + 1e-3 * strengths.mean())
    axes /= np.sqrt(np.mean(np.sum((standard @ axes) ** 2, axis=1))) + 1e-100
    places = standard @ axes
    axes /= scale[:, np.newaxis]

    kernel, slopes = _matern(places, places)
    # The lower a value is, the less precisely it was estimated, and the less it matters.
    noisy = kernel + np.diag(RIDGE * (1 + np.maximum(depths, 0) ** 2 / 4))
    lowest = float(values.min())
    factor = cho_factor(noisy, overwrite_a=True, check_finite=False)
    coefficients = cho_solve(factor, values - lowest, check_finite=False)
    for _ in range(REFITS):
        fitted = kernel @ coefficients.astype(np.float32)
        raised = np.maximum(values - lowest, fitted - SLACK)
        coefficients = cho_solve(factor, raised, check_finite=False)
    pulls = slopes * coefficients.astype(np.float32)
    gradients = (pulls @ places - pulls.sum(axis=1, keepdims=True) * places) @ axes.T
    metric = gradients.T @ (gradients * np.exp(-depths / 3)[:, np.newaxis])
    return Emulator(centre, axes, places, coefficients, lowest, lowest, metric + 1e-100)


def fit_emulator(
    features: Floats, values: Floats, weights: Floats, metric: Floats | None
) -> Emulator:
    """To the latest of these points. `weights` add up to 1, and say which values are typical.

    `metric` is the last emulator's, if there was one.
    """
    known = weights > 0
    mean = weights[known] @ values[known]
    spread = np.sqrt(weights[known] @ (values[known] - mean) ** 2) + 0.5
    depths = (mean - values) / spread
    rows = np.flatnonzero(depths < DEPTH)[-MOST_POINTS:]
    data = features[rows], values[rows], np.maximum(depths[rows], -3)
    for _ in range(2 if metric is None else 0):
        metric = _fit(*data, metric).metric
    return replace(_fit(*data, metric), floor=mean - FLOOR * spread)
