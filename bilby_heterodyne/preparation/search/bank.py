"""A stochastic bank of matched filters, which covers the whole prior and knows whether it has.

A prior that is uniform in the masses has few draws among the light binaries, where nearly all the
distinct waveforms are. So it is cut into parts by mass. Each part gets random templates until a
fresh draw nearly always matches one of them (Harry et al. 2009, arXiv:0908.2090).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import lal
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from ..._support.progress import progress
from ..._support.types import Floats, Integers, Point
from ...heterodyne.matched_filter import MatchedFilter, Templates, matched_filter, trimmed
from ...heterodyne.summary_data import WhitenedData
from ...parameters.coordinates import BinaryCoordinates
from ...parameters.space import Space
from ...smc.protocol import Estimates, Particles
from ..grid_builder import GridBuilder

#: A filter's grid follows its templates to this fraction of their norm, if MOST_NODES allow.
#: Beyond that it loses the lowest frequencies first, which only broadens the peak.
ACCURACY = 0.1
MOST_NODES = 2500
#: It leaves out this share of the squared SNR at either end of the band.
LEFT_OUT = 0.02
#: Its arrival times are this many to a cycle of its highest frequency.
TIMES_PER_CYCLE = 3.0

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


@dataclass(frozen=True)
class PartFilter(MatchedFilter):
    """The filter for the templates of one part of the prior.

    low, high: (size,), that part's corners in the cube.
    """

    low: Floats
    high: Floats
    builder: GridBuilder

    @property
    def reach(self) -> int:
        """By how many of its times the arrivals in two detectors can differ."""
        return int(np.ceil(2 * self.builder.light_time / self.builder.step))

    def of(self, data: WhitenedData) -> "PartFilter":
        """The filter of other strain, over the same band or a wider one."""
        own = self.builder.data
        first = own.origin - data.origin
        own = replace(own, strain=data.strain[:, first : first + len(own.frequencies)])
        return replace(self, weights=matched_filter(self.grid, own).weights)

    def templates(self, points: Sequence[Point]) -> Templates:
        """(detectors, points, nodes) slow terms of unit norm, or zero where the model fails."""
        terms = self.builder.slow_terms(self.grid, points, demodulate=False).swapaxes(0, 1)
        norms = np.sqrt((terms.real**2 + terms.imag**2) @ self.grid.node_power[..., np.newaxis])
        return (terms / np.maximum(norms, 1e-100)).astype(np.complex64)

    def snr_squared(self, templates: Templates) -> NDArray:
        """(detectors, points, times)."""
        overlaps = self.overlaps(templates)
        return overlaps.real**2 + overlaps.imag**2

    def coincident(self, snr_squared: Floats) -> Floats:
        """(points, times), the network's squared SNR against the first detector's time."""
        return snr_squared[0] + maximum_filter1d(snr_squared[1:], 2 * self.reach + 1).sum(axis=0)

    def scores(self, templates: Templates) -> Floats:
        """(points,), the network's highest squared SNR."""
        return self.coincident(self.snr_squared(templates)).max(axis=1).astype(float)

    def shapes(self, templates: Templates) -> Templates:
        """(points, nodes) unit vectors, whose products are the templates' matches."""
        scale = np.sqrt(self.grid.node_power[0], dtype=np.float32)
        return self.undelayed(templates[0][:, np.newaxis])[:, 0] * scale


def _trimmed(builder: GridBuilder, points: Sequence[Point]) -> GridBuilder:
    """The builder with the band that holds these templates' SNR, and a time step to suit."""
    pilot = builder.data.pilot(200)
    signals = [each for each in map(builder.trial(pilot), points) if each is not None]
    powers = np.sum(np.abs(np.reshape(signals, (-1, len(builder.data.strain), len(pilot)))) ** 2, 1)
    shares = powers / (powers.sum(axis=1, keepdims=True) + 1e-300)
    data = trimmed(builder.data, pilot, shares.sum(axis=0), LEFT_OUT)
    step = max(1 / (TIMES_PER_CYCLE * data.frequencies[-1]), builder.step)
    return replace(builder, data=data, step=float(step))


def make_filter(
    builder: GridBuilder, space: Space, low: Floats, high: Floats, points: Sequence[Point]
) -> PartFilter | None:
    """Make a filter for a part of the prior, from some of its `points`.

    None if the model fails at them all.
    """
    builder = _trimmed(builder, points)
    if not (points := builder.with_waveforms(points)):
        return None
    grid = builder.starting_grid(space, points[0], 24)
    most = builder.scaled(MOST_NODES, 100)
    grid = builder.resolve(grid, points, lambda snr: ACCURACY * snr, most, 0.85, demodulate=False)
    return PartFilter(grid, matched_filter(grid, builder.data).weights, low, high, builder)


@dataclass(frozen=True)
class FilterLevel:
    """The matched filter as a `Level` of the engine.

    Its ln L is half the squared SNR times `power`.
    """

    filters: list[PartFilter]
    coordinates: BinaryCoordinates
    power: float
    name = "the matched filter"
    cost = 1.0
    batch = 400

    def nearest(self, cube: Floats) -> NDArray[np.intp]:
        """(points,), the index of the filter that suits each."""
        gaps = [np.maximum(each.low - cube, cube - each.high).clip(0) for each in self.filters]
        return np.argmin(np.sum(gaps, axis=-1), axis=0)

    def features(self, cube: Floats) -> Floats:
        return cube

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        values = np.zeros(len(cube))
        owners = self.nearest(cube)
        for index in np.unique(owners):
            own = self.filters[index]
            points = self.coordinates.points(cube[owners == index])
            values[owners == index] = own.scores(own.templates(points))
        return Estimates(self.power * values / 2, cube[:, :0])


class Candidate(NamedTuple):
    """A template's squared SNR, its neighbours in the bank, and their part's filter."""

    score: float
    neighbours: Particles
    filter: PartFilter


@dataclass(frozen=True)
class Part:
    """The templates of one part of the prior.

    cube: (templates, size). scores: (templates,), their squared SNRs.
    coverage: the share of fresh draws that have the `match` with one of them.
    """

    filter: PartFilter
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
    """Draw at most `count` points of a box that the priors allow."""
    for excess in (1, 8, 64):
        cube = rng.uniform(low, high, (2 * excess * count, len(low)))
        cube = cube[coordinates.log_prior(cube) > -np.inf]
        if len(cube) >= count / 2:
            break
    return cube[:count]


def fill(
    own: PartFilter,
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
        particles = Particles(part.cube[near], np.zeros(len(near)))
        candidates.append(Candidate(left[top], particles, part.filter))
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
