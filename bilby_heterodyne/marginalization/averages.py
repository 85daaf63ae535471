"""From inner products to ln L, averaged over phase, distance and time as Bilby defines it."""

import math

import numpy as np

from .._support.compiling import compiled
from .._support.types import Complexes, Floats
from .distance import HIGH, LOW, log_distance_integral, peak_exponent, scaled_bessel

#: Stands for the prior's tree when distance is not marginalized.
NO_TREE = np.zeros((0, 6))
#: Terms this far below the largest in ln are left out of a sum over time.
NEGLIGIBLE = 18.0
#: In units of matched-filter SNR. Many times share a few distance integrals on this lattice.
LATTICE = 0.125


@compiled
def marginalize(x: float, y: float, phase: bool, tree: Floats) -> float:
    """ln L for (d|h) = `x` (its modulus with `phase`) and (h|h) = `y`.

    With nothing marginalized this is equation (1) of Cornish (2021). With the `tree` of a distance
    prior, `x` and `y` are those at unit distance.
    """
    if len(tree):
        return log_distance_integral(x, y, phase, tree)
    return x - y / 2 + (math.log(scaled_bessel(x)) if phase else 0.0)


@compiled
def marginalize_each(x: Floats, y: Floats, phase: bool, tree: Floats) -> Floats:
    values = np.empty(len(x))
    for index in range(len(x)):
        values[index] = marginalize(x[index], y[index], phase, tree)
    return values


@compiled
def relevant_power(x: float, y: float, tree: Floats) -> float:
    """The square of the amplitude at which the waveform counts, relative to the one evaluated."""
    if not len(tree):
        return 1.0
    amplitude = (max(x, 0.0) + math.sqrt(y)) / y if y > 0 else tree[1, HIGH]
    return min(max(amplitude, tree[1, LOW]), tree[1, HIGH]) ** 2


@compiled
def _interpolated(x: Floats, y: float, phase: bool, tree: Floats, count: int) -> Floats:
    """`fold` at each x, by cubics through `count` evenly spaced values."""
    spacing = LATTICE * math.sqrt(y)
    start = x.min() - spacing
    known = np.empty(count)
    for index in range(count):
        at = start + index * spacing
        known[index] = marginalize(abs(at) if phase else at, y, phase, tree)
    values = np.empty(len(x))
    for row in range(len(x)):
        index = min(max(int((x[row] - start) / spacing), 1), count - 3)
        t = (x[row] - start) / spacing - index
        inner = (t + 1) * (t - 2) * ((t - 1) * known[index] - t * known[index + 1]) / 2
        outer = t * (t - 1) * ((t + 1) * known[index + 2] - (t - 2) * known[index - 1]) / 6
        values[row] = inner + outer
    return values


@compiled
def marginalize_times(
    d_inner_h: Complexes,
    h_inner_h: Floats,
    weights: Floats,
    phase: bool,
    tree: Floats,
    distance: float = 1.0,
) -> tuple[Floats, float]:
    """ln of the weighted sum over time for each calibration curve, and the `relevant_power`.

    d_inner_h: (curves, times). h_inner_h: (curves,). weights: (times,), each time's prior mass.
    distance: with a `tree`, the distance at which the waveform was made.
    """
    values = np.full(len(h_inner_h), -math.inf)
    power = 0.0
    work = np.empty((3, len(weights)))
    x = work[0]
    kept = work[1]
    kept_weights = work[2]
    for curve in range(len(h_inner_h)):
        y = h_inner_h[curve] * distance**2
        best = -1
        for row in range(len(weights)):
            z = d_inner_h[curve, row] * distance
            x[row] = math.sqrt(z.real * z.real + z.imag * z.imag) if phase else z.real
            if weights[row] > 0 and (best < 0 or x[row] > x[best]):
                best = row
        if best < 0:
            continue
        power = max(power, relevant_power(x[best], y, tree))
        top = marginalize(x[best], y, phase, tree)
        if len(weights) == 1:
            values[curve] = top + math.log(weights[0])
            continue
        threshold = top + math.log(weights[best] / weights.max()) - NEGLIGIBLE
        count = 0
        for row in range(len(weights)):
            bound = x[row] - y / 2
            if len(tree):
                bound = peak_exponent(x[row], y, tree[1, LOW], tree[1, HIGH])
            if row != best and weights[row] > 0 and bound > threshold:
                kept[count] = x[row]
                kept_weights[count] = weights[row]
                count += 1
        total = weights[best]
        lattice = count
        if len(tree) and count > 4 and y > 0:
            span = (kept[:count].max() - kept[:count].min()) / (LATTICE * math.sqrt(y))
            lattice = int(min(span + 4, count))
        if lattice < count:
            others = _interpolated(kept[:count], y, phase, tree, lattice)
        else:
            others = marginalize_each(kept[:count], np.full(count, y), phase, tree)
        for row in range(count):
            total += kept_weights[row] * math.exp(others[row] - top)
        values[curve] = top + math.log(total)
    return values, power * distance**2
