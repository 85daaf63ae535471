"""The search for the peak: a survey of the intrinsic parameters, then the sky, then all at once."""

from dataclasses import dataclass

import numpy as np

from ..aliases import Floats, Parameters
from ..progress import progress
from ..quadrature.grid import make_grid
from .climb import climb
from .objective import Objective
from .space import Space
from .survey import Survey, survey
from .workshop import Workshop

SKY = ("ra", "dec", "zenith", "azimuth")
ORIENTATION = ("psi", "theta_jn", "cos_theta_jn", "phase", "delta_phase", "phi_jl")
#: Bands of the grid that the search works on. It is far finer than the final one.
WORKING_BANDS = 64


@dataclass(frozen=True)
class Peaks:
    """Local maxima, (peaks, keys), and their ln L, with the highest first."""

    vectors: Floats
    values: Floats


def working_objective(workshop: Workshop, space: Space, vectors: Floats) -> Objective:
    """A likelihood about the first of `vectors`, good to a small error at all of them."""
    points = [space.point(vector) for vector in vectors[: workshop.scaled(32, 2)]]
    layout = workshop.starting_layout(space, points[0], WORKING_BANDS)
    most = 4 * layout.size
    layout = workshop.resolve(layout, points, lambda snr: 0.1 + 1e-4 * snr, most, coverage=0.8)
    return Objective(workshop, space, make_grid(layout, workshop.data), vectors[0])


def _sky_positions(
    workshop: Workshop, space: Space, found: Survey, rng: np.random.Generator
) -> Floats:
    """The survey's best template, at the sky positions whose delays suit its arrival times."""
    sky, time = space.indices(SKY), space.indices([workshop.roles.time])
    kept = workshop.scaled(160, 8)
    count = workshop.scaled(6000, 40) if sky and workshop.light_time else kept
    vectors = np.tile(found.vectors[0], (count, 1))
    vectors[:, sky] = space.draw(rng, count)[:, sky]
    ends = [workshop.data.frequencies[workshop.pilot(3)]] * len(workshop.route.harmonics)
    signals = map(workshop.sampler(ends), map(space.point, vectors))
    nowhere = np.full(len(found.arrivals), np.inf)
    arrival = np.array([nowhere if signal is None else signal[1] for signal in signals])
    arrival = np.nan_to_num(arrival, posinf=0.0)

    loudest, row = np.unravel_index(found.snr_squared.argmax(), found.snr_squared.shape)
    times = found.arrivals[loudest, row] + workshop.step * np.linspace(-2, 2, 9)
    shifts = times - arrival[:, [loudest]]
    scores = np.zeros(shifts.shape)
    for own, known, series in zip(arrival.T, found.arrivals, found.snr_squared, strict=True):
        scores += np.interp(own[:, np.newaxis] + shifts, known, series, left=0, right=0)
    vectors[:, time] += shifts[np.arange(count), scores.argmax(axis=1)][:, np.newaxis]
    scores = scores.max(axis=1)
    # Positions that the time prior rules out come last.
    scores[np.any((vectors < space.low) | (vectors > space.high), axis=1)] *= 0.5
    return space.confine(vectors[np.argsort(-scores, kind="stable")[:kept]])


def _orientations(
    objective: Objective, vectors: Floats, angles: list[int], tries: int, rng: np.random.Generator
) -> Peaks:
    """For each vector, the best of some random orientations, coherently in all detectors."""
    space, results = objective.space, []
    for vector in progress(vectors, "Searching the sky"):
        trials = np.tile(vector, (tries, 1))
        trials[:, angles] = space.draw(rng, tries)[:, angles]
        results.append(max(map(objective.align, trials), key=lambda result: result[1]))
    return _ranked(results)


def _ranked(results: list[tuple[Floats, float]]) -> Peaks:
    results = sorted(results, key=lambda result: -result[1])
    return Peaks(np.array([each[0] for each in results]), np.array([each[1] for each in results]))


def climb_all(objective: Objective, vectors: Floats, free: list[int], iterations: int) -> Peaks:
    steps = progress(vectors, "Climbing to the peak")
    return _ranked([climb(objective, vector, free, iterations) for vector in steps])


def search(workshop: Workshop, space: Space, guess: Parameters, rng: np.random.Generator) -> Peaks:
    """The peaks found within the priors. A complete guess is one of the starting points."""
    found = survey(workshop, space, guess, rng)
    positions = _sky_positions(workshop, space, found, rng)
    neighbours = found.vectors.copy()
    placed = space.indices([*SKY, workshop.roles.time])
    neighbours[:, placed] = positions[0, placed]
    objective = working_objective(workshop, space, neighbours)

    angles = space.indices(ORIENTATION) + found.loose
    extrinsic = sorted({*space.indices(SKY), *angles, *objective.aligned_keys})

    def peaks_from(vectors: Floats, others: list[Floats]) -> Peaks:
        oriented = _orientations(objective, vectors, angles, workshop.scaled(12, 3), rng)
        starts = oriented.vectors[: workshop.scaled(24, 2)]
        starts = climb_all(objective, starts, extrinsic, workshop.scaled(12, 4)).vectors
        starts = np.array([*starts[: workshop.scaled(8, 1)], *others])
        return climb_all(objective, starts, list(range(len(space.keys))), workshop.scaled(40, 6))

    complete = set(space.keys) <= set(guess)
    guessed = [objective.align(space.confine(space.vector(guess)))[0]] if complete else []
    peaks = peaks_from(positions, guessed)
    if workshop.light_time:
        return peaks
    # With no delays to go by, the sky's modes differ by less than the survey's own error in the
    # intrinsic parameters. Those are now polished, so look over the sky once more.
    vectors = np.tile(peaks.vectors[0], (len(positions), 1))
    vectors[:, space.indices(SKY)] = space.draw(rng, len(vectors))[:, space.indices(SKY)]
    return peaks_from(vectors, list(peaks.vectors))
