"""The engine, which moves weighted points through a sequence of ever truer likelihoods.

Set-up's search and the sampler both use it. `enter` begins a level from the points of the one
before, and each `advance` adds a round of draws from a fitted proposal. Where those fail, each
`move` is a round of sequential Monte Carlo: it resamples the points, and moves them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from bilby.core.utils import logger
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from .._support.types import Floats, Integers
from .emulator import Emulator, fit_emulator
from .moves import HALVES, PRECISION, CrossedFits, Kernel, Walkers, walk, watched
from .population import UNSEEN, Population, Round, draw_proposal, log_proposal
from .proposal import CLIMBING_FITS, FITS, Proposal, fit_particles, fit_stacked
from .protocol import Domain, Examples, Level, Particles
from .weights import HOPELESS, bridge, effective_size, highest_beta, resample, usable

#: A level's first draws are screened for this low beta, since the levels before may lack a mode.
FIRST_BETA = 0.2
#: Each later beta is the highest at which the points so far have this effective number.
TEMPERING_EFFECTIVE = 130
#: Beta rises by at most this factor in a round, which gives a narrow mode time to show.
FASTEST_RISE = 3.0
#: For the same reason a fit's small components get more than their weight, which is raised to
#: these powers while tuning and afterwards.
TUNING_EVENNESS = 0.4
PRODUCTION_EVENNESS = 0.85
#: A peak's share of a proposal goes as its weight to this power. With few points of its own, a weak
#: peak would be fitted to their noise, and its weight would come out low.
PEAK_EVENNESS = 0.4
#: The peaks that are not yet settled have this share besides.
UNSETTLED_SHARE = 0.5
#: A peak with fewer points than this keeps the fit that it started with.
FEWEST_FITTED = 12
#: Effective points asked of each estimate of ln L, while a level that leads to another is found.
ROUGH_PRECISION = 7.0
#: The share of the prior in a level's start.
PRIOR_SHARE = 0.1
#: A draw's chance of being evaluated goes as its emulated weight, but is never below this share of
#: the mean chance. That bounds the harm that the emulator can do.
LEAST_CHANCE = 0.33
#: The mean chance is this, divided by the cube root of the level's cost. It is at least the second
#: number, since a likely draw that the emulator underrates gets a weight in inverse proportion.
CHANCE = 0.3
LEAST_RATE = 0.1
#: A level is emulated if a call costs at least this many times as much as a draw's features.
WORTH_EMULATING = 2.3
#: The emulator's steps of training are this many, times the root of what its examples cost.
TRAINING = 2.2
#: A run gives up after this many rounds in which no point had a likelihood.
EMPTY_ROUNDS = 100
#: Each rise in beta leaves this share of the walkers effective.
SURVIVAL = 0.5
#: Walkers move until they have this correlation with their starts: while tuning, and afterwards.
TUNING_CORRELATION = 0.7
PRODUCTION_CORRELATION = 0.2
#: They are still spreading if the evidence rises by this many errors from one round to the next.
RISE = 2.5


def enter(
    domain: Domain,
    particle_sets: Sequence[Particles],
    rng: np.random.Generator,
    examples: Examples | None = None,
    lead: float = 1.0,
) -> Population:
    """A level that starts from the prior and from each set of particles.

    The first set's peak has half of the sets' share, if there are others. Within each peak, the
    first set of particles counts `lead` times.
    """
    fits = [fit_particles(particles, domain, TUNING_EVENNESS, rng) for particles in particle_sets]
    peaks = np.array([particles.peak for particles in particle_sets], dtype=int)
    shares = np.ones(len(fits))
    others = len(set(peaks)) - 1
    for peak, first in zip(*np.unique(peaks, return_index=True), strict=True):
        shares[first] = lead
        shares[peaks == peak] /= shares[peaks == peak].sum() * (others if first else 1)
    shares *= (1 - PRIOR_SHARE) / max(shares.sum(), 1)
    return Population(Proposal(fits, np.r_[shares, 1 - shares.sum()], peaks), earlier=examples)


def _next_beta(population: Population) -> float:
    if not population.effective:
        return FIRST_BETA
    last = max(population.betas)
    if last == 1:
        return 1.0
    wanted = min(TEMPERING_EFFECTIVE, effective_size(population.log_weights(0.0)) / 2)
    return min(highest_beta(population.log_weights, 0.0, wanted), FASTEST_RISE * last or 1.0)


def _log_chances(log_weights: Floats, rate: float) -> Floats:
    """ln of the chances of being evaluated, for draws with these emulated weights.

    Their mean is `rate`.
    """
    logs = np.nan_to_num(log_weights - np.nanmax(log_weights), nan=0.0).clip(-1e3)

    def chances(shift: float) -> Floats:
        return np.clip(logs + shift, math.log(LEAST_CHANCE * rate), 0.0)

    return chances(brentq(lambda shift: np.exp(chances(shift)).mean() - rate, -50, 1e3, xtol=0.01))


def _draw(
    population: Population,
    fit: Proposal | None,
    size: int,
    domain: Domain,
    rng: np.random.Generator,
) -> Round:
    """A round of the draws that the priors allow, not yet evaluated."""
    cube = draw_proposal(population.start, fit, size, domain, rng)
    log_prior = domain.log_prior(cube)
    allowed = log_prior > -np.inf
    cube = cube[allowed]
    terms = population.start.log_terms(cube, domain)
    log_start = np.logaddexp.reduce(terms, axis=1)
    density = log_proposal(fit, cube, log_start, domain)
    return Round(
        fits=[],
        size=size,
        is_production=False,
        cube=cube,
        halves=rng.integers(2, size=len(cube)),
        peaks=population.start.nearest_peaks(terms),
        log_prior=log_prior[allowed],
        log_start=log_start,
        log_proposal=density,
        log_fits=cube[:, :0],
        log_share=np.full(len(cube), -math.log(size)),
        log_passed=np.zeros(len(cube)),
        features=cube[:, :0],
        values=np.zeros(len(cube)),
        drawn=cube[:, :0],
    )


def _emulator(
    population: Population, beta: float, level: Level, rng: np.random.Generator
) -> Emulator | None:
    """Fit an emulator of ln L times beta.

    None if the level is too cheap to need one, or is still being explored.
    Until some level has reached its posterior, an emulator would hide the modes not yet found.
    """
    earlier = population.earlier
    if level.cost < WORTH_EMULATING or (beta < 1 and not earlier):
        return None
    earlier = earlier and earlier._replace(values=beta * earlier.values)
    own = population.examples(beta) if population.effective else None
    count = sum(len(each.values) for each in (earlier, own) if each)
    return fit_emulator(earlier, own, round(TRAINING * math.sqrt(level.cost * count)), rng)


def _fit(
    population: Population,
    beta: float,
    domain: Domain,
    evenness: float,
    rng: np.random.Generator,
    halves: Sequence[int],
) -> Proposal:
    """A fit to each peak's own points in these halves, with no share for the prior."""
    cube = population.joined("cube")
    logs = population.log_weights(beta)
    values = beta * population.joined("values")
    # Climbing would hurry the tempering, in which other modes have yet to be found.
    mixtures = CLIMBING_FITS if beta == 1 else FITS
    start = population.start
    members = population.by_peak()
    is_used = np.isin(population.joined("halves"), halves) & np.isfinite(logs)
    fits = []
    for peak, own in members.items():
        is_few = np.sum(own & is_used) < FEWEST_FITTED
        if is_few and start.fits:
            fits.append(start.fits[start.peaks.tolist().index(peak)])
        else:
            rows = own if is_few else own & is_used
            particles = Particles(cube[rows], logs[rows])
            fits.append(fit_particles(particles, domain, evenness, rng, values[rows], mixtures))
    shares = softmax([PEAK_EVENNESS * logsumexp(logs[own]) for own in members.values()])
    unsettled = np.array(list(population.settling().values())) < 1
    shares += UNSETTLED_SHARE * unsettled / max(unsettled.sum(), 1)
    return Proposal(fits, np.r_[shares / shares.sum(), 0.0], np.array(list(members)))


def advance(
    population: Population,
    domain: Domain,
    level: Level,
    rng: np.random.Generator,
    calls: int,
    is_production: bool = False,
    is_last: bool = False,
) -> Population:
    """The population with one more round, of about so many calls of the level.

    If the level `is_last`, any of its points may become a sample. Each half of them is then
    weighted by a fit to the other half, and no estimate is rough. A level that only leads to the
    next can do without both, since a small bias or a stray weight does it no harm.
    """
    begun = population.effective > 0
    if not begun and len(population.betas) >= EMPTY_ROUNDS:
        raise ValueError("No draw from the priors meets their constraints and has a finite ln L")
    beta = 1.0 if is_production else _next_beta(population)
    emulator = _emulator(population, beta, level, rng)
    evenness = PRODUCTION_EVENNESS if is_production else TUNING_EVENNESS
    fit, fits = None, []
    if begun:
        fitted = partial(_fit, population, beta, domain, evenness, rng)
        fit = fitted((0, 1))
        fits = [fitted((1,)), fitted((0,))] if is_last else [fit, fit]
    population = replace(population, betas=[*population.betas, beta if begun else 0.0])

    # The costlier the level, the more draws each of its calls is worth.
    rate = max(CHANCE / math.cbrt(level.cost), LEAST_RATE) if emulator else 1.0
    new = replace(_draw(population, fit, round(calls / rate), domain, rng), fits=fits)
    if not len(new.cube):
        return population
    if level.cost >= WORTH_EMULATING:
        new = replace(new, features=level.features(new.cube))
    if emulator:
        chances = _log_chances(emulator(new.features) + new.log_gains(beta), rate)
        new = replace(new, log_passed=chances).taken(chances > -rng.exponential(size=len(chances)))

    # The ln L at which each point would have an average weight.
    typical = np.full(len(new.cube), -np.inf)
    if begun:
        log_gains = new.log_gains(beta) + math.log(rate) - new.log_passed
        typical = (population.log_evidence(beta) - log_gains) / beta
    is_precise = is_last or population.effective >= TEMPERING_EFFECTIVE
    precision = PRECISION if is_precise else ROUGH_PRECISION
    values, drawn = level.estimate(new.cube, typical, precision, rng)
    usable_values = np.maximum(usable(values), HOPELESS)
    new = replace(new, is_production=is_production, values=usable_values, drawn=drawn)
    not_a_number = population.not_a_number + int(np.isnan(values).sum())
    population = replace(population.with_round(new, domain), not_a_number=not_a_number)
    logger.debug(
        f"{level.name}: beta {beta:.3g}, {effective_size(new.log_weights):.0f} effective of "
        f"{len(values)} calls, {population.effective:.0f} in all, best {values.max():.1f}"
    )
    return population


def walkers_at(population: Population, rows: Integers, domain: Domain) -> Walkers:
    """Copies of these points of the population."""
    cube, *others = (
        population.joined(name)[rows] for name in ("cube", "log_start", "values", "drawn")
    )
    return Walkers(cube, domain.log_prior(cube), *others)


def make_kernel(
    population: Population, walkers: Walkers, domain: Domain, level: Level, beta: float
) -> Kernel:
    """The moves for these walkers, which are spread as the level is at this beta."""
    typical = float(np.quantile(walkers.values, 0.1))
    return Kernel(
        domain, level, population.start, beta, population.fade, walkers.cube.copy(), typical
    )


def _walkers_beta(population: Population, count: int) -> float:
    last = population.betas[-1] if population.is_moved else 0.0
    wanted = SURVIVAL * min(effective_size(population.log_weights(last)), count)
    beta = highest_beta(population.log_weights, last, wanted)
    # The walkers must stop where the density is broadest.
    return min(beta, population.fade) if last < population.fade else beta


def _resampled(logs: Floats, count: int, rng: np.random.Generator) -> Integers:
    """The rows of so many walkers, each from the points of its own half."""
    rows = np.empty(count, dtype=int)
    for half in HALVES:
        rows[half] = np.arange(len(logs))[half][resample(softmax(logs[half]) * count / 2, rng)]
    return rows


def move(
    population: Population,
    domain: Domain,
    level: Level,
    rng: np.random.Generator,
    count: int,
    highest: float,
) -> Population:
    """The population after one round of so many walkers, at a beta no more than `highest`.

    Beta rises only once the walkers have mixed. Each time that they mix again at the posterior is a
    round of production.
    """
    origin = population.origin
    beta = population.betas[-1] if population.is_moved else 0.0
    rows = np.arange(-count, 0)
    if origin is None and beta < 1:
        beta = min(_walkers_beta(population, count), highest)
        rows = _resampled(population.log_weights(beta), count, rng)
    walkers = walkers_at(population, rows, domain)
    origin = watched(walkers, domain.periodic) if origin is None else origin

    is_ready = population.is_burnt_in
    cube, logs = population.joined("cube"), population.log_weights(beta)
    even, odd = (Particles(cube[half], logs[half]) for half in HALVES)
    fits = [fit_stacked(*pair, domain, TUNING_EVENNESS, rng) for pair in ((odd, even), (even, odd))]
    kernel = make_kernel(population, walkers, domain, level, beta)
    correlation = PRODUCTION_CORRELATION if is_ready else TUNING_CORRELATION
    done = walk(CrossedFits(kernel, fits), walkers, origin, correlation, rng)

    earlier = population.log_evidence(beta)
    is_measured = beta == 1 and done.is_mixed
    log_evidence, error = earlier, 0.0
    if is_measured:
        # Unlike importance sampling, a bridge allows for the proposal's holes.
        log_evidence, *overlaps = bridge(done.drawn_gains, done.walker_gains)
        error = math.sqrt(sum(x.var() / (len(x) * x.mean() ** 2 + 1e-300) for x in overlaps))
    # Draws shuffle the walkers within what the fit covers. A rising evidence shows that to grow.
    has_drifted = done.has_drifted or log_evidence - earlier > RISE * math.hypot(error, UNSEEN)
    is_production = is_ready and is_measured and not has_drifted
    terms = population.start.log_terms(walkers.cube, domain)
    log_density = kernel.log_density(walkers) - log_evidence
    new = Round(
        fits=[],
        size=len(rows),
        is_production=is_production,
        cube=walkers.cube,
        halves=np.arange(len(rows)) % 2,
        peaks=population.start.nearest_peaks(terms),
        log_prior=walkers.log_prior,
        log_start=np.logaddexp.reduce(terms, axis=1),
        log_proposal=log_density,
        log_fits=walkers.cube[:, :0],
        log_share=np.full(len(rows), -math.log(len(rows))),
        log_passed=np.zeros(len(rows)),
        features=walkers.cube[:, :0],
        values=walkers.values,
        drawn=walkers.drawn,
        error=error,
    )
    logger.debug(f"{level.name}: beta {beta:.3g}, {done.calls} calls, mixed: {done.is_mixed}")
    return replace(
        population.with_walkers(new, keep=not has_drifted),
        betas=[*population.betas, beta],
        origin=None if done.is_mixed else origin,
        is_burnt_in=is_ready or is_measured,
        calls=population.calls + done.calls,
        not_a_number=population.not_a_number + done.not_a_number,
    )
