"""Proposals: Gaussian mixtures in coordinates where the prior is a unit normal.

Several mixtures are fitted from different starts and averaged, which leaves fewer holes than one
large one. Wider copies of them keep the weights bounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from .._support.types import Booleans, Floats, Integers, Stored
from .protocol import Domain, Particles
from .trends import Trends, fit_trends, learn_trends, read_trends
from .weights import inclusion, resample

#: A periodic side is cut at the emptiest of this many places.
SEAMS = 24

#: Rounds of expectation-maximization. More fit the noise, and give no better proposal.
ITERATIONS = 12

#: A component borrows no variance beyond this many times the most that its own points allow.
LEEWAY = 4.0

#: Shares, (components,), means, (components, size), and Cholesky factors of the covariances.
Gaussians: TypeAlias = tuple[Floats, Floats, Floats]

#: Each mixture's share, the factor on its widths, and the power of the likelihood that it is fitted
#: to. All are wider than the points, since too narrow a proposal costs far more than too wide.
#: A low power follows the posterior's ridges beyond the points that have been found on them.
FITS = ((0.45, 1.12, 1.0), (0.33, 1.18, 0.6), (0.22, 1.7, 0.6))
#: A high power climbs narrow peaks, which may have much weight and yet no point of their own.
CLIMBING_FITS = (*FITS, (0.22, 1.2, 4.0))
#: No component is widened beyond this many times the prior's width.
WIDEST = 1.15
#: The components in each. Too few would leave a small mode without one.
FEWEST_COMPONENTS = 6
MOST_COMPONENTS = 12
#: In a fit no point counts for more than this many effective ones.
HEAVIEST = 8.0
#: Nor does it have more than one part in this many of the weight, or it would take over a round.
FEWEST_POINTS = 40
#: A point with more than this share of the weight lies in a hole. It gets a component of its own,
#: with at most the second share, and this many times the width of the one nearest to it.
HOLE = 0.02
HOLE_SHARE = 0.08
HOLE_WIDTH = 0.5
#: A component needs this many effective points for each of its parameters.
POINTS_PER_PARAMETER = 1.5
#: Even with `FEWEST_COMPONENTS` each needs this many, or the fit has holes and loses weight.
FEWEST_OWNED = 30
#: The most points that a fit takes.
MOST_POINTS = 2500
#: The shares of the copies of each stacked mixture, and the factors on their widths.
STACKED_WIDTHS = ((0.75, 1.08), (0.25, 1.6))
#: This much of a stacked fit is divided equally among its mixtures.
EQUAL_SHARE = 0.3


def seam_offsets(cube: Floats, periodic: Booleans, weights: Floats | None = None) -> Floats:
    """(size,): where to cut each periodic side, so that the cut falls where few points are."""
    offset = np.zeros(len(periodic))
    for index in np.flatnonzero(periodic):
        counts = np.histogram(cube[:, index], SEAMS, (0, 1), weights=weights)[0]
        offset[index] = (np.argmin(counts + np.roll(counts, 1) + np.roll(counts, -1)) + 0.5) / SEAMS
    return offset


def to_normal(cube: Floats, offset: Floats | float) -> Floats:
    return ndtri(((cube - offset) % 1).clip(1e-15, 1 - 1e-15))


def component_logs(x: Floats, gaussians: Gaussians) -> Floats:
    """(points, components): ln of each share times its density, less (size / 2) ln 2 pi."""
    shares, means, factors = gaussians
    inverses = np.linalg.inv(factors)
    white = (x @ inverses.reshape(-1, x.shape[1]).T).reshape(len(x), *means.shape)
    white -= np.einsum("cij,cj->ci", inverses, means)
    heights = np.log(shares) + np.log(np.einsum("cii->ci", inverses)).sum(axis=1)
    return heights - np.einsum("pci,pci->pc", white, white) / 2


def _smoothed(scatter: Floats, owned: Floats, typical: Floats) -> Floats:
    """(components, size, size) covariances, from their scatter and their points' weights.

    A component of few points would be too thin, so each borrows the typical shape. But a narrow
    mode beside a wide one must stay narrow, in any direction in which its points show that it is.
    """
    size = len(typical)
    masses = owned.sum(axis=0)[:, np.newaxis]
    effective = masses**2 / np.sum(owned**2, axis=0)[:, np.newaxis]
    factor = np.linalg.cholesky(typical)
    inverse = np.linalg.inv(factor)
    variances, axes = np.linalg.eigh(inverse @ scatter @ inverse.T / masses[..., np.newaxis])
    variances = np.maximum(variances, 1e-10)
    # By the Marchenko-Pastur law, a sample's least variance is this share of the true one.
    least = np.maximum(1 - np.sqrt((size + 2) / effective), 1e-6) ** 2
    borrowed = np.minimum(LEEWAY * variances / least, 1.0)
    variances = (masses * variances + size * borrowed) / (masses + size)
    axes = factor @ axes
    return axes * variances[:, np.newaxis] @ axes.swapaxes(1, 2)


def fit_gaussians(x: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Gaussians:
    """Fit a mixture of Gaussians to weighted points, which scikit-learn's cannot take.

    `weights` add up to the points' effective number, by which the covariances are smoothed.
    """
    size = x.shape[1]
    chances = weights / weights.sum()
    centre = chances @ x
    spread = (x - centre).T @ ((x - centre) * chances[:, np.newaxis]) + 1e-14 * np.eye(size)
    # Start from the nearest of some random points, in units of each column's own spread.
    scaled = (x - centre) / np.sqrt(np.diag(spread))
    seeds = np.empty((count, size))
    gaps = np.ones(len(x))
    for index in range(count):  # Each is likely to be far from the others, as in k-means++.
        seeds[index] = scaled[rng.choice(len(x), p=chances * gaps / (chances @ gaps))]
        own = np.sum((scaled - seeds[index]) ** 2, axis=1) + 1e-12
        gaps = np.minimum(gaps, own) if index else own
    owners = np.eye(count)[np.argmax(scaled @ seeds.T - np.sum(seeds**2, axis=1) / 2, axis=1)]
    x = x - centre
    squares = (x[:, :, np.newaxis] * x[:, np.newaxis]).reshape(len(x), -1)
    for iteration in range(ITERATIONS if count > 1 else 1):
        owned = owners * weights[:, np.newaxis]
        owned = owned[:, owned.sum(axis=0) > min(2.0, weights.sum() / count / 2)]
        masses = owned.sum(axis=0)
        means = owned.T @ x / masses[:, np.newaxis]
        scatter = (owned.T @ squares).reshape(-1, size, size)
        scatter -= np.einsum("c,ci,cj->cij", masses, means, means)
        typical = scatter.sum(axis=0) / masses.sum() + 1e-6 * np.diag(np.diag(spread))
        covariances = _smoothed(scatter, owned, typical)
        gaussians = masses / masses.sum(), means, np.linalg.cholesky(covariances).astype(float)
        if iteration < ITERATIONS - 1:
            owners = softmax(component_logs(x, gaussians), axis=1)
    return gaussians[0], gaussians[1] + centre, gaussians[2]


@dataclass(frozen=True)
class Fit:
    """A density in the cube that was fitted to weighted points.

    offset: (size,), turns each periodic side so that its seam lies where few points do.
    gaussians: fitted to the points once the `trends` are removed.
    """

    offset: Floats
    trends: Trends
    gaussians: Gaussians

    def draw(self, count: int, domain: Domain, rng: np.random.Generator) -> Floats:
        shares, means, factors = self.gaussians
        chosen = rng.choice(len(shares), count, p=shares)
        normal = rng.standard_normal((count, len(self.offset)))
        x = means[chosen] + np.einsum("pij,pj->pi", factors[chosen], normal)
        x = self.trends.restored(x, (ndtr(x) + self.offset) % 1, domain)
        return (ndtr(x) + self.offset) % 1

    def log_density(self, cube: Floats, domain: Domain) -> Floats:
        x = to_normal(cube, self.offset)
        jacobian = np.sum(x * x, axis=1) / 2
        x = self.trends.removed(x, cube, domain)
        parts = np.array_split(x, len(x) // 512 + 1)  # They stay in the cache.
        sums = [_log_sum(component_logs(part, self.gaussians)) for part in parts]
        return jacobian + np.concatenate(sums)


def _read_fit(stored: Stored) -> Fit:
    """Make a fit again from what `asdict` made of one."""
    return Fit(stored["offset"], read_trends(stored["trends"]), stored["gaussians"])


@dataclass(frozen=True)
class Proposal:
    """A mixture of fits and the prior. The last of the `shares` is the prior's.

    peaks: (fits,), the number of the peak that each was fitted to.
    """

    fits: list[Fit]
    shares: Floats
    peaks: Integers

    def draw(self, count: int, domain: Domain, rng: np.random.Generator) -> Floats:
        """(count, size) points."""
        *counts, rest = rng.multinomial(count, self.shares)
        parts = [fit.draw(own, domain, rng) for fit, own in zip(self.fits, counts, strict=True)]
        return np.concatenate([*parts, rng.random((rest, len(domain.periodic)))])

    def log_terms(self, cube: Floats, domain: Domain) -> Floats:
        """(points, fits + 1), ln of each share times its density."""
        logs = [*(fit.log_density(cube, domain) for fit in self.fits), np.zeros(len(cube))]
        with np.errstate(divide="ignore"):
            return np.column_stack(logs) + np.log(self.shares)

    def log_density(self, cube: Floats, domain: Domain) -> Floats:
        return _log_sum(self.log_terms(cube, domain))

    def nearest_peaks(self, log_terms: Floats) -> Integers:
        """(points,), the peak whose fits give each the highest density, whatever their share."""
        peaks = np.unique(self.peaks)
        if not len(peaks):
            return np.zeros(len(log_terms), dtype=int)
        members = (np.flatnonzero(self.peaks == peak) for peak in peaks)
        logs = [_log_sum(log_terms[:, own]) - np.log(self.shares[own].sum()) for own in members]
        return peaks[np.argmax(logs, axis=0)]


def read_proposal(stored: Stored) -> Proposal:
    """Make a proposal again from what `asdict` made of one."""
    return Proposal(list(map(_read_fit, stored["fits"])), stored["shares"], stored["peaks"])


def _log_sum(logs: Floats) -> Floats:
    top = logs.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=1))


def _thinned(log_weights: Floats, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """Rows that stand for the points, with weights that add up to their effective number."""
    weights = inclusion(log_weights, FEWEST_POINTS)
    weights /= weights.sum()
    # A few huge weights would each get a component as thin as a needle.
    weights = np.minimum(weights, HEAVIEST * np.sum(weights**2))
    effective = weights.sum() ** 2 / np.sum(weights**2)
    chances = inclusion(np.log(weights + 1e-300), min(MOST_POINTS, int(4 * effective)))
    rows = resample(chances, rng)
    weights = weights[rows] / chances[rows]
    return rows, weights * weights.sum() / np.sum(weights**2)


def _components(weights: Floats, size: int) -> int:
    count = weights.sum() / (POINTS_PER_PARAMETER * (size * (size + 3) / 2 + 10))
    return int(
        np.clip(count, min(FEWEST_COMPONENTS, weights.sum() // FEWEST_OWNED + 1), MOST_COMPONENTS)
    )


def fit_particles(
    particles: Particles,
    domain: Domain,
    evenness: float,
    rng: np.random.Generator,
    values: Floats | float = 0.0,
    mixtures: Sequence[tuple[float, float, float]] = FITS,
) -> Fit:
    """Fit a density to weighted points.

    Each component's share is its weight to the power `evenness`.
    `values` are ln of the likelihood's factor in each weight, if that is known.
    """
    logs = {power: particles.log_weights + (power - 1) * values for *_, power in mixtures}
    broadest = inclusion(logs[min(logs)], FEWEST_POINTS)
    offset = seam_offsets(particles.cube, domain.periodic, broadest)
    x = to_normal(particles.cube, offset)
    rows, weights = _thinned(particles.log_weights, rng)
    trends = fit_trends(x[rows], particles.cube[rows], weights, domain)
    x = trends.removed(x, particles.cube, domain)
    parts = []
    for share, widening, power in mixtures:
        rows, weights = _thinned(logs[power], rng)
        count = _components(weights, x.shape[1])
        shares, means, factors = fit_gaussians(x[rows], weights, count, rng)
        shares = share * softmax(evenness * np.log(shares))
        parts.append((shares, means, _widened(factors, widening)))
    fitted = _joined(parts)
    shares, means, factors = _joined([fitted, _about_holes(x, particles.log_weights, fitted)])
    return Fit(offset, trends, (shares / shares.sum(), means, factors))


def fit_stacked(
    particles: Particles,
    held_out: Particles,
    domain: Domain,
    evenness: float,
    rng: np.random.Generator,
) -> Proposal:
    """Fit mixtures of several sizes, and give them the shares that suit the `held_out` points.

    Some have learnt trends. Those straighten the main mode, but may bend a small one.
    """
    offset = seam_offsets(
        particles.cube, domain.periodic, inclusion(particles.log_weights, FEWEST_POINTS)
    )
    rows, weights = _thinned(particles.log_weights, rng)
    x = to_normal(particles.cube[rows], offset)
    counts = np.geomspace(1, max(weights.sum() / (x.shape[1] + 2), 1), 4).astype(int)
    fits = []
    for trends, own in (learn_trends(x, weights), counts), (Trends([], np.zeros(0)), counts[2:]):
        straight = trends.removed(x, particles.cube[rows], domain)
        for count in own:
            shares, means, factors = fit_gaussians(straight, weights, count, rng)
            shares = softmax(evenness * np.log(shares))
            parts = [(part * shares, means, _widened(factors, by)) for part, by in STACKED_WIDTHS]
            fits.append(Fit(offset, trends, _joined(parts)))
    rows, weights = _thinned(held_out.log_weights, rng)
    logs = np.column_stack([fit.log_density(held_out.cube[rows], domain) for fit in fits])
    shares = np.ones(len(fits))
    for _ in range(ITERATIONS):
        shares = weights @ softmax(logs + np.log(shares + 1e-300), axis=1)
    # The held-out points of a small mode are too few to win a share for a fit that has it.
    shares = (1 - EQUAL_SHARE) * shares / shares.sum() + EQUAL_SHARE / len(fits)
    return Proposal(fits, np.r_[shares, 0.0], np.zeros(len(fits), dtype=int))


def _joined(parts: list[Gaussians]) -> Gaussians:
    shares, means, factors = map(np.concatenate, zip(*parts, strict=True))
    return shares, means, factors


def _about_holes(x: Floats, log_weights: Floats, fitted: Gaussians) -> Gaussians:
    """Components about the heaviest points.

    Their draws show whether each heavy point stands for a mode, or only for a speck.
    """
    weights = softmax(log_weights)
    rows = np.argsort(-weights)[:3]
    rows = rows[weights[rows] > HOLE]
    nearest = component_logs(x[rows], fitted).argmax(axis=1)
    return np.minimum(weights[rows], HOLE_SHARE), x[rows], HOLE_WIDTH * fitted[2][nearest]


def _widened(factors: Floats, widening: float) -> Floats:
    """Wider by a factor, but little beyond the prior, outside which points would be wasted."""
    axes, widths, _ = np.linalg.svd(factors)
    widths = np.maximum(np.minimum(widening * widths, WIDEST), widths)
    # A Cholesky factor by QR, since the widths may differ by more than their squares can hold.
    upper = np.linalg.qr((axes * widths[:, np.newaxis]).swapaxes(1, 2)).R
    return upper.swapaxes(1, 2) * np.sign(np.einsum("cii->ci", upper))[:, np.newaxis]
