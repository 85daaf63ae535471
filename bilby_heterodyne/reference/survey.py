"""The global search over intrinsic parameters, with each detector's time and amplitude free."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import differential_evolution

from ..aliases import Floats, Parameters
from ..progress import progress
from ..quadrature.grid import Grid, make_grid
from ..quadrature.sums import norm
from .guess import PHYSICAL
from .space import Space
from .workshop import Workshop

#: The survey's grid follows prior draws to this fraction of their norm, if MOST_NODES allow.
#: Beyond that it loses the lowest frequencies first, which only broadens the peak.
ACCURACY, MOST_NODES = 0.1, 2500
POPULATION, GENERATIONS = 48, 50


@dataclass(frozen=True)
class Survey:
    """
    vectors: (population, keys), best first. Their time and distance are not fitted.
    snr_squared: (detectors, times), the best template's matched filter.
    arrivals: (detectors, times), the arrival times of those samples.
    loose: the indices of parameters with unknown names that hardly matter to the survey, as
        angles of the source's orientation do not.
    """

    vectors: Floats
    snr_squared: Floats
    arrivals: Floats
    loose: list[int]


def _matched_filter(workshop: Workshop, space: Space, grid: Grid, vectors: Floats) -> Floats:
    """(detectors, times, vectors) squared SNRs."""
    points = [space.point(vector) for vector in vectors]
    terms = workshop.slow_terms(grid.layout, points, demodulate=False)
    norms = [[norm(each, grid.pairs, gram) for each in terms[:, index]]
             for index, gram in enumerate(grid.gram)]  # fmt: skip
    overlaps = grid.table @ np.ascontiguousarray(terms.transpose(1, 2, 0))
    return (overlaps.real**2 + overlaps.imag**2) / np.maximum(norms, 1e-300)[:, np.newaxis]


def _coincident(snr_squared: Floats, reach: int) -> Floats:
    """The network's squared SNR against the first detector's time."""
    return snr_squared[0] + maximum_filter1d(snr_squared[1:], 2 * reach + 1, axis=1).sum(axis=0)


def survey(workshop: Workshop, space: Space, guess: Parameters, rng: np.random.Generator) -> Survey:
    """Search the whole prior. Some of the first trials take what the guess gives."""
    roles = workshop.roles
    held = space.indices([roles.time, roles.distance])
    moving = [index for index in range(len(space.keys)) if index not in held]
    guessed = [index for index in space.indices(guess) if index not in held]
    centre = np.median(space.draw(rng, 101), axis=0)
    centre[space.indices(guess)] = [guess[key] for key in guess if key in space.keys]
    centre = space.confine(centre)

    def draws(count: int, from_guess: int = 0) -> Floats:
        vectors = space.draw(rng, count)
        vectors[:, held] = centre[held]
        vectors[:from_guess, guessed] = centre[guessed]
        return vectors

    ends = [workshop.data.frequencies[workshop.pilot(4)]] * len(workshop.route.harmonics)
    sample = workshop.sampler(ends)
    starts = (space.point(vector) for vector in [centre, *draws(500)])
    start = next((point for point in starts if sample(point) is not None), space.point(centre))
    layout = workshop.starting_layout(space, start, 24)
    probes = [space.point(vector) for vector in draws(workshop.scaled(32, 4))]
    most = workshop.scaled(MOST_NODES, 100)
    layout = workshop.resolve(layout, probes, lambda snr: ACCURACY * snr, most, 0.9, False)
    grid = make_grid(layout, workshop.data)
    reach = int(np.ceil(2 * workshop.light_time / workshop.step))

    def score(vectors: Floats) -> Floats:
        scores, allowed = np.zeros(len(vectors)), np.isfinite(space.log_prior(vectors))
        if allowed.any():
            snr_squared = _matched_filter(workshop, space, grid, vectors[allowed])
            scores[allowed] = _coincident(snr_squared, reach).max(axis=0)
        return scores

    # The nodes that the prior needs measure how many distinct templates it holds.
    count = workshop.scaled(int(np.clip(8 * layout.size / len(layout.bands), 1500, 16000)), 64)
    vectors = draws(count, from_guess=(count // 30 if len(guessed) < len(moving) else 1))
    batches = np.array_split(vectors, max(count // 64, 1))
    scores = np.concatenate([score(batch) for batch in progress(batches, "Surveying the prior")])
    vectors = vectors[np.argsort(-scores, kind="stable")[: workshop.scaled(POPULATION, 12)]]

    def loss(columns: Floats) -> Floats:
        trials = np.tile(centre, (columns.shape[1], 1))
        trials[:, moving] = columns.T
        return -score(trials)

    if moving:
        low = np.maximum(space.low, vectors.min(axis=0) - space.width)
        high = np.minimum(space.high, vectors.max(axis=0) + space.width)
        result = differential_evolution(
            loss, np.column_stack([low, high])[moving], strategy="currenttobest1bin",
            init=vectors[:, moving], maxiter=workshop.scaled(GENERATIONS, 3), recombination=0.9,
            mutation=(0.3, 0.9), tol=0, atol=0.05, polish=False, vectorized=True,
            updating="deferred", rng=rng,
        )  # fmt: skip
        vectors[:, moving] = result.population[np.argsort(result.population_energies)]

    def is_loose(index: int) -> bool:
        trials = np.tile(vectors[0], (9, 1))
        trials[1:, index] = space.draw(rng, 8)[:, index]
        scores = score(trials)
        return bool(np.median(scores[1:]) > 0.8 * scores[0])

    loose = [i for i in moving if not PHYSICAL.fullmatch(space.keys[i]) and is_loose(i)]
    snr_squared = _matched_filter(workshop, space, grid, vectors[:1])[..., 0]
    row = int(_coincident(snr_squared, reach).argmax())
    near = slice(max(row - 2 * reach - 4, 0), row + 2 * reach + 5)
    arrivals = layout.carriers.arrival[:, np.newaxis] + layout.rows.shifts
    return Survey(vectors, snr_squared[:, near], arrivals[:, near], loose)
