"""The weighted points of one level, round by round, and the evidence that they give.

A level is entered with a proposal, its `start`, that was fitted to the level before. Its points are
weighted for the density

    start ** (1 - beta) * (prior * likelihood) ** beta

and beta rises from 0 to 1 as fast as the weights allow. If the level before was a good one, that
takes a single step. If the start is the prior, it is ordinary tempering.

The start also divides the cube among the peaks that are known. Each peak is fitted by itself, and
keeps a share of every proposal, so that a narrow one cannot die out for want of draws.

Each point is weighted with all the rounds' proposals in view (Cornuet et al. 2012,
arXiv:0907.1254), which wastes no call. If round r drew n_r points from q_r, each has the weight

    (density / q_r) * s_r / sum_k(n_k s_k)

That is unbiased for any functions s that were not fitted to the point itself. With s = q it would
take weight from the sparse parts of the posterior, since a fit is too high at its own points. So
the points are dealt at random into two halves, and each round also has a fit to each half. With c_r
the fit to the half that a point is not in, and c the mean of those over all the draws,

    s_r = c_r / (c_r + c / 2)

A round that has a hole at the point then counts for little there. The others count about alike,
since the differences between their fits are mostly noise.

Walkers find only what lies near their start. So a tempered run lets the start fade by a low beta,
where the posterior is broad, and goes on from there by ordinary tempering.

Where fitted proposals fail, a round resamples the points and moves them instead. Its walkers are
draws from the tempered density itself, and so that is taken for its proposal.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from .._support.types import Booleans, Floats, Integers, Stored
from .proposal import Proposal, read_proposal
from .protocol import Domain, Examples, Particles
from .weights import HEAVIEST_TAIL, HOPELESS, Estimate, Tail, effective_size, pareto_tail, truncated

#: The share of each later round's draws that still comes from the level's start.
START_SHARE = 0.12
#: A round counts half as much as it might where its fit is this share of the rounds' mean.
SATURATION = 0.5
#: A level hands on its points weighted for each of these betas.
HANDED_BETAS = (1.0, 0.3, 0.06)
#: A peak's evidence is known, and the peak is settled, once it has this many effective points.
SETTLED = 15.0
#: A huge weight may stand for a mode. The next round's draws about it show that to one half of the
#: points, and the round after that to the other. If it is still huge, it stands only for itself.
UNSMOOTHED_ROUNDS = 2
#: The remaining evidence is that about this many points, which have the highest likelihoods.
BEST_POINTS = 40
#: The highest is taken to rise again as it has in so many rounds. If those found none higher, this
#: share of it is ruled out.
RISING_ROUNDS = 3
SEARCHED_SHARE = 0.8

#: No point may give more than this share of the evidence.
LARGEST_SHARE = 0.04
#: The error in ln Z from ridges so thin that a run meets none of them, as seen between seeds.
UNSEEN = 0.04


@dataclass(frozen=True)
class Round:
    """The draws from one proposal that were allowed and evaluated.

    fits: for each half of the points, the fit that stands for the proposal in their weights, but
        for the start's share. There are none if the proposal is the start alone.
    size: how many were drawn. is_production: whether tuning had found the posterior by then.
    halves: (points,), 0 or 1 at random.
    peaks: (points,), the peak that each belongs to, by the start's `nearest_peaks`.
    log_prior, log_start, log_proposal: (points,), densities in the cube.
    log_fits: (points, rounds), the `log_fits_at` them of each of the level's rounds.
    log_share: ln of the factor that takes each point's density over its proposal's to its weight.
    log_passed: ln of the chance that the emulator gave each of being evaluated.
    features, values, drawn: the level's answers.
    error: that of the evidence, if the points are walkers, whose equal weights cannot show it.
    """

    fits: list[Proposal]
    size: int
    is_production: bool
    cube: Floats
    halves: Integers
    peaks: Integers
    log_prior: Floats
    log_start: Floats
    log_proposal: Floats
    log_fits: Floats
    log_share: Floats
    log_passed: Floats
    features: Floats
    values: Floats
    drawn: Floats
    error: float = 0.0

    @property
    def log_weights(self) -> Floats:
        """ln of the weights by its own proposal alone.

        They add up to an estimate of the evidence.
        """
        chances = self.log_proposal + self.log_passed + math.log(self.size)
        return self.values + self.log_prior - chances

    @property
    def evidence(self) -> Estimate:
        """ln Z from this round alone, and its error."""
        variance = max(1 / max(effective_size(self.log_weights), 1.0) - 1 / self.size, 0)
        return float(logsumexp(self.log_weights)), math.sqrt(variance + self.error**2)

    def log_gains(self, beta: float) -> Floats:
        """ln of the weights for that beta by its own proposal, but for the likelihood's factor."""
        return beta * self.log_prior + (1 - beta) * self.log_start - self.log_proposal

    def log_fits_at(self, other: "Round", domain: Domain) -> Floats:
        """ln of the density at each of another round's points of the fit for that point's half."""
        logs = other.log_start.copy()
        for half, fit in enumerate(self.fits):
            own = other.halves == half
            logs[own] = log_proposal(fit, other.cube[own], other.log_start[own], domain)
        return logs

    def taken(self, rows: Booleans) -> Self:
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        parts: Stored = {name: each[rows] for name, each in arrays.items()}
        return replace(self, **parts)


def log_shares(log_fits: Floats, sizes: Integers) -> Floats:
    """(points, rounds): ln of s_r / sum_k(n_k s_k), from `Round.log_fits` and the rounds' sizes."""
    relative = log_fits - log_fits.max(axis=1, keepdims=True)
    fits = np.exp(relative)
    floored = fits + SATURATION * np.average(fits, axis=1, weights=sizes, keepdims=True)
    return relative - np.log(floored * (fits / floored @ sizes)[:, np.newaxis])


def log_tempered(
    beta: float, fade: float, log_start: Floats, log_prior: Floats, values: Floats
) -> Floats:
    """ln of the unnormalized density at this beta, for points with these ln L."""
    share = min(beta / fade, 1.0)
    return (1 - share) * log_start + share * log_prior + beta * values


def draw_proposal(
    start: Proposal, fit: Proposal | None, size: int, domain: Domain, rng: np.random.Generator
) -> Floats:
    """Draw so many points from a round's proposal."""
    fitted = 0 if fit is None else rng.binomial(size, 1 - START_SHARE)
    cube = start.draw(size - fitted, domain, rng)
    return np.r_[fit.draw(fitted, domain, rng), cube] if fit else cube


def log_proposal(fit: Proposal | None, cube: Floats, log_start: Floats, domain: Domain) -> Floats:
    """The density of a round's proposal."""
    if fit is None:
        return log_start
    own = math.log1p(-START_SHARE) + fit.log_density(cube, domain)
    return np.logaddexp(own, math.log(START_SHARE) + log_start)


@dataclass(frozen=True)
class Population:
    """All of one level's rounds.

    betas: the beta for which each round's proposal was fitted.
    earlier: the examples of the levels before. calls: those of the level so far.
    fade: the beta by which the start has faded from the density.
    not_a_number: how many of those gave NaN. is_moved: whether the points are walkers.
    origin: the walkers' scores when they last mixed or were resampled, until they mix again.
    is_burnt_in: whether they have once mixed at the posterior.
    """

    start: Proposal
    rounds: list[Round] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)
    earlier: Examples | None = None
    calls: int = 0
    not_a_number: int = 0
    fade: float = 1.0
    is_moved: bool = False
    origin: Floats | None = None
    is_burnt_in: bool = False

    @property
    def is_tuned(self) -> bool:
        """Whether any round came after the posterior had been found."""
        return any(each.is_production for each in self.rounds)

    def joined(self, name: str) -> Floats:
        """A field of all the rounds."""
        return np.concatenate([getattr(each, name) for each in self.rounds])

    def log_weights(self, beta: float = 1.0) -> Floats:
        """ln of each point's weight for the density at this beta."""
        if not self.rounds:
            return np.zeros(0)
        start, prior, values = map(self.joined, ("log_start", "log_prior", "values"))
        logs = log_tempered(beta, self.fade, start, prior, values)
        logs -= self.joined("log_proposal") + self.joined("log_passed")
        logs += self.joined("log_share")
        return np.where(values > HOPELESS, logs, -np.inf)

    def _points_before(self, latest: int) -> int:
        """The number of points in all but so many of the latest rounds."""
        return sum(len(each.cube) for each in self.rounds[:-latest])

    def with_latest(self, limited: Floats) -> Floats:
        """Take ln weights whose largest were limited, and undo that for the latest rounds."""
        earlier = self._points_before(UNSMOOTHED_ROUNDS)
        return np.r_[limited[:earlier], self.log_weights()[earlier:]]

    @cached_property
    def tail(self) -> Tail:
        """The Pareto fit to the weights for the level's own posterior."""
        return pareto_tail(self.log_weights())

    @cached_property
    def _smoothed(self) -> Floats:
        return self.with_latest(self.tail.log_weights)

    @property
    def effective(self) -> float:
        """The effective number of points of the level's own posterior."""
        return effective_size(self._smoothed)

    def by_peak(self) -> dict[int, Booleans]:
        """The points of each peak. One that has no point with a likelihood is left out."""
        if not self.rounds:
            return {}
        peaks = self.joined("peaks")
        found = np.unique(peaks[self.joined("values") > HOPELESS])
        return {peak: peaks == peak for peak in found.tolist()}

    def settling(self) -> dict[int, float]:
        """For each peak, its effective points as a share of those that settle it."""
        logs = self._smoothed
        return {peak: effective_size(logs[own]) / SETTLED for peak, own in self.by_peak().items()}

    @property
    def least_settled(self) -> float:
        """The least `settling`. Walkers leave a peak that has no weight, so theirs are settled."""
        return math.inf if self.is_moved else min(self.settling().values(), default=0.0)

    @property
    def remaining_evidence(self) -> float:
        """The share of the evidence that a narrow peak among the best points could still add.

        As in nested sampling, it is their prior volume times the highest likelihood, but at most 1.
        Walkers are not drawn towards the best points, so they have no such test.
        """
        if self.is_moved:
            return 0.0
        values = self.joined("values")
        best = np.argsort(-values)[:BEST_POINTS]
        log_volume = logsumexp(self._smoothed[best] - values[best]) - logsumexp(self._smoothed)
        earlier = values[: self._points_before(RISING_ROUNDS)]
        rise = values.max() - earlier.max(initial=values.min())
        log_factor = rise + math.log1p(-SEARCHED_SHARE * math.exp(-rise))
        return math.exp(min(log_volume + values.max() + log_factor, 0.0))

    def particle_sets(self) -> list[Particles]:
        """The points for the next level: as the posterior, and warm in case that lacks a mode."""
        cube = self.joined("cube")
        return [
            Particles(cube[own], self.log_weights(beta)[own], peak)
            for beta in HANDED_BETAS
            for peak, own in self.by_peak().items()
        ]

    def examples(self, beta: float = 1.0) -> Examples:
        """The level's own points as examples, with ln L times beta."""
        values = self.joined("values")
        typical = softmax(self.log_weights(beta)) @ values
        return Examples(self.joined("features"), beta * (values - typical))

    def handed_on(self) -> Examples | None:
        """The examples for the next level's emulator: the earlier ones, and any of this level."""
        own = self.examples() if self.rounds[0].features.size else None
        if not (own and self.earlier):
            return own or self.earlier
        return Examples(*map(np.concatenate, zip(self.earlier, own, strict=True)))

    def log_evidence(self, beta: float) -> float:
        """ln of the integral of the density at this beta, from the weights as they stand."""
        return float(logsumexp(self.log_weights(beta)))

    def with_round(self, new: Round, domain: Domain) -> "Population":
        """Add a round, and share out the weight again among all the rounds."""
        tables = [np.c_[old.log_fits, new.log_fits_at(old, domain)] for old in self.rounds]
        rounds = [*self.rounds, new]
        tables.append(np.column_stack([each.log_fits_at(new, domain) for each in rounds]))
        sizes = np.array([each.size for each in rounds])
        rounds = [
            replace(each, log_fits=table, log_share=log_shares(table, sizes)[:, index].copy())
            for index, (each, table) in enumerate(zip(rounds, tables, strict=True))
        ]
        return replace(self, rounds=rounds, calls=self.calls + len(new.cube))

    def with_walkers(self, new: Round, keep: bool) -> "Population":
        """Walkers take the place of all earlier points. With `keep`, those of production stay."""
        kept = [each for each in self.rounds if each.is_production and self.is_moved and keep]
        mixed = [each for each in (*kept, new) if each.is_production]
        if not mixed:
            return replace(self, rounds=[new], is_moved=True)
        scale = logsumexp([math.log(each.size) - each.evidence[0] for each in mixed])
        rounds = [
            replace(each, log_share=each.log_proposal - each.values - each.log_prior - scale)
            for each in mixed
        ]
        # Walkers that have not mixed again have no weight. The next round goes on from them.
        unmixed = [] if new.is_production else [replace(new, log_share=np.full(new.size, -np.inf))]
        return replace(self, rounds=rounds + unmixed)


def _read_round(stored: Stored) -> Round:
    parts: Stored = {"fits": list(map(read_proposal, stored["fits"]))}
    return Round(**stored | parts)


def read_population(stored: Stored) -> Population:
    """Make a population again from what `State.as_stored` made of one."""
    parts: Stored = {
        "start": read_proposal(stored["start"]),
        "rounds": list(map(_read_round, stored["rounds"])),
        "earlier": stored["earlier"] and Examples(*stored["earlier"]),
    }
    return Population(**stored | parts)


class Evidence(NamedTuple):
    """ln Z and its error, and the effective share of the points behind it."""

    value: float
    error: float
    efficiency: float


def evidence(population: Population) -> Evidence:
    """The level's evidence.

    One point in a hole of a proposal can outweigh all the others, and only a run many times as long
    would dilute it. So the largest weights are smoothed and cut down.
    """
    rounds = [each for each in population.rounds if np.isfinite(each.log_share).any()]
    tail = population.tail
    kept = truncated(tail.log_weights, LARGEST_SHARE)
    effective = max(effective_size(kept), 1.0)
    variance = max(1 / effective - 1 / sum(each.size for each in rounds), 0)
    if tail.shape > HEAVIEST_TAIL:
        variance *= 2
    variance += sum(each.error**2 for each in rounds) / len(rounds) ** 2
    error = math.sqrt(variance + UNSEEN**2)
    return Evidence(float(logsumexp(kept)), error, effective / len(kept))
