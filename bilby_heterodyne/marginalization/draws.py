"""Draws of time, distance and phase, from the distributions that marginalization summed over."""

from collections.abc import Callable

import numpy as np
from bilby.core.prior import Prior

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.sums import TURN, phasor
from .averages import NO_TREE, marginalize_each
from .distance import distance_range

#: Places this far below the peak in ln probability are never drawn.
NEGLIGIBLE = 14.0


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
        below = np.flatnonzero(values < top - NEGLIGIBLE)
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
    """`x` is the overlap (its modulus with `phase`) and `y` is (h|h), both at unit distance."""
    nearest, farthest = distance_range(prior)
    for _ in range(8):
        cuts = np.geomspace(nearest, farthest, 1001)
        middle = np.sqrt(cuts[1:] * cuts[:-1])
        with np.errstate(divide="ignore"):
            log_mass = np.log(prior.prob(middle) * np.diff(cuts))
        log_mass += marginalize_each(x / middle, y / middle**2, phase, NO_TREE)
        (kept,) = np.nonzero(log_mass > log_mass.max() - NEGLIGIBLE)
        if len(kept) >= 50:
            break
        nearest = cuts[max(kept[0] - 1, 0)]
        farthest = cuts[min(kept[-1] + 2, len(middle))]
    chosen = draw_index(log_mass, rng)
    return float(rng.uniform(cuts[chosen], cuts[chosen + 1]))


def draw_phase(d_inner_h: complex, rng: np.random.Generator) -> float:
    """The change of phase, for a signal that goes as exp(2j phase)."""
    return (rng.vonmises(-np.angle(d_inner_h), abs(d_inner_h)) / 2 + np.pi * rng.integers(2)) % TURN
