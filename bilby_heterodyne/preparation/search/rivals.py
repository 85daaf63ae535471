"""The peaks beside the first, and how to tell which of them a point is on.

Each peak that has been found is subtracted from the data. A template that keeps most of its squared
SNR on the residual has seen something else, and the search follows it there. A peak is left out
only if its evidence, or a ceiling on that, is negligible.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._support.types import Booleans, Complexes, Floats, Point
from ...parameters.coordinates import BinaryCoordinates
from ...parameters.space import Space
from ...smc.protocol import Particles
from ..grid_builder import GridBuilder
from .bank import CLEAR_SNR, LARGEST_BATCH, Bank, Candidate, Part, PartFilter, neighbours
from .exploring import Survey, survey

#: Two points are on different peaks if their signals differ by this squared norm.
SEPARATION = 50.0
#: A signal resembles another if their overlap is above this.
RESEMBLANCE = 0.5
#: Signals are compared in so many bins. They are uneven, so no delay can pass for none.
BINS = 600

Details = TypeVar("Details")

#: A template is of another peak if it keeps this share of its squared SNR on the residual.
DISTINCT = 0.5
#: A peak is kept if its ln evidence is within this of the highest. The search's error in it is 1.
NEGLIGIBLE = 6.0
#: Below this ln evidence there is no peak, but only signals that are too faint to see.
FAINT = 2.0
#: The filter is at its best in the extrinsic parameters, where the evidence is an average. Each
#: that is sampled costs at least this much ln evidence, and each further detector the second.
PARAMETER_COST = 2.0
DETECTOR_COST = 3.0
#: The sampler makes about this many draws from the prior, which find a faint peak if it is broad.
PRIOR_DRAWS = 200
#: The search follows at most so many templates on the residual.
MOST_RIVALS = 8
#: A signal is subtracted to this share of its norm.
SIGNAL_ERROR = 0.003


def _signals(builder: GridBuilder, points: Sequence[Point]) -> Complexes:
    """(points, values): each one's signal, whose norm is about its SNR, or else zero."""
    bins = builder.data.pilot(BINS)
    nothing = np.zeros((len(builder.data.strain), len(bins)), dtype=complex)
    found = map(builder.trial(bins), points)
    return np.array([np.ravel(nothing if each is None else each) for each in found])


def peak_numbers(builder: GridBuilder, points: Sequence[Point]) -> list[int]:
    """For each point, the index of the first whose signal is nearly the same."""
    if len(points) < 2:
        return [0] * len(points)
    signals = _signals(builder, points)
    numbers: list[int] = []
    for index, signal in enumerate(signals):
        near = (n for n in numbers if np.linalg.norm(signal - signals[n]) ** 2 < SEPARATION)
        numbers.append(next(near, index))
    return numbers


def on_other_peaks(
    builder: GridBuilder, points: Sequence[Point], own: Point, others: Sequence[Point]
) -> Booleans:
    """Which points have signals that resemble one of the `others` more than that of `own`."""
    signals = _signals(builder, [*points, own, *others])
    signals /= np.linalg.norm(signals, axis=1, keepdims=True) + 1e-100
    overlaps = abs(signals[: len(points)] @ signals[len(points) :].conj().T)
    return overlaps[:, 1:].max(axis=1) > np.maximum(overlaps[:, 0], RESEMBLANCE)


@dataclass(frozen=True)
class Peak(Generic[Details]):
    """A point on a peak, its ln evidence, and whatever else was found of it."""

    point: Point
    log_evidence: float
    details: Details


def _whitened_signal(builder: GridBuilder, space: Space, point: Point) -> Complexes:
    """(detectors, bins), from a grid of its own, which is quicker than the model on long data."""
    grid = builder.starting_grid(space, point, 8)
    most = len(builder.data.frequencies) * len(grid.bands)
    grid = builder.resolve(grid, [point], lambda snr: SIGNAL_ERROR * snr, most)
    if (signal := builder.sampler(grid.harmonic_frequencies)(point)) is None:
        return np.zeros_like(builder.data.strain)
    strain = grid.in_every_bin(*grid.slow_terms(signal)[:2])
    strain *= builder.data.whitening
    return strain


def _less(builder: GridBuilder, signal: Complexes) -> GridBuilder:
    """The builder whose data lack this whitened signal. The residual takes the signal's memory."""
    residual = np.subtract(builder.data.strain, signal, signal)
    return replace(builder, data=replace(builder.data, strain=residual))


def _height(builder: GridBuilder, signal: Complexes) -> float:
    """The whitened signal's ln L at its best amplitude and phase."""
    power = np.vdot(signal, signal).real
    return abs(np.vdot(builder.data.strain, signal)) ** 2 / (2 * power) if power else 0.0


class Rivalry(NamedTuple):
    """The peaks that matter, the greatest first, and whether a clear one was left unfollowed."""

    peaks: list[Peak]
    is_cut_short: bool


def _scores(own: PartFilter, coordinates: BinaryCoordinates, cube: Floats) -> Floats:
    batches = np.array_split(cube, len(cube) // LARGEST_BATCH + 1)
    return np.concatenate([own.scores(own.templates(coordinates.points(each))) for each in batches])


class _Templates:
    """The templates of a bank that may still lead to another peak."""

    def __init__(self, bank: Bank) -> None:
        self._coordinates = bank.coordinates
        self._parts = bank.parts
        self._is_open = [np.ones(len(part.scores), dtype=bool) for part in bank.parts]

    def _close(self, part: Part, is_open: np.ndarray, residual: GridBuilder, least: float) -> None:
        is_open &= part.ceilings > least
        if is_open.any():
            own = part.filter.of(residual.data)
            scores = _scores(own, self._coordinates, part.cube[is_open])
            is_open[is_open] = scores > DISTINCT * part.scores[is_open]

    def take(self, residual: GridBuilder, least: float) -> Candidate | None:
        """The one with the highest ceiling, of those that are distinct and above `least`."""
        pairs = list(zip(self._parts, self._is_open, strict=True))
        for part, is_open in pairs:
            self._close(part, is_open, residual, least)
        if not (pairs := [(part, is_open) for part, is_open in pairs if is_open.any()]):
            return None
        part, is_open = max(pairs, key=lambda pair: pair[0].ceilings[pair[1]].max())
        top = int(np.where(is_open, part.scores, -np.inf).argmax())
        own = part.filter.of(residual.data)
        near = neighbours(own.shapes(own.templates(self._coordinates.points(part.cube))), top)
        is_open[near] = is_open[top] = False
        return Candidate(part.scores[top], Particles(part.cube[near], np.zeros(len(near))), own)


def find_peaks(
    bank: Bank,
    space: Space,
    data: GridBuilder,
    sharpness: float,
    follow: Callable[[GridBuilder, Survey], Peak],
    rng: np.random.Generator,
    error: float = 0.0,
) -> Rivalry:
    """The bank's peaks. `follow` goes on from a survey of this `sharpness`, on the data given.

    `error` is that of the ln evidences which it gives, if they are only guesses.
    """
    peaks = [follow(data, survey(bank.candidates, bank.coordinates, sharpness, rng))]
    residual = _less(data, _whitened_signal(data, space, peaks[0].point))
    templates = _Templates(bank)
    overstated = PARAMETER_COST * (len(space.keys) - len(bank.coordinates.space.keys))
    overstated += DETECTOR_COST * (len(data.data.strain) - 1)
    for tried in range(MOST_RIVALS + 1):
        highest = max(each.log_evidence for each in peaks)
        least = highest - NEGLIGIBLE + overstated
        candidate = templates.take(residual, least)
        if candidate is None or tried == MOST_RIVALS:
            break
        surveyed = survey([candidate], bank.coordinates, sharpness, rng)
        # On the residual, it lacks what it shares with the earlier peaks.
        shared = max(candidate.score - surveyed.snr**2, 0.0) / 2
        faint = FAINT + max(np.log(PRIOR_DRAWS) + surveyed.log_volume, 0.0)
        if surveyed.ceiling < max(least - shared, faint + overstated):
            continue
        if (peak := follow(residual, surveyed)).log_evidence + error > FAINT:
            signal = _whitened_signal(data, space, peak.point)
            shared = _height(data, signal) - _height(residual, signal)
            peaks.append(replace(peak, log_evidence=peak.log_evidence + shared))
            residual = _less(residual, signal)
    peaks.sort(key=lambda each: -each.log_evidence)
    peaks = [each for each in peaks if each.log_evidence > highest - NEGLIGIBLE - error]
    return Rivalry(peaks, candidate is not None and candidate.score > CLEAR_SNR**2)
