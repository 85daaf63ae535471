"""An emulator of ln L: a regression on the points so far, which costs microseconds a point.

It only decides how likely each draw is to be evaluated, so a poor one biases no weight. But it can
make a mode harder to find. It learns from the levels before too, and one of its inputs says which
points are theirs. So a level's first calls need only teach it how that level differs.
"""

from dataclasses import dataclass

import numpy as np

from ..._support.types import Floats
from ..protocol import Examples
from .network import Layers, predict, train

#: The features are whitened over the latest so many points whose values are above the second.
WHITENED_POINTS = 600
NEAR = -6.5
#: Lower values than this are raised to it.
LOWEST = -25.0
#: Each input is held within this many standard deviations.
REACH = 6.0


@dataclass(frozen=True)
class Emulator:
    """ln L, less its typical value, as a function of a level's features.

    axes: (features, features), which whiten the features less `centre`.
    """

    centre: Floats
    axes: Floats
    layers: Layers

    def __call__(self, features: Floats) -> Floats:
        inputs = _inputs(features, self.centre, self.axes, is_own=True)
        parts = np.array_split(inputs, len(inputs) // 512 + 1)  # They stay in the cache.
        return np.concatenate([predict(self.layers, part) for part in parts])


def _inputs(features: Floats, centre: Floats, axes: Floats, is_own: bool) -> Floats:
    white = ((features - centre) @ axes).clip(-REACH, REACH)
    return np.c_[white, np.full(len(white), float(is_own))]


def _whitening(features: Floats) -> tuple[Floats, Floats]:
    centre = features.mean(axis=0)
    # A feature that is constant here may not be so at a later draw.
    scale = features.std(axis=0) + 1e-9 * (abs(centre) + 1)
    standard = (features - centre) / scale
    variances, directions = np.linalg.eigh(standard.T @ standard / len(standard))
    axes = directions / np.sqrt(np.maximum(variances, 0) + 1e-7) @ directions.T
    return centre, axes / scale[:, np.newaxis]


def fit_emulator(
    earlier: Examples | None, own: Examples | None, steps: int, rng: np.random.Generator
) -> Emulator:
    """To the examples of the levels before and of this one, in so many steps of training."""
    given = [(each, each is own) for each in (earlier, own) if each]
    values = np.concatenate([each.values for each, _ in given])
    near = np.concatenate([each.features[each.values > NEAR] for each, _ in given])
    # The latest points best show the scale of a parameter that the earlier levels lack.
    centre, axes = _whitening(near[-WHITENED_POINTS:])
    inputs = np.concatenate([_inputs(each.features, centre, axes, mine) for each, mine in given])
    return Emulator(centre, axes, train(inputs, np.maximum(values, LOWEST), steps, rng))
