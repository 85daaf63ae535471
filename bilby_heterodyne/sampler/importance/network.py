"""A few small neural networks, trained side by side to predict ln of the mean of a likelihood.

They minimize the gamma deviance, which scikit-learn's networks do not offer. Least squares would
give the mean of ln L, which a few low values drag down. This loss punishes a prediction that is too
low far more than one that is too high, as importance sampling does.
"""

import math
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..._support.types import Floats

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
    """For (points, inputs) of about unit size, and targets that matter most about zero and above.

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
