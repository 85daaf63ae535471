"""An emulator of ln L: a regression on the points so far, which costs microseconds a point.

It only decides how likely each draw is to be evaluated, so a poor one biases no weight. But it can
make a mode harder to find. It learns from the levels before too, and one of its inputs says which
points are theirs. So a level's first calls need only teach it how that level differs.

It is a few small neural networks. They minimize the gamma deviance, which scikit-learn's do not
offer. Least squares would give the mean of ln L, which a few low values drag down. This loss
punishes too low a prediction far more than too high a one, as importance sampling does.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from .._support.types import Floats
from .protocol import Examples

Singles: TypeAlias = NDArray[np.float32]
#: Each layer's (networks, inputs, outputs) weights and (networks, 1, outputs) biases.
Layers: TypeAlias = list[tuple[Singles, Singles]]

NETWORKS = 4
#: The units in each of the two hidden layers.
WIDTH = 24
#: The points in one step of training.
BATCH = 64
#: Adam's first step size, which falls evenly to zero, and the decay of the weights beside it.
LEARNING_RATE = 0.02
DECAY = 0.08
#: No point pulls harder than one whose likelihood is this many times the prediction.
STRONGEST_PULL = 8.0
#: A point pulls half as hard if both its target and its prediction are this far below zero.
DEPTH = 4.0

#: The features are whitened over the latest so many points whose values are above the second.
WHITENED_POINTS = 600
NEAR = -6.5
#: Lower values than this are raised to it.
LOWEST = -25.0
#: Each input is held within this many standard deviations.
REACH = 6.0


def _layers(flat: Singles, sizes: list[int]) -> Layers:
    """Views of a (networks, parameters) array."""
    layers = []
    start = 0
    for inputs, outputs in pairwise(sizes):
        end = start + (inputs + 1) * outputs
        block = flat[:, start:end].reshape(len(flat), inputs + 1, outputs)
        layers.append((block[:, :-1], block[:, -1:]))
        start = end
    return layers


def _forward(layers: Layers, inputs: Singles) -> tuple[list[Singles], list[Singles]]:
    """The values that enter each layer, with the output last, and the hidden units' slopes."""
    values = [inputs]
    slopes = []
    for weights, biases in layers[:-1]:
        sums = values[-1] @ weights + biases
        root = np.sqrt(sums * sums + 4)
        # The "squareplus" function, a smooth rectifier that needs no exponential.
        values.append((sums + root) / 2)
        slopes.append(values[-1] / root)
    weights, biases = layers[-1]
    return [*values, values[-1] @ weights + biases], slopes


def predict(layers: Layers, inputs: Floats) -> Floats:
    """(points,), ln of the networks' mean. Where they disagree, the highest of them counts most."""
    outputs = _forward(layers, inputs.astype(np.float32))[0][-1][..., 0]
    return logsumexp(outputs.astype(float), axis=0) - math.log(NETWORKS)


def train(inputs: Floats, targets: Floats, steps: int, rng: np.random.Generator) -> Layers:
    """Train the networks on (points, inputs) of about unit size.

    The targets matter most about zero and above.
    An input that is always zero has no effect on the predictions.
    """
    sizes = [inputs.shape[1], WIDTH, WIDTH, 1]
    count = sum((size + 1) * after for size, after in pairwise(sizes))
    flat = np.zeros((NETWORKS, count), dtype=np.float32)
    gradient = np.zeros_like(flat)
    layers = _layers(flat, sizes)
    gradients = _layers(gradient, sizes)
    for weights, _ in layers:
        weights[:] = rng.normal(size=weights.shape) / math.sqrt(weights.shape[1])
    layers[0][0][:, ~inputs.any(axis=0)] = 0.0
    x = inputs.astype(np.float32)
    y = targets.astype(np.float32)[:, np.newaxis]
    momentum = np.zeros_like(flat)
    square = np.zeros_like(flat)
    for step, rows in enumerate(rng.integers(len(x), size=(steps, NETWORKS, BATCH))):
        (*values, output), slopes = _forward(layers, x[rows])
        pull = 1 - np.exp(np.minimum(y[rows] - output, math.log(STRONGEST_PULL)))
        depth = np.minimum(np.maximum(y[rows], output), 0) / DEPTH
        pull /= 1 + depth * depth
        for index in reversed(range(len(layers))):
            np.matmul(values[index].swapaxes(1, 2), pull, out=gradients[index][0])
            np.sum(pull, axis=1, keepdims=True, out=gradients[index][1])
            if index:
                pull = pull @ layers[index][0].swapaxes(1, 2) * slopes[index - 1]
        momentum += (gradient - momentum) / 10
        square += (gradient * gradient - square) / min(step + 1, 100)
        rate = LEARNING_RATE * (1 - step / steps)
        flat -= rate * (momentum / (np.sqrt(square) + 1e-8) + DECAY * flat)
    return layers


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
    """Fit an emulator to the examples of this level and those before, in so many steps."""
    given = [(each, each is own) for each in (earlier, own) if each]
    values = np.concatenate([each.values for each, _ in given])
    near = np.concatenate([each.features[each.values > NEAR] for each, _ in given])
    # The latest points best show the scale of a parameter that the earlier levels lack.
    centre, axes = _whitening(near[-WHITENED_POINTS:])
    inputs = np.concatenate([_inputs(each.features, centre, axes, mine) for each, mine in given])
    return Emulator(centre, axes, train(inputs, np.maximum(values, LOWEST), steps, rng))
