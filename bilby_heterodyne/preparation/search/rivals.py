"""The peaks beside the first: other signals, or noise, that a template can fit nearly as well.

Each peak that has been found is subtracted from the data. A template that keeps most of its squared
SNR on the residual has seen something else, and the search follows it there. A peak is left out
only if its evidence, or a ceiling on that, is negligible.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._support.types import Floats, Point
from ...evaluation.evaluator import Evaluator
from ...evaluation.exact import ExactTransient
from ...evaluation.full_signal import FullSignal
from ...heterodyne.spacing import band_of
from ...noise.data import whiten, with_strain
from ...parameters.coordinates import BinaryCoordinates
from ...parameters.space import Space
from ...sampler.protocol import Cloud
from ..grid_builder import GridBuilder
from .bank import CLEAR_SNR, LARGEST_BATCH, Bank, Candidate, Part, neighbours
from .exploring import Survey, survey
from .matched_filter import MatchedFilter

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
#: The search follows at most so many templates on the residual.
MOST_RIVALS = 8


@dataclass(frozen=True)
class Peak(Generic[Details]):
    """A point on a peak, its ln evidence, and whatever else was found of it."""

    point: Point
    log_evidence: float
    details: Details


@dataclass(frozen=True)
class Residual:
    """An exact likelihood and its builder, whose data lack the signals found so far."""

    exact: ExactTransient
    builder: GridBuilder

    def less(self, point: Point) -> "Residual":
        signals = FullSignal(Evaluator(self.exact, None))(point)
        pairs = zip(self.exact.interferometers, signals, strict=True)
        ifos = [with_strain(ifo, ifo.frequency_domain_strain - signal) for ifo, signal in pairs]
        data = whiten(ifos, band_of(self.builder.data.frequencies))
        return Residual(self.exact.with_interferometers(ifos), replace(self.builder, data=data))

    def height(self, point: Point) -> float:
        """The point's ln L at its best amplitude and phase."""
        products = self.exact.inner_products(point)
        return abs(products[0].sum()) ** 2 / (2 * products[1].sum()) if products else 0.0


class Rivalry(NamedTuple):
    """The peaks that matter, the greatest first, and whether a clear one was left unfollowed."""

    peaks: list[Peak]
    is_cut_short: bool


def _scores(own: MatchedFilter, coordinates: BinaryCoordinates, cube: Floats) -> Floats:
    batches = np.array_split(cube, len(cube) // LARGEST_BATCH + 1)
    return np.concatenate([own.scores(own.templates(coordinates.points(each))) for each in batches])


class _Templates:
    """The templates of a bank that may still lead to another peak."""

    def __init__(self, bank: Bank) -> None:
        self._coordinates = bank.coordinates
        self._parts = bank.parts
        self._is_open = [np.ones(len(part.scores), dtype=bool) for part in bank.parts]

    def _close(self, part: Part, is_open: np.ndarray, residual: Residual, least: float) -> None:
        is_open &= part.ceilings > least
        if is_open.any():
            own = part.filter.of(residual.builder.data)
            scores = _scores(own, self._coordinates, part.cube[is_open])
            is_open[is_open] = scores > DISTINCT * part.scores[is_open]

    def take(self, residual: Residual, least: float) -> Candidate | None:
        """The one with the highest ceiling, of those that are distinct and above `least`."""
        pairs = list(zip(self._parts, self._is_open, strict=True))
        for part, is_open in pairs:
            self._close(part, is_open, residual, least)
        if not (pairs := [(part, is_open) for part, is_open in pairs if is_open.any()]):
            return None
        part, is_open = max(pairs, key=lambda pair: pair[0].ceilings[pair[1]].max())
        top = int(np.where(is_open, part.scores, -np.inf).argmax())
        own = part.filter.of(residual.builder.data)
        near = neighbours(own.shapes(own.templates(self._coordinates.points(part.cube))), top)
        is_open[near] = is_open[top] = False
        return Candidate(part.scores[top], Cloud(part.cube[near], np.zeros(len(near))), own)


def find_peaks(
    bank: Bank,
    space: Space,
    data: Residual,
    sharpness: float,
    follow: Callable[[Residual, Survey], Peak],
    rng: np.random.Generator,
    error: float = 0.0,
) -> Rivalry:
    """The bank's peaks. `follow` goes on from a survey of this `sharpness`, on the data given.

    `error` is that of the ln evidences which it gives, if they are only guesses.
    """
    peaks = [follow(data, survey(bank.candidates, bank.coordinates, sharpness, rng))]
    residual = data.less(peaks[0].point)
    templates = _Templates(bank)
    overstated = PARAMETER_COST * (len(space.keys) - len(bank.coordinates.space.keys))
    overstated += DETECTOR_COST * (len(data.exact.interferometers) - 1)
    for tried in range(MOST_RIVALS + 1):
        highest = max(each.log_evidence for each in peaks)
        least = highest - NEGLIGIBLE + overstated
        candidate = templates.take(residual, least)
        if candidate is None or tried == MOST_RIVALS:
            break
        surveyed = survey([candidate], bank.coordinates, sharpness, rng)
        # On the residual, it lacks what it shares with the earlier peaks.
        shared = max(candidate.score - surveyed.snr**2, 0.0) / 2
        if surveyed.ceiling < max(least - shared, FAINT + overstated):
            continue
        if (peak := follow(residual, surveyed)).log_evidence + error > FAINT:
            shared = data.height(peak.point) - residual.height(peak.point)
            peaks.append(replace(peak, log_evidence=peak.log_evidence + shared))
            residual = residual.less(peak.point)
    peaks.sort(key=lambda each: -each.log_evidence)
    peaks = [each for each in peaks if each.log_evidence > highest - NEGLIGIBLE - error]
    return Rivalry(peaks, candidate is not None and candidate.score > CLEAR_SNR**2)
