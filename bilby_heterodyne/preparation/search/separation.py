"""Telling which peak a point is on, by comparing signals and not parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._support.types import Booleans, Complexes, Point
from ..grid_builder import GridBuilder

#: Two points are on different peaks if their signals differ by this squared norm.
SEPARATION = 50.0
#: A signal resembles another if their overlap is above this.
RESEMBLANCE = 0.5
#: Signals are compared in so many bins. They are uneven, so no delay can pass for none.
BINS = 600


def _whitened(builder: GridBuilder) -> Callable[[Point], Complexes]:
    """Gives a point's signal as a vector whose squared norm is about the squared SNR."""
    data = builder.data
    bins = data.pilot(BINS)
    frequencies = data.frequencies[bins]
    sample = builder.sampler([frequencies] * len(builder.route.harmonics))
    scale = data.whitening[:, bins] * np.sqrt(np.gradient(bins))

    def whitened(point: Point) -> Complexes:
        strain, arrival = sample(point) or (0j * scale, np.zeros(len(scale)))
        whole = strain.reshape(len(scale), -1, len(bins)).sum(axis=1)
        return np.ravel(whole * scale * np.exp(-2j * np.pi * np.outer(arrival, frequencies)))

    return whitened


def peak_numbers(builder: GridBuilder, points: Sequence[Point]) -> list[int]:
    """For each point, the index of the first whose signal is nearly the same."""
    if len(points) < 2:
        return [0] * len(points)
    signals = list(map(_whitened(builder), points))
    numbers: list[int] = []
    for index, signal in enumerate(signals):
        near = (n for n in numbers if np.linalg.norm(signal - signals[n]) ** 2 < SEPARATION)
        numbers.append(next(near, index))
    return numbers


def on_other_peaks(
    builder: GridBuilder, points: Sequence[Point], own: Point, others: Sequence[Point]
) -> Booleans:
    """Which points have signals that resemble one of the `others` more than that of `own`."""
    whitened = _whitened(builder)

    def direction(point: Point) -> Complexes:
        signal = whitened(point)
        return signal / (np.linalg.norm(signal) + 1e-100)

    peaks = np.array(list(map(direction, [own, *others])))
    overlaps = np.array([abs(peaks.conj() @ direction(point)) for point in points])
    return overlaps[:, 1:].max(axis=1) > np.maximum(overlaps[:, 0], RESEMBLANCE)
