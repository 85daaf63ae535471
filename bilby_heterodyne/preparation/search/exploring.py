"""Following the signal from the bank's candidates to the posterior, level by level.

A precessing binary's highest peak often has little prior volume, and the posterior lies elsewhere.
Weighted points find where, which climbing cannot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..._support.progress import Progress
from ..._support.types import Booleans, Floats, Integers, Point
from ...detectors.response import is_stock_detector
from ...detectors.routes import SparseRoute
from ...evaluation.call import Budget
from ...evaluation.exact import ExactTransient
from ...extrinsic.geometry import TIME
from ...extrinsic.integrability import NotIntegrableError, make_extrinsic_likelihood
from ...extrinsic.level import ExtrinsicLevel, make_level, sampled_coordinates
from ...extrinsic.likelihood import Nodes
from ...parameters.coordinates import BinaryCoordinates
from ...parameters.space import Space
from ...smc.levels import SharedLevel, Worker
from ...smc.pools import Workers
from ...smc.population import HANDED_BETAS, Population, Round
from ...smc.protocol import Domain, Examples, Level, NamedParticles
from ...smc.rounds import advance, enter
from ...smc.weights import inclusion, resample
from ..grid_builder import GridBuilder
from .bank import MODEL_SHARE, Bank, Candidate, FilterLevel, scan

#: What the matched filter leaves free in each detector, if that is one of Bilby's own.
PROJECTED = ("ra", "dec", "zenith", "azimuth", "psi", "phase", "delta_phase")
#: The matched filter hands over while its ln L is tempered to this at the peak, since its model
#: lacks precession and harmonics. Each later level then raises that by at most this factor.
HANDOVER = 30.0
STRIDE = 28.0
#: A level is left once it has this many effective points, or after this many calls.
EFFECTIVE = 30
MOST_CALLS = 6000
#: The error that a level's grid may make in its tempered ln L, and the most nodes that it may have.
ROUGH_ERROR = 0.3
MOST_NODES = 800
#: A grid does not suit a signal in which it errs by this share of the norm.
UNSUITED = 0.1
#: A level learns the sky from this many points of the one before.
SKY_POINTS = 16
#: The points of a set of particles that are kept for the next level.
CLOUD_POINTS = 600
#: A signal's SNR is estimated in so many bins.
SNR_BINS = 100
#: The most points that are kept for the sampler's emulator.
EXAMPLES = 2500


@dataclass(frozen=True)
class Evaluated:
    """Points by the names of their parameters, with each one's ln L less the typical one."""

    points: list[Point]
    values: Floats

    def examples(self, level: ExtrinsicLevel) -> Examples:
        return Examples(level.features(level.coordinates.cube_of(self.points)), self.values)


def _named_sets(
    population: Population, points_at: Callable[[Integers], list[Point]]
) -> list[NamedParticles]:
    """The population's points by name, as the posterior and warm.

    `points_at` gives the points in some rows of the population.
    """
    named_sets = []
    for beta in HANDED_BETAS[:2]:  # The hottest is about where this level began.
        logs = population.log_weights(beta)
        chances = inclusion(logs, CLOUD_POINTS)
        rows = resample(chances, np.random.default_rng(0))
        named_sets.append(NamedParticles(points_at(rows), logs[rows] - np.log(chances[rows])))
    return named_sets


def _temper(
    population: Population, domain: Domain, level: Level, calls: int, rng: np.random.Generator
) -> Population:
    """Add rounds of so many calls until the points have reached the level's own posterior."""
    with Progress(f"Searching with {level.name}", MOST_CALLS) as report:
        while population.effective < EFFECTIVE and population.calls < MOST_CALLS / 400 * calls:
            population = advance(population, domain, level, rng, calls)
            report.reach(population.calls)
    return population


@dataclass(frozen=True)
class Survey:
    """What the matched filter found. Its points' time, distance and sky position are not fitted.

    best: its best points, the best first. snr: the first one's.
    log_volume: about ln of the share of the prior that the peak takes up.
    """

    level: FilterLevel
    best: list[Point]
    snr: float
    log_volume: float
    named_sets: list[NamedParticles]

    @property
    def ceiling(self) -> float:
        """About the highest ln evidence that the peak can have."""
        return self.snr**2 / (2 * MODEL_SHARE) + self.log_volume

    def at_its_distance(self, builder: GridBuilder) -> Point:
        """The best point, at about the distance that gives it its SNR."""
        best = self.best[0]
        signal = builder.trial(builder.data.pilot(SNR_BINS))(best)
        if signal is None or not (key := builder.extrinsic.distance):
            return best
        return best | {key: best[key] * float(np.linalg.norm(signal)) / self.snr}


def search_bank(
    builder: GridBuilder, exact: ExactTransient, space: Space, rng: np.random.Generator
) -> Bank:
    """Filter the data with a bank over all that the matched filter does not leave free."""
    free = [builder.extrinsic.time, builder.extrinsic.distance]
    free += PROJECTED if all(map(is_stock_detector, exact.interferometers)) else ()
    # A draw meets the constraints, which the median may not.
    draws = space.draw(rng, 101)
    gaps = abs(draws - np.median(draws, axis=0)) / space.width
    middle = space.point(draws[gaps[:, space.indices(free)].sum(axis=1).argmin()])
    # The filter's times still span the prior's.
    builder = replace(builder, window=builder.time_window(space, middle))
    held = {key: middle[key] for key in space.keys if key in free}
    return scan(builder, BinaryCoordinates(space.holding(held)), rng)


def survey(
    candidates: list[Candidate],
    coordinates: BinaryCoordinates,
    sharpness: float,
    rng: np.random.Generator,
) -> Survey:
    """Close in from a bank's candidates, until the peak's tempered ln L is `sharpness`."""
    first = candidates[0]
    filters = list({id(each.filter): each.filter for each in candidates}.values())
    power = min(2 * sharpness / max(first.score, 1.0), 1.0)
    level = FilterLevel(filters, coordinates, power)
    if not coordinates.space.keys:
        return Survey(level, [coordinates.space.fixed], first.score**0.5, 0.0, [])
    population = enter(coordinates, [each.neighbours for each in candidates], rng)
    population = _temper(population, coordinates, level, first.filter.builder.scaled(400, 60), rng)
    cube = population.joined("cube")
    values = population.joined("values")
    best = coordinates.points(cube[np.argsort(-values)[:48]])
    snr = math.sqrt(2 * values.max() / power)

    def fitted(rows: Integers) -> list[Point]:
        points = coordinates.points(cube[rows])
        return [{key: point[key] for key in coordinates.space.keys} for point in points]

    log_volume = population.log_evidence(1.0) - values.max()
    return Survey(level, best, snr, log_volume, _named_sets(population, fitted))


def rough_nodes(builder: GridBuilder, space: Space, points: list[Point], accuracy: float) -> Nodes:
    """One small, unchecked grid about the first of `points`. `accuracy` is a share of the norm."""
    assert isinstance(builder.route, SparseRoute)
    if not (probes := builder.with_waveforms(points[:: len(points) // 24 + 1])):
        raise NotIntegrableError("the model has no waveform where the signal is")
    grid = builder.starting_grid(space, probes[0], 8)
    grid = builder.resolve(grid, probes, lambda snr: accuracy * snr, MOST_NODES, coverage=0.7)
    residual = np.zeros(len(builder.data.strain))
    return Nodes(builder.route, grid, builder.data, residual, Budget(None, 0.0))


@dataclass(frozen=True)
class Explored:
    """The last level of the search, and its points."""

    level: ExtrinsicLevel
    population: Population

    def points(self, rows: Integers) -> list[Point]:
        """These rows' points, with their extrinsic parameters as they were drawn."""
        cube, drawn = map(self.population.joined, ("cube", "drawn"))
        return self.level.whole_points(cube[rows], drawn[rows])

    @property
    def typical(self) -> Point:
        """The point with the median ln L. The highest may be on a peak that has little weight."""
        rows = np.argsort(self.population.joined("values"))
        shares = np.cumsum(softmax(self.population.log_weights())[rows])
        return self.points(rows[[np.searchsorted(shares, 0.5)]])[0]

    def without(self, is_unwanted: Callable[[list[Point]], Booleans]) -> "Explored":
        """A copy with no weight on some points.

        Only those that have any when warm are asked about.
        """
        population = self.population
        chances = inclusion(population.log_weights(HANDED_BETAS[1]), CLOUD_POINTS)
        (rows,) = np.nonzero(chances > 0.01)
        is_kept = np.ones(len(chances), dtype=bool)
        is_kept[rows] = ~is_unwanted(self.points(rows))
        ends = np.cumsum([len(each.cube) for each in population.rounds])[:-1]
        rounds = list(map(Round.taken, population.rounds, np.split(is_kept, ends)))
        return replace(self, population=replace(population, rounds=rounds))

    @property
    def log_evidence(self) -> float:
        return self.population.log_evidence(1.0)

    def named_sets(self) -> list[NamedParticles]:
        return _named_sets(self.population, self.points)

    def pilot(self, count: int, rng: np.random.Generator) -> tuple[list[Point], Floats]:
        """Distinct points that reach a little beyond the posterior, and their ln L."""
        logs = self.population.log_weights() - self.population.joined("values") / 4
        rows = resample(inclusion(logs, count), rng)
        drawn = self.population.joined("drawn")[rows]
        return self.points(rows), self.level.drawn_values(drawn)


def joined_evaluations(peaks: list[Explored]) -> Evaluated:
    """The latest points about each peak, with ln L less the typical one of the first peak."""
    first = peaks[0].population
    typical = softmax(first.log_weights()) @ first.joined("values")
    points = []
    values = []
    for each in reversed(peaks):
        own = each.population.joined("values")
        most = EXAMPLES if each is peaks[0] else EXAMPLES // len(peaks)
        rows = np.arange(len(own))[-most:]
        points += each.points(rows)
        values.append(own[rows] - typical)
    return Evaluated(points, np.concatenate(values))


def explore(
    builder: GridBuilder,
    exact: ExactTransient,
    space: Space,
    found: Survey,
    npool: int,
    rng: np.random.Generator,
) -> Explored:
    """Follow a survey to the posterior, with the extrinsic parameters integrated out.

    It may raise a `NotIntegrableError`.
    """
    peak = max(found.snr**2 / 2, HANDOVER)
    levels = max(math.ceil(math.log(peak / HANDOVER, STRIDE)), 1)
    named_sets = found.named_sets
    best = found.best[0]
    likelihood = None
    powers = np.geomspace(HANDOVER / peak, 1, levels + 1)[1:].tolist()
    for step, power in enumerate([*powers, 1.0]):
        # A grid about the peak so far, which is as good as this level needs.
        points = [best, *(best | each for each in named_sets[0].points)] if named_sets else [best]
        nodes = rough_nodes(builder, space, points, ROUGH_ERROR / math.sqrt(2 * power * peak))
        if likelihood is None:
            likelihood = make_extrinsic_likelihood(exact, nodes, space, points, True, found.snr)
            coordinates = sampled_coordinates(likelihood, space)
            if TIME not in likelihood.priors.integrated or not coordinates.space.keys:
                raise NotIntegrableError("the time is not integrated out, or nothing else is left")
        tempered = replace(likelihood, reference=best, nodes=nodes).tempered(power)
        level = make_level(tempered, coordinates, points[:SKY_POINTS])
        level = replace(level, cost=1.0)  # A search screens no draws, and so needs no features.
        population = enter(
            coordinates, [each.in_cube(coordinates.cube_of) for each in named_sets], rng
        )
        with Workers(Worker([level]), npool, None) as run_all:
            population = _temper(population, coordinates, SharedLevel(level, 0, run_all), 400, rng)
        explored = Explored(level, population)
        named_sets = explored.named_sets()
        best = explored.typical
        # The last level is repeated if its points have moved to a peak that its grid does not suit.
        errors, snr = builder.errors(nodes.grid, [best])
        if step >= levels - 1 and errors.sum() < (UNSUITED * snr[0]) ** 2:
            break
    return explored
