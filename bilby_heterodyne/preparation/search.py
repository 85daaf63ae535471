"""The search for the peak: a survey of the intrinsic parameters, then the sky, then all at once."""

from dataclasses import dataclass

import numpy as np

from .._support.progress import progress
from .._support.types import Floats, Parameters
from ..heterodyne.summary_data import make_summary_data
from ..parameters.space import Space
from .climb import climb
from .grid_builder import GridBuilder
from .objective import Objective
from .survey import Survey, survey

SKY = ("ra", "dec", "zenith", "azimuth")
ORIENTATION = ("psi", "theta_jn", "cos_theta_jn", "phase", "delta_phase", "phi_jl")
#: Bands of the grid that the search works on. It is far finer than the final one.
WORKING_BANDS = 64


@dataclass(frozen=True)
class Peaks:
    """Local maxima, (peaks, keys), and their ln L, with the highest first."""

    vectors: Floats
    values: Floats


def working_objective(
    builder: GridBuilder, space: Space, vectors: Floats, bands: int = WORKING_BANDS
) -> Objective:
    """A likelihood about the first of `vectors`, good to a small error at all of them."""
    points = [space.point(vector) for vector in vectors[: builder.scaled(32, 2)]]
    grid = builder.starting_grid(space, points[0], bands)
    most = 4 * grid.size
    grid = builder.resolve(grid, points, lambda snr: 0.1 + 1e-4 * snr, most, coverage=0.8)
    return Objective(builder, space, make_summary_data(grid, builder.data), vectors[0])


def _sky_positions(
    builder: GridBuilder, space: Space, found: Survey, rng: np.random.Generator
) -> Floats:
    """The survey's best template, at the sky positions whose delays suit its arrival times."""
    sky, time = space.indices(SKY), space.indices([builder.extrinsic.time])
    kept = builder.scaled(160, 8)
    count = builder.scaled(6000, 40) if sky and builder.light_time else kept
    vectors = np.tile(found.vectors[0], (count, 1))
    vectors[:, sky] = space.draw(rng, count)[:, sky]
    ends = [builder.data.frequencies[builder.data.pilot(3)]] * len(builder.route.harmonics)
    signals = map(builder.sampler(ends), map(space.point, vectors))
    nowhere = np.full(len(found.arrivals), np.inf)
    arrival = np.array([nowhere if signal is None else signal[1] for signal in signals])
    arrival = np.nan_to_num(arrival, posinf=0.0)

    loudest, row = np.unravel_index(found.snr_squared.argmax(), found.snr_squared.shape)
    times = found.arrivals[loudest, row] + builder.step * np.linspace(-2, 2, 9)
    shifts = times - arrival[:, [loudest]]
    scores = np.zeros(shifts.shape)
    for own, known, series in zip(arrival.T, found.arrivals, found.snr_squared, strict=True):
        scores += np.interp(own[:, np.newaxis] + shifts, known, series, left=0, right=0)
    vectors[:, time] += shifts[np.arange(count), scores.argmax(axis=1)][:, np.newaxis]
    scores = scores.max(axis=1)
    # Positions that the time prior rules out come last.
    scores[np.any((vectors < space.low) | (vectors > space.high), axis=1)] *= 0.5
    return space.confine(vectors[np.argsort(-scores, kind="stable")[:kept]])


def placed_in_sky(
    builder: GridBuilder, space: Space, found: Survey, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """All the survey's templates at the best sky position and time, and its best at many."""
    positions, neighbours = _sky_positions(builder, space, found, rng), found.vectors.copy()
    placed = space.indices([*SKY, builder.extrinsic.time])
    neighbours[:, placed] = positions[0, placed]
    return neighbours, positions


def _orientations(
    objective: Objective, vectors: Floats, angles: list[int], tries: int, rng: np.random.Generator
) -> Peaks:
    """For each vector, the best of some random orientations, coherently in all detectors."""
    space, results = objective.space, []
    for vector in progress(list(vectors), "Searching the sky"):
        trials = np.tile(vector, (tries, 1))
        trials[:, angles] = space.draw(rng, tries)[:, angles]
        results.append(max(map(objective.align, trials), key=lambda result: result[1]))
    return _ranked(results)


def _ranked(results: list[tuple[Floats, float]]) -> Peaks:
    results = sorted(results, key=lambda result: -result[1])
    return Peaks(np.array([each[0] for each in results]), np.array([each[1] for each in results]))


def climb_all(objective: Objective, vectors: Floats, free: list[int], iterations: int) -> Peaks:
    steps = progress(list(vectors), "Climbing to the peak")
    return _ranked([climb(objective, vector, free, iterations) for vector in steps])


def search(
    builder: GridBuilder, space: Space, guess: Parameters, rng: np.random.Generator
) -> Peaks:
    """The peaks found within the priors. A complete guess is one of the starting points."""
    found = survey(builder, space, guess, rng)
    neighbours, positions = placed_in_sky(builder, space, found, rng)
    objective = working_objective(builder, space, neighbours)

    angles = space.indices(ORIENTATION) + found.loose
    extrinsic = sorted({*space.indices(SKY), *angles, *objective.aligned_keys})

    def peaks_from(vectors: Floats, others: list[Floats]) -> Peaks:
        oriented = _orientations(objective, vectors, angles, builder.scaled(12, 3), rng)
        starts = oriented.vectors[: builder.scaled(24, 2)]
        starts = climb_all(objective, starts, extrinsic, builder.scaled(12, 4)).vectors
        starts = np.array([*starts[: builder.scaled(8, 1)], *others])
        return climb_all(objective, starts, list(range(len(space.keys))), builder.scaled(40, 6))

    complete = set(space.keys) <= set(guess)
    guessed = [objective.align(space.confine(space.vector(guess)))[0]] if complete else []
    peaks = peaks_from(positions, guessed)
    if builder.light_time:
        return peaks
    # With no delays to go by, the sky's modes differ by less than the survey's own error in the
    # intrinsic parameters. Those are now polished, so look over the sky once more.
    vectors = np.tile(peaks.vectors[0], (len(positions), 1))
    vectors[:, space.indices(SKY)] = space.draw(rng, len(vectors))[:, space.indices(SKY)]
    return peaks_from(vectors, list(peaks.vectors))
