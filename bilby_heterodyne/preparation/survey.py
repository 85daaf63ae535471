"""The global search over intrinsic parameters, with each detector's time and amplitude free."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import differential_evolution

from .._support.progress import progress
from .._support.types import Floats, Parameters
from ..heterodyne.summary_data import SummaryData, make_summary_data
from ..heterodyne.sums import norm
from ..parameters.guess import PHYSICAL
from ..parameters.space import Space
from .grid_builder import GridBuilder

#: The survey's grid follows prior draws to this fraction of their norm, if MOST_NODES allow.
#: Beyond that it loses the lowest frequencies first, which only broadens the peak.
ACCURACY, MOST_NODES = 0.1, 2500
#: Of the differential evolution that polishes the best draws.
POPULATION, GENERATIONS = 48, 50


@dataclass(frozen=True)
class Survey:
    """The best templates that the survey found.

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


def _matched_filter(
    builder: GridBuilder, space: Space, summary: SummaryData, vectors: Floats
) -> Floats:
    """(detectors, times, vectors) squared SNRs."""
    points = [space.point(vector) for vector in vectors]
    terms = builder.slow_terms(summary.grid, points, demodulate=False)
    h_inner_h = [[norm(each, summary.pairs, h_h_weights) for each in terms[:, index]]
             for index, h_h_weights in enumerate(summary.h_h_weights)]  # fmt: skip
    d_inner_h = summary.d_h_weights @ np.ascontiguousarray(terms.transpose(1, 2, 0))
    return (d_inner_h.real**2 + d_inner_h.imag**2) / np.maximum(h_inner_h, 1e-300)[:, np.newaxis]


def _coincident(snr_squared: Floats, reach: int) -> Floats:
    """The network's squared SNR against the first detector's time."""
    return snr_squared[0] + maximum_filter1d(snr_squared[1:], 2 * reach + 1, axis=1).sum(axis=0)


def survey(
    builder: GridBuilder, space: Space, guess: Parameters, rng: np.random.Generator
) -> Survey:
    """Search the whole prior. Some of the first trials take what the guess gives."""
    extrinsic = builder.extrinsic
    held = space.indices([extrinsic.time, extrinsic.distance])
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

    ends = [builder.data.frequencies[builder.data.pilot(4)]] * len(builder.route.harmonics)
    sample = builder.sampler(ends)
    starts = (space.point(vector) for vector in [centre, *draws(500)])
    start = next((point for point in starts if sample(point) is not None), space.point(centre))
    grid = builder.starting_grid(space, start, 24)
    probes = [space.point(vector) for vector in draws(builder.scaled(32, 4))]
    most = builder.scaled(MOST_NODES, 100)
    grid = builder.resolve(grid, probes, lambda snr: ACCURACY * snr, most, 0.9, False)
    summary = make_summary_data(grid, builder.data)
    reach = int(np.ceil(2 * builder.light_time / builder.step))

    def score(vectors: Floats) -> Floats:
        scores, allowed = np.zeros(len(vectors)), np.isfinite(space.log_prior(vectors))
        if allowed.any():
            snr_squared = _matched_filter(builder, space, summary, vectors[allowed])
            scores[allowed] = _coincident(snr_squared, reach).max(axis=0)
        return scores

    # The nodes that the prior needs measure how many distinct templates it holds.
    count = builder.scaled(int(np.clip(8 * grid.size / len(grid.bands), 1500, 16000)), 64)
    vectors = draws(count, from_guess=(count // 30 if len(guessed) < len(moving) else 1))
    batches = np.array_split(vectors, max(count // 64, 1))
    scores = np.concatenate([score(batch) for batch in progress(batches, "Surveying the prior")])
    vectors = vectors[np.argsort(-scores, kind="stable")[: builder.scaled(POPULATION, 12)]]

    def loss(columns: Floats) -> Floats:
        trials = np.tile(centre, (columns.shape[1], 1))
        trials[:, moving] = columns.T
        return -score(trials)

    if moving:
        low = np.maximum(space.low, vectors.min(axis=0) - space.width)
        high = np.minimum(space.high, vectors.max(axis=0) + space.width)
        result = differential_evolution(
            loss, np.column_stack([low, high])[moving], strategy="currenttobest1bin",
            init=vectors[:, moving], maxiter=builder.scaled(GENERATIONS, 3), recombination=0.9,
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
    snr_squared = _matched_filter(builder, space, summary, vectors[:1])[..., 0]
    row = int(_coincident(snr_squared, reach).argmax())
    near = slice(max(row - 2 * reach - 4, 0), row + 2 * reach + 5)
    arrivals = grid.carriers.arrival[:, np.newaxis] + grid.rows.shifts
    return Survey(vectors, snr_squared[:, near], arrivals[:, near], loose)
