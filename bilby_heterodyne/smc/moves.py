"""Metropolis moves, for a posterior that a fitted proposal cannot follow.

The points that are moved are called walkers. In one step, all of them try a draw from the fitted
proposal, or else all try a jump along the difference of two others (differential evolution).

The walkers are two halves, the even and the odd rows, and each draws from a fit to the other. A fit
is too high at its own points, and would draw them together.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.types import Booleans, Floats
from .population import draw_proposal, log_proposal, log_tempered
from .proposal import Proposal
from .protocol import Domain, Level
from .weights import usable

#: Effective points asked of each estimate of ln L, once a level's posterior has been found.
PRECISION = 14.0
#: A jump is a difference times a factor, whose logarithm lies this far below the best for a
#: Gaussian. This share of the jumps are whole differences, which lead from one mode to another.
LOG_SCALES = (-1.2, 0.1)
WHOLE_SHARE = 0.1
#: Modes that have no walker are found by two more kinds of jump, which have these shares. One draws
#: a column or two afresh. The other gives half a turn to some periodic columns, a common symmetry.
FRESH_SHARE = 0.15
TURNED_SHARE = 0.15
#: The walkers are still drifting if a score's mean has changed by this many standard errors.
DRIFT = 3.5
#: Each kind of step is taken as often as it helps the slowest score, but has this share at least.
LEAST_SHARE = 0.15
#: A round ends after so many steps, mixed or not, so that the fits can be renewed.
MOST_STEPS = 40
#: Nor does it end sooner than this. The test of mixing cannot see a mode that has few walkers.
FEWEST_STEPS = 8
HALVES = (slice(0, None, 2), slice(1, None, 2))
#: A sample that repeats another tries at most so many jumps, each shorter by the second number.
PARTING_STEPS = 14
SHORTENING = 0.6
#: Even the first is very short. Copies lie where draws were few, and longer jumps would carry their
#: weight away from there.
PARTING_SCALES = (-2.0, -1.5)


class Walkers(NamedTuple):
    """Points of the cube with their densities, and a level's `Estimates` of them.

    Each keeps its own noisy estimate of ln L, as in any pseudo-marginal sampler.
    """

    cube: Floats
    log_prior: Floats
    log_start: Floats
    values: Floats
    drawn: Floats

    def taken(self, rows: np.ndarray) -> "Walkers":
        return Walkers(*(each[rows] for each in self))


@dataclass(frozen=True)
class Kernel:
    """The moves that keep one tempered density. `population` defines that, `start` and `fade`.

    archive: (points, size), whose differences give the jumps.
    typical: see `Level`. It must not depend on the point that a step starts from.
    """

    domain: Domain
    level: Level
    start: Proposal
    beta: float
    fade: float
    archive: Floats
    typical: float

    def log_density(self, walkers: Walkers) -> Floats:
        """ln of the tempered density, unnormalized."""
        parts = walkers.log_start, walkers.log_prior, walkers.values
        return log_tempered(self.beta, self.fade, *parts)

    def evaluated(self, cube: Floats, width: int, rng: np.random.Generator) -> Walkers:
        """Walkers at these points, with `width` draws. ln L is -inf where the priors forbid it."""
        count = len(cube)
        nowhere = np.full((2, count), -np.inf)
        found = Walkers(cube, nowhere[0], np.zeros(count), nowhere[1], np.zeros((count, width)))
        if (inside := np.all((cube > 0) & (cube < 1), axis=1)).any():
            found.log_prior[inside] = self.domain.log_prior(cube[inside])
        if (allowed := found.log_prior > -np.inf).any():
            typical = np.full(allowed.sum(), self.typical)
            values, drawn = self.level.estimate(cube[allowed], typical, PRECISION, rng)
            found.values[allowed] = values
            found.drawn[allowed] = drawn
            found.log_start[allowed] = self.start.log_density(cube[allowed], self.domain)
        return found

    def accept(
        self, walkers: Walkers, trials: Walkers, log_ratio: Floats | float, rng: np.random.Generator
    ) -> Booleans:
        """Move walkers to their trials, in place. `log_ratio` is ln of the Hastings factor."""
        trials.values[:] = usable(trials.values)
        gain = self.log_density(trials) - self.log_density(walkers) + log_ratio
        is_moved = gain > -rng.exponential(size=len(gain))
        for own, new in zip(walkers, trials, strict=True):
            own[is_moved] = new[is_moved]
        return is_moved

    def _differences(self, count: int, rng: np.random.Generator) -> Floats:
        """Differences of two points of the archive."""
        jumps = np.subtract(*self.archive[rng.integers(len(self.archive), size=(2, count))])
        return jumps - np.rint(jumps) * self.domain.periodic

    def _evolved(self, count: int, rng: np.random.Generator) -> Floats:
        """Scaled differences, in all columns or in a few."""
        jumps = self._differences(count, rng)
        is_changed = _some_columns(jumps.shape, rng.choice([1.0, 1.0, 0.3], (count, 1)), rng)
        scales = 1.7 / np.sqrt(is_changed.sum(axis=1)) * 10 ** rng.uniform(*LOG_SCALES, count)
        scales[rng.random(count) < WHOLE_SHARE] = 1.0
        return jumps * is_changed * scales[:, np.newaxis]

    def jumped(self, cube: Floats, rng: np.random.Generator) -> Floats:
        """The points after one jump each. Every jump is as likely as its reverse."""
        count, size = cube.shape
        periodic = self.domain.periodic
        fresh = _some_columns(cube.shape, 1.5 / size, rng) * (rng.random(cube.shape) - cube)
        turned = rng.choice([0.0, 0.5], cube.shape) * periodic
        kinds = rng.random((count, 1))
        is_turned = (kinds < TURNED_SHARE) & turned.any(axis=1, keepdims=True)
        choices = [is_turned, kinds > 1 - FRESH_SHARE]
        return self._added(cube, np.select(choices, [turned, fresh], self._evolved(count, rng)))

    def nudged(self, cube: Floats, scale: float, rng: np.random.Generator) -> Floats:
        """The points after one short jump each, whose length is in proportion to `scale`."""
        scales = scale * 10 ** rng.uniform(*PARTING_SCALES, (len(cube), 1))
        return self._added(cube, self._differences(len(cube), rng) * scales)

    def _added(self, cube: Floats, jumps: Floats) -> Floats:
        trials = np.where(self.domain.periodic, (cube + jumps) % 1, cube + jumps)
        # A jump of no length would only draw the estimate again, so it is sent out of the cube.
        return np.where(jumps.any(axis=1, keepdims=True), trials, -1.0)


def _some_columns(
    shape: tuple[int, ...], share: Floats | float, rng: np.random.Generator
) -> Booleans:
    """Choose each column with this chance, but at least one in each row."""
    chances = rng.random(shape)
    return chances <= np.maximum(share, chances.min(axis=1, keepdims=True))


class Walk(NamedTuple):
    """What a run of steps did.

    calls, not_a_number: of the level. is_mixed: whether the walkers forgot where they began.
    has_drifted: whether they are spread otherwise than then, and so were not yet in equilibrium.
    drawn_gains, walker_gains: ln of the tempered density over the proposal's, at all the draws from
        that proposal and at the walkers' last places.
    """

    calls: int
    not_a_number: int
    is_mixed: bool
    has_drifted: bool
    drawn_gains: Floats
    walker_gains: Floats


def watched(walkers: Walkers, periodic: Booleans) -> Floats:
    """(walkers, scores), the quantities by which mixing is judged."""
    turns = 2 * np.pi * walkers.cube[:, periodic]
    return np.c_[walkers.cube[:, ~periodic], np.cos(turns), np.sin(turns), walkers.values]


def _standard(scores: Floats) -> Floats:
    return (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-100)


def _has_drifted(origin: Floats, scores: Floats) -> bool:
    variance = (origin.var(axis=0) + scores.var(axis=0)) / len(scores)
    return bool(np.any((origin - scores).mean(axis=0) ** 2 > DRIFT**2 * variance + 1e-20))


@dataclass(frozen=True)
class CrossedFits:
    """The proposal for each of the `HALVES` of the walkers."""

    kernel: Kernel
    fits: list[Proposal]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        start, domain = self.kernel.start, self.kernel.domain
        cube = np.empty((count, len(domain.periodic)))
        for half, fit in zip(HALVES, self.fits, strict=True):
            cube[half] = rng.permutation(draw_proposal(start, fit, count // 2, domain, rng))
        return cube

    def log_density(self, walkers: Walkers) -> Floats:
        logs = np.empty(len(walkers.cube))
        for half, fit in zip(HALVES, self.fits, strict=True):
            cube, log_start = walkers.cube[half], walkers.log_start[half]
            logs[half] = log_proposal(fit, cube, log_start, self.kernel.domain)
        return logs


def walk(
    proposal: CrossedFits,
    walkers: Walkers,
    origin: Floats,
    correlation: float,
    rng: np.random.Generator,
) -> Walk:
    """Move the walkers in place, until no score has this `correlation` with its `origin`."""
    kernel = proposal.kernel
    count, width = walkers.drawn.shape
    periodic = kernel.domain.periodic
    first, scores = _standard(origin), _standard(watched(walkers, periodic))
    # For jumps and for draws: their number, and the squared distance that they moved each score.
    steps, distances = np.zeros(2), np.zeros((2, scores.shape[1]))
    memory = np.mean(first * scores, axis=0)
    gains: list[Floats] = []
    calls = not_a_number = 0
    while steps.sum() < (MOST_STEPS if memory.max() > correlation else FEWEST_STEPS):
        speeds = (distances[:, memory.argmax()] + 1e-9) / (steps + 1e-9)
        is_drawn = int(np.argmin(steps / np.maximum(speeds / speeds.sum(), LEAST_SHARE)))
        cube = proposal.draw(count, rng) if is_drawn else kernel.jumped(walkers.cube, rng)
        trials = kernel.evaluated(cube, width, rng)
        calls += int(np.sum(trials.log_prior > -np.inf))
        not_a_number += int(np.isnan(trials.values).sum())
        if is_drawn:
            chances = proposal.log_density(trials)
            kernel.accept(walkers, trials, proposal.log_density(walkers) - chances, rng)
            gains.append(kernel.log_density(trials) - chances)
        else:
            kernel.accept(walkers, trials, 0.0, rng)
        before, scores = scores, _standard(watched(walkers, periodic))
        steps[is_drawn] += 1
        distances[is_drawn] += np.mean((scores - before) ** 2, axis=0)
        memory = np.mean(first * scores, axis=0)
    last = kernel.log_density(walkers) - proposal.log_density(walkers)
    is_mixed = bool(memory.max() <= correlation)
    has_drifted = _has_drifted(origin, watched(walkers, periodic))
    return Walk(calls, not_a_number, is_mixed, has_drifted, np.concatenate(gains), last)


def move_copies(kernel: Kernel, samples: Walkers, rng: np.random.Generator) -> tuple[Walkers, int]:
    """The samples with those moved that repeat another, and the calls that it took."""
    is_stuck = np.ones(len(samples.cube), dtype=bool)
    is_stuck[np.unique(samples.cube, axis=0, return_index=True)[1]] = False
    calls = 0
    for step in range(PARTING_STEPS):
        if not len(rows := np.flatnonzero(is_stuck)):
            break
        moving = samples.taken(rows)
        cube = kernel.nudged(moving.cube, SHORTENING**step, rng)
        trials = kernel.evaluated(cube, moving.drawn.shape[1], rng)
        calls += int(np.sum(trials.log_prior > -math.inf))
        is_stuck[rows] &= ~kernel.accept(moving, trials, 0.0, rng)
        for own, new in zip(samples, moving, strict=True):
            own[rows] = new
    return samples.taken(~is_stuck), calls
