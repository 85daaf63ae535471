"""The integral over distance, and optionally phase, by adaptive quadrature with no table.

In a = 1 / distance the likelihood is exp(x a - y a^2 / 2), with x and y the overlap and (h|h) at
unit distance. The prior is stored as a binary tree of cells in log distance, each with the
two-point Gauss rule of the prior within it. A call descends only where the integrand needs it,
so it is equally good at SNR 1 and at SNR 10,000, and for a prior of any shape.
"""

import math

import numpy as np
from bilby.core.prior import Prior

from .._support.compiling import compiled
from .._support.types import Floats

DEPTH = 13
# Columns of a cell: its range in a, the log of its prior mass, and its Gauss rule.
LOW, HIGH, LOG_MASS, FIRST_NODE, SECOND_NODE, FIRST_WEIGHT = range(6)


def distance_range(prior: Prior) -> tuple[float, float]:
    nearest = float(prior.minimum)
    farthest = float(prior.maximum)
    if not (math.isfinite(nearest) and math.isfinite(farthest) and farthest > max(nearest, 0)):
        raise ValueError(
            "Distance marginalization needs a luminosity_distance prior with finite bounds, "
            f"not {nearest:g} to {farthest:g}"
        )
    return max(nearest, 1e-6 * farthest), farthest


def prior_tree(prior: Prior) -> Floats:
    """(cells, 6), in heap order: the root is cell 1, and cell n splits into 2n and 2n + 1."""
    nearest, farthest = distance_range(prior)
    cuts = np.geomspace(1 / farthest, 1 / nearest, 4 * 2**DEPTH + 1)
    middle = np.sqrt(cuts[1:] * cuts[:-1])
    mass = np.asarray(prior.prob(1 / middle), dtype=float) * -np.diff(1 / cuts)
    mass = np.maximum(mass / mass.sum(), 1e-300)
    levels = [np.zeros((1, 6))]
    for depth in range(DEPTH + 1):
        weight = mass.reshape(2**depth, -1)
        where = middle.reshape(2**depth, -1)
        total = weight.sum(axis=1, keepdims=True)
        weight = weight / total
        mean = (weight * where).sum(axis=1)
        offset = where - mean[:, np.newaxis]
        variance = (weight * offset**2).sum(axis=1) + (1e-12 * mean) ** 2
        skew = (weight * offset**3).sum(axis=1) / (2 * variance)
        half = np.sqrt(variance + skew**2)
        ends = cuts[:: weight.shape[1]]
        rule = [mean + skew - half, mean + skew + half, (1 + skew / half) / 2]
        levels.append(np.column_stack([ends[:-1], ends[1:], np.log(total[:, 0]), *rule]))
    return np.concatenate(levels)


@compiled
def scaled_bessel(x: float) -> float:
    """I_0(x) exp(-x) for x >= 0, to a part in 1e8."""
    total = term = 1.0
    if x < 12:
        k = 0.0
        while term > 1e-10 * total:
            k += 1
            term *= x * x / (4 * k * k)
            total += term
        return total * math.exp(-x)
    for n in range(1, 10):
        term *= (2 * n - 1) ** 2 / (8 * n * x)
        total += term
        if term < 1e-9:
            break
    return total / math.sqrt(2 * math.pi * x)


@compiled
def peak_exponent(x: float, y: float, low: float, high: float) -> float:
    """The greatest x a - y a^2 / 2 for a between `low` and `high`."""
    a = high if x >= y * high else low if x <= y * low else x / y
    return a * (x - y * a / 2)


@compiled
def log_distance_integral(x: float, y: float, phase: bool, tree: Floats) -> float:
    """ln of the likelihood averaged over the prior. With `phase`, x is the overlap's modulus."""
    if not (math.isfinite(x) and math.isfinite(y)):
        return math.nan
    stack = np.empty((80, 4))  # Cell, low, high and log mass. Cell 0 is a slice of a leaf.
    stack[0, 0] = 1
    stack[0, 1] = tree[1, LOW]
    stack[0, 2] = tree[1, HIGH]
    stack[0, 3] = 0.0
    size = 1
    level = -math.inf
    total = 0.0
    while size:
        size -= 1
        cell = int(stack[size, 0])
        low = stack[size, 1]
        high = stack[size, 2]
        mass = stack[size, 3]
        peak = peak_exponent(x, y, low, high)
        if mass + peak < level - 13:
            continue
        width = high - low
        middle = (high + low) / 2
        smooth = y * width**2 < 1 and abs(x - y * middle) * width < 1.5
        if phase and x * low < 3:
            smooth = smooth and x * width < 1.5
        if smooth or size > 75 or width < 1e-14 * high:
            first = middle - width / 12**0.5
            second = middle + width / 12**0.5
            weight = 0.5
            if cell:
                first, second = tree[cell, FIRST_NODE], tree[cell, SECOND_NODE]
                weight = tree[cell, FIRST_WEIGHT]
            value = 0.0
            for a, share in ((first, weight), (second, 1 - weight)):
                share *= scaled_bessel(x * a) if phase else 1.0
                value += share * math.exp(min(a * (x - y * a / 2) - peak, 5.0))
            if mass + peak > level:
                total = total * math.exp(level - mass - peak)
                level = mass + peak
            total += value * math.exp(mass + peak - level)
            continue
        child = 0
        masses = (mass - math.log(2), mass - math.log(2))
        if 0 < 2 * cell < len(tree):
            child = 2 * cell
            middle = tree[child, HIGH]
            masses = (tree[child, LOG_MASS], tree[child + 1, LOG_MASS])
        # The more promising half goes on top, so that the other can be dismissed.
        upper = masses[1] + peak_exponent(x, y, middle, high)
        top = int(upper > masses[0] + peak_exponent(x, y, low, middle))
        for side, place in ((1 - top, size), (top, size + 1)):
            stack[place, 0] = child + side if child else 0
            stack[place, 3] = masses[side]
            stack[place, 1], stack[place, 2] = (middle, high) if side else (low, middle)
        size += 2
    return level + math.log(total)
