"""A stochastic bank of templates, which covers the whole prior and knows whether it has.

A prior that is uniform in the masses has few draws among the light binaries, where nearly all the
distinct waveforms are. So it is cut into parts by mass. Each part gets random templates until a
fresh draw nearly always matches one of them (Harry et al. 2009, arXiv:0908.2090).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import lal
import numpy as np
from numpy.typing import NDArray

from ..._support.progress import progress
from ..._support.types import Floats, Integers
from ...parameters.coordinates import BinaryCoordinates
from ...sampler.protocol import Cloud
from ..grid_builder import GridBuilder
from .matched_filter import MatchedFilter, Templates, make_filter

#: The first of these sets that the priors have is the one along which they are cut.
MASS_KEYS = (("chirp_mass",), ("chirp_mass_source",), ("total_mass",), ("mass_1", "mass_2"))
#: A part spans at most this factor in mass, and in chirp time this many cycles of the lowest
#: frequency plus this share of the longest. There are at most so many parts.
WIDEST = 1.6
CYCLES = 100.0
SHARE = 0.06
MOST_PARTS = 64
#: A signal of this SNR stands clear of the noise, even in the widest prior.
CLEAR_SNR = 9.0
#: The match that a draw must have with a template. A loud signal needs no more than the second.
MATCH = 0.87
LOUD_MATCH = 0.65
#: A part is covered once this share of fresh draws has that match.
COVERAGE = 0.9
#: Templates in a part's first batch, in any batch, and in all parts together.
FIRST_BATCH = 64
LARGEST_BATCH = 512
MOST_TEMPLATES = 60_000
#: A template is a candidate if it has this share of the best one's squared SNR. The search goes on
#: from this many at most, each with so many of its neighbours.
RIVAL = 0.7
CANDIDATES = 6
NEIGHBOURS = 48
#: The share of a signal's squared SNR that the search's model has, with no precession or harmonics.
MODEL_SHARE = 0.9
#: A part is forgotten if its ceilings are this far below half of the best template's ln L.
FORGOTTEN = 50.0


class Candidate(NamedTuple):
    """A template's squared SNR, its neighbours in the bank, and their part's filter."""

    score: float
    neighbours: Cloud
    filter: MatchedFilter


@dataclass(frozen=True)
class Part:
    """The templates of one part of the prior.

    cube: (templates, size). scores: (templates,), their squared SNRs.
    coverage: the share of fresh draws that have the `match` with one of them.
    """

    filter: MatchedFilter
    cube: Floats
    scores: Floats
    match: float
    coverage: float

    @property
    def ceilings(self) -> Floats:
        """(templates,), about the highest ln evidence that a peak near each can have."""
        volume = np.prod(self.filter.high - self.filter.low) / len(self.scores)
        return self.scores / (2 * MODEL_SHARE * self.match**2) + np.log(volume)


@dataclass(frozen=True)
class Bank:
    """The outcome of the scan.

    candidates: best first. parts: those that may hold a peak that matters.
    coverage: the least of any part's.
    """

    coordinates: BinaryCoordinates
    candidates: list[Candidate]
    parts: list[Part]
    coverage: float


def _parts(coordinates: BinaryCoordinates, lowest: float) -> list[tuple[Floats, Floats]]:
    """The corners of boxes in the cube, heaviest first. `lowest` is the band's first frequency."""
    space = coordinates.space
    keys = next((own for own in MASS_KEYS if all(map(space.is_independent, own))), ())
    columns = space.indices(keys)
    waiting = [(np.zeros(len(space.keys)), np.ones(len(space.keys)))]
    parts: list[tuple[Floats, Floats]] = []
    while waiting and keys:
        low, high = waiting.pop(0)
        ends = np.array([low[columns], high[columns]]).clip(1e-6, 1 - 1e-6)
        masses = np.array(
            [space.priors[key].rescale(own) for key, own in zip(keys, ends.T, strict=True)]
        )
        # At leading order, and as if each were the chirp mass.
        cycles = 5 / 256 / np.pi * (np.pi * lowest * lal.MTSUN_SI * masses.clip(1e-3)) ** (-5 / 3)
        excess = np.maximum(
            np.log(cycles[:, 0] / cycles[:, 1]) / (5 / 3 * np.log(WIDEST)),
            (cycles[:, 0] - cycles[:, 1]) / (CYCLES + SHARE * cycles[:, 0]),
        )
        if excess.max() <= 1 or len(parts) + len(waiting) + 1 >= MOST_PARTS:
            parts.append((low, high))
            continue
        widest = int(excess.argmax())
        middle = space.priors[keys[widest]].cdf(np.sqrt(masses[widest].clip(1e-3).prod()))
        cut = np.arange(len(low)) == columns[widest]
        waiting += [(low, np.where(cut, middle, high)), (np.where(cut, middle, low), high)]
    return sorted(parts or waiting, key=lambda part: -part[0].sum())


def draws(
    coordinates: BinaryCoordinates, low: Floats, high: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """At most `count` points of a box that the priors allow."""
    for excess in (1, 8, 64):
        cube = rng.uniform(low, high, (2 * excess * count, len(low)))
        cube = cube[coordinates.log_prior(cube) > -np.inf]
        if len(cube) >= count / 2:
            break
    return cube[:count]


def fill(
    own: MatchedFilter,
    coordinates: BinaryCoordinates,
    most: int,
    match: Callable[[float, NDArray], NDArray | float],
    rng: np.random.Generator,
) -> tuple[Part, Templates] | None:
    """The filter's part with at most so many templates, and their shapes. None if it has none.

    `match` gives the match that fresh draws need, from the part's highest squared SNR and their
    (templates, draws) matches.
    """
    cubes = []
    shapes: list[Templates] = []
    scores = np.zeros(0)
    coverage = 0.0
    needed: NDArray | float = MATCH
    tested = 0
    while coverage < COVERAGE and len(scores) < most:
        count = int(np.clip(len(scores) // 3, min(FIRST_BATCH, most), LARGEST_BATCH))
        if not len(cube := draws(coordinates, own.low, own.high, count, rng)):
            break
        templates = own.templates(coordinates.points(cube))
        new = own.shapes(templates)
        # The test costs as much as the bank is large, so it waits for the bank to grow.
        if len(scores) > 1.25 * tested:
            tested = len(scores)
            fresh = new[new.any(axis=1)][:FIRST_BATCH].conj().T
            matches = np.concatenate([abs(old @ fresh) for old in shapes])
            needed = match(scores.max(), matches)
            coverage = float(np.mean(matches.max(axis=0) >= needed)) if matches.size else 1.0
        cubes.append(cube)
        shapes.append(new)
        scores = np.r_[scores, own.scores(templates)]
    if not cubes:
        return None
    return Part(
        own, np.concatenate(cubes), scores, float(np.min(needed, initial=1)), coverage
    ), np.concatenate(shapes)


def neighbours(shapes: Templates, row: int) -> Integers:
    """The rows of the templates that best match this one."""
    return np.argsort(-abs(shapes @ shapes[row].conj()))[:NEIGHBOURS]


def _candidates(part: Part, shapes: Templates) -> list[Candidate]:
    candidates: list[Candidate] = []
    left = part.scores.copy()
    while len(candidates) < CANDIDATES and left.max() >= RIVAL * part.scores.max():
        top = int(left.argmax())
        near = neighbours(shapes, top)
        cloud = Cloud(part.cube[near], np.zeros(len(near)))
        candidates.append(Candidate(left[top], cloud, part.filter))
        left[near] = left[top] = -1.0
    return candidates


def _match(earlier: float, own: float, matches: NDArray) -> float:
    """The match that is needed once these squared SNRs have been seen."""
    return float(np.clip(CLEAR_SNR / np.sqrt(max(earlier, own, 1.0)), LOUD_MATCH, MATCH))


def scan(builder: GridBuilder, coordinates: BinaryCoordinates, rng: np.random.Generator) -> Bank:
    """Filter the data with templates from all over the prior."""
    space = coordinates.space
    parts = _parts(coordinates, 1.3 * max(builder.data.frequencies[:2].mean(), 1e-300))
    budget = builder.scaled(MOST_TEMPLATES, FIRST_BATCH * len(parts))
    candidates: list[Candidate] = []
    kept: list[Part] = []
    least = 1.0
    for index, (low, high) in enumerate(progress(parts, "Searching the prior")):
        probes = coordinates.points(draws(coordinates, low, high, builder.scaled(20, 4), rng))
        # The reference comes first, and should lie in the middle.
        probes = coordinates.points(((low + high) / 2)[np.newaxis]) + probes if probes else []
        own = make_filter(builder, space, low, high, probes) if probes else None
        match = partial(_match, candidates[0].score if candidates else 0.0)
        if not (
            filled := own and fill(own, coordinates, budget // (len(parts) - index), match, rng)
        ):
            continue
        part, shapes = filled
        candidates += _candidates(part, shapes)
        candidates = sorted(candidates, key=lambda each: -each.score)[:CANDIDATES]
        # A filter's weights are large, and are made anew for a residual.
        kept.append(replace(part, filter=replace(part.filter, weights=np.zeros(0, np.complex64))))
        kept = [each for each in kept if each.ceilings.max() > candidates[0].score / 4 - FORGOTTEN]
        least = min(least, part.coverage)
        budget -= len(part.scores)
    if not candidates:
        raise ValueError("The source model gave no waveform at any draw from the priors")
    candidates = [each for each in candidates if each.score >= RIVAL * candidates[0].score]
    return Bank(coordinates, candidates, kept, least)
