"""From inner products to ln L, averaged over phase, distance and time, and draws of those."""

import math
from collections.abc import Callable

import numpy as np
from bilby.core.prior import Prior

from .._support.compiling import compiled, vectorized
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.sums import TURN, phasor
from .distance import HIGH, LOW, distance_range, log_distance_integral, peak_exponent, scaled_bessel

#: Stands for the prior's tree when distance is not marginalized.
NO_TREE = np.zeros((0, 6))
#: Terms this far below the largest in ln are left out of a sum over time.
NEGLIGIBLE = 18.0
#: In units of matched-filter SNR. Many times share a few distance integrals on this lattice.
LATTICE = 0.125

#: Places this far below the peak in ln probability are never drawn.
NEVER_DRAWN = 14.0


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
    """Evaluate `fold` at each x, by cubics through `count` evenly spaced values."""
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


def draw_index(log_weights: Floats, rng: np.random.Generator) -> int:
    weights = np.exp(log_weights - log_weights.max())
    return int(rng.choice(len(weights), p=weights / weights.sum()))


@vectorized
def overlaps_between_rows(
    weighted: Complexes, frequencies: Floats, rows: Integers, delays: Floats
) -> Complexes:
    """The overlap at each of `rows` of (rows, nodes) `weighted`, further shifted by `delays`."""
    d_inner_h = np.empty(len(rows), dtype=np.complex128)
    for index in range(len(rows)):
        real = 0.0
        imag = 0.0
        terms = weighted[rows[index]]
        for node in range(len(frequencies)):
            term = terms[node] * phasor(frequencies[node] * delays[index])
            real += term.real
            imag += term.imag
        d_inner_h[index] = complex(real, imag)
    return d_inner_h


def draw_time(
    weighted: Complexes,
    frequencies: Floats,
    step: float,
    log_likelihood: Callable[[Floats], Floats],
    phase: bool,
    prior: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> float:
    """A time after that of the first row, by splitting the cells that could matter.

    weighted: (rows, nodes), whose sum over nodes is the overlap at each row's time.
    log_likelihood: of the overlap's real part, or with `phase` its modulus.
    """
    times = step * np.arange(-0.375, len(weighted) - 0.5, 0.25)
    width = step / 4
    strongest = abs(weighted[abs(weighted.sum(axis=1)).argmax()])
    rate = TURN * np.sqrt(np.average(frequencies**2, weights=strongest + 1e-300))
    while True:
        # A cell counts as long as any of it lies within the prior.
        times = times[
            (prior(times - width / 2) > 0) | (prior(times + width / 2) > 0) | (prior(times) > 0)
        ]
        rows = np.rint(times / step).astype(np.int64).clip(0, len(weighted) - 1)
        d_inner_h = overlaps_between_rows(weighted, frequencies, rows, times - rows * step)
        x = np.array(abs(d_inner_h) if phase else d_inner_h.real, dtype=np.float64)
        # Within a cell the overlap can rise by this much above its value at the centre.
        highest = x.max() + abs(d_inner_h).max() * (rate * width) ** 2 / 4
        trials: Floats = np.linspace(x.min(), highest, 48)
        values = log_likelihood(trials)
        top = float(log_likelihood(np.array([x.max()]))[0])
        below = np.flatnonzero(values < top - NEVER_DRAWN)
        if len(below):
            kept = x >= trials[below[-1]] - (highest - x.max())
            times = times[kept]
            x = x[kept]
        if (values[-1] - top < 0.05 and len(times) >= 24) or width < 1e-9 * step:
            break
        width /= 3
        times = (times[:, np.newaxis] + width * np.arange(-1, 2)).ravel()
    with np.errstate(divide="ignore"):
        chosen = draw_index(log_likelihood(x) + np.log(prior(times)), rng)
    time = times[chosen] + width * rng.uniform(-0.5, 0.5)
    return float(time if prior(np.array([time]))[0] > 0 else times[chosen])


def draw_distance(x: float, y: float, phase: bool, prior: Prior, rng: np.random.Generator) -> float:
    """Draw a distance.

    `x` is the overlap (its modulus with `phase`) and `y` is (h|h), both at unit distance.
    """
    nearest, farthest = distance_range(prior)
    for _ in range(8):
        cuts = np.geomspace(nearest, farthest, 1001)
        middle = np.sqrt(cuts[1:] * cuts[:-1])
        with np.errstate(divide="ignore"):
            log_mass = np.log(prior.prob(middle) * np.diff(cuts))
        log_mass += marginalize_each(x / middle, y / middle**2, phase, NO_TREE)
        (kept,) = np.nonzero(log_mass > log_mass.max() - NEVER_DRAWN)
        if len(kept) >= 50:
            break
        nearest = cuts[max(kept[0] - 1, 0)]
        farthest = cuts[min(kept[-1] + 2, len(middle))]
    chosen = draw_index(log_mass, rng)
    return float(rng.uniform(cuts[chosen], cuts[chosen + 1]))


def draw_phase(d_inner_h: complex, rng: np.random.Generator) -> float:
    """The change of phase, for a signal that goes as exp(2j phase)."""
    return (rng.vonmises(-np.angle(d_inner_h), abs(d_inner_h)) / 2 + np.pi * rng.integers(2)) % TURN
