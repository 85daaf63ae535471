"""Probes of the posterior that need no extrinsic integral.

The paper's lie along the Fisher eigendirections. Where the integral cannot be used, the search also
places the best template in the sky, climbs to the peaks, and walks about them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._support.progress import progress
from ..._support.types import Floats, Point
from ...parameters.guess import unknown_keys
from ...parameters.space import Space
from ..grid_builder import GridBuilder
from .bank import PartFilter
from .exploring import Survey
from .objective import Objective, climb, working_objective

SKY = ("ra", "dec", "zenith", "azimuth")
ORIENTATION = ("psi", "theta_jn", "cos_theta_jn", "phase", "delta_phase", "phi_jl")
VIEW = ("ra", "dec", "psi", "theta_jn", "geocent_time")
#: The matched filter closes in until its tempered ln L is this at the peak.
SHARPNESS = 1000.0
#: Enough for a few hundred probes that differ, in a second or two.
WALKERS = 32
STEPS = 80
#: Above 1, so that the probes reach further than the posterior does.
TEMPERATURE = 1.5
#: Peaks this far below the highest in ln L still get walkers.
PEAK_DEPTH = 8.0
#: Two peaks are one if no parameter differs by this share of its prior's width.
SAME_PEAK = 0.02
#: The most grids on which one climb is carried on.
MOST_GRIDS = 10

#: Gives the other views of a point that the detectors see alike.
Images: TypeAlias = Callable[[Point], list[Point]]


def fisher_probes(
    objective: Objective, reference: Floats, fisher: Floats, chi_squared: float
) -> Floats:
    """(probes, keys), either way along each eigendirection, with (dh|dh) = `chi_squared`.

    A direction that the data barely constrain stops at the edge of the prior instead.
    """
    space = objective.space
    found = objective.terms(reference)
    if found is None or not len(reference):
        return reference[np.newaxis]

    def distance(vector: Floats) -> float:
        terms = objective.terms_at(vector, found[1])
        if terms is None:
            return np.inf
        return float(objective.summary.inner_products((terms - found[0])[np.newaxis])[0, 0])

    values, vectors = np.linalg.eigh(fisher)
    probes = []
    for value, direction in zip(np.repeat(values, 2), np.kron(vectors.T, [[1], [-1]]), strict=True):
        short = 0.0
        long = 1.0
        length = min(np.sqrt(chi_squared / max(value, 1e-300)), 0.5)
        for attempt in range(20):
            probe = space.confine(reference + length * direction * space.width)
            reached = distance(probe)
            if abs(reached / chi_squared - 1) < 0.02:
                break
            short, long = (length, long) if reached < chi_squared else (short, length)
            length *= np.sqrt(chi_squared / max(reached, 1e-300))
            if attempt > 3 or not short < length < long:  # Far from quadratic, so bisect.
                length = (short + long) / 2
            if short > 0.9:
                break
        if np.isfinite(reached):
            probes.append(probe)
    return np.array(probes or [reference])


def wander(
    objective: Objective, starts: Floats, temperature: float, steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A short Metropolis walk of each start: (steps, walkers, keys) vectors, and their ln L.

    Time, phase and distance are put at their best after each jump, which straightens the valleys
    that the walk must follow. So these points spread like a posterior, but are no sample of one.
    """
    space = objective.space
    walkers = starts.copy()
    count, size = walkers.shape
    values = np.array([objective.value(walker) for walker in walkers])
    priors = space.log_prior(walkers)
    chain = np.tile(walkers, (steps, 1, 1))
    record = np.tile(values, (steps, 1))
    if not size:
        return chain, record
    curvature, directions = np.linalg.eigh(objective.fisher(walkers[0]))
    # The prior's own curvature limits jumps in directions that the data leave free.
    lengths = 1 / np.sqrt(np.maximum(curvature, 0) / temperature + 12)
    for step in progress(range(1, steps), "Exploring the posterior"):
        chosen = rng.uniform(size=(count, size)) < 2.5 / size
        jumps = (rng.normal(size=(count, size)) * chosen * lengths) @ directions.T * space.width
        past = chain[
            rng.integers(step // 2, step, (2, count)), rng.integers(count, size=(2, count))
        ]
        scale = 10 ** rng.uniform(-1.2, 0, (count, 1))
        differential = rng.uniform(size=(count, 1)) < min(step / 20, 0.6)
        trials = walkers + np.where(differential, scale * space.difference(*past), jumps)
        trials[:, objective.aligned_keys] = walkers[:, objective.aligned_keys]
        trials = space.wrap(trials)

        predicted = np.full(count, -np.inf)
        for index in np.flatnonzero(space.log_prior(trials) > -np.inf):
            trials[index], predicted[index] = objective.align(trials[index])
        trial_priors = space.log_prior(trials)
        with np.errstate(invalid="ignore"):
            needed = values + temperature * (priors - trial_priors - rng.exponential(size=count))
        for index in np.flatnonzero(predicted > needed):
            if (value := objective.value(trials[index])) > needed[index]:
                walkers[index] = trials[index]
                values[index] = value
                priors[index] = trial_priors[index]
        chain[step] = walkers
        record[step] = values
    return chain, record


@dataclass(frozen=True)
class Peaks:
    """Local maxima, (peaks, keys), and their ln L, with the highest first."""

    vectors: Floats
    values: Floats

    def within(self, depth: float) -> Floats:
        """The vectors of those that are no further below the first."""
        return self.vectors[self.values >= self.values[0] - depth]


def snr_series(own: PartFilter, point: Point) -> tuple[Floats, Floats]:
    """(detectors, times): a template's squared SNR near its peak, and the arrival times."""
    snr_squared = own.snr_squared(own.templates([point]))
    row = int(own.coincident(snr_squared).argmax())
    near = slice(max(row - 2 * own.reach - 4, 0), row + 2 * own.reach + 5)
    arrivals = own.grid.carriers.arrival[:, np.newaxis] + own.grid.rows.shifts
    return snr_squared[:, 0, near], arrivals[:, near]


def _loose_columns(space: Space, found: Survey, rng: np.random.Generator) -> list[int]:
    """The columns with unknown names that, like angles, hardly matter to the matched filter."""
    level = found.level
    own = level.coordinates.space
    loose = []
    for key in unknown_keys(own.keys):
        cube = np.tile(level.coordinates.cube_of(found.best[:1]), (9, 1))
        cube[1:, own.keys.index(key)] = rng.random(8)
        values = level.estimate(cube, cube[:, 0], 1.0, rng).values
        if np.median(values[1:]) > 0.8 * values[0]:
            loose.append(key)
    return space.indices(loose)


def _sky_positions(
    builder: GridBuilder, space: Space, found: Survey, rng: np.random.Generator
) -> Floats:
    """The survey's best template, at the sky positions whose delays suit its arrival times."""
    level = found.level
    nearest = level.nearest(level.coordinates.cube_of(found.best[:1]))[0]
    snr_squared, arrivals = snr_series(level.filters[nearest], found.best[0])
    sky = space.indices(SKY)
    time = space.indices([builder.extrinsic.time])
    kept = builder.scaled(160, 8)
    count = builder.scaled(6000, 40) if sky and builder.light_time else kept
    vectors = np.tile(space.vector(found.best[0]), (count, 1))
    vectors[:, sky] = space.draw(rng, count)[:, sky]
    ends = [builder.data.frequencies[builder.data.pilot(3)]] * len(builder.route.harmonics)
    signals = map(builder.sampler(ends), map(space.point, vectors))
    nowhere = np.full(len(arrivals), np.inf)
    arrival = np.array([nowhere if signal is None else signal[1] for signal in signals])
    arrival = np.nan_to_num(arrival, posinf=0.0)

    loudest, row = np.unravel_index(snr_squared.argmax(), snr_squared.shape)
    times = arrivals[loudest, row] + builder.step * np.linspace(-2, 2, 9)
    shifts = times - arrival[:, [loudest]]
    scores = np.zeros(shifts.shape)
    for own, known, series in zip(arrival.T, arrivals, snr_squared, strict=True):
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
    space = objective.space
    results = []
    for vector in progress(list(vectors), "Searching the sky"):
        trials = np.tile(vector, (tries, 1))
        trials[:, angles] = space.draw(rng, tries)[:, angles]
        results.append(max(map(objective.align, trials), key=lambda result: result[1]))
    return _ranked(results)


def _ranked(results: list[tuple[Floats, float]]) -> Peaks:
    results = sorted(results, key=lambda result: -result[1])
    return Peaks(np.array([each[0] for each in results]), np.array([each[1] for each in results]))


def _distinct(space: Space, vectors: Floats, columns: list[int]) -> Floats:
    """The vectors, less those that are near to an earlier one in all these columns."""
    kept = list(vectors[:1])
    for vector in vectors[1:]:
        gaps = abs(space.difference(np.array(kept), vector) / space.width)[:, columns]
        if not columns or gaps.max(axis=1).min() > SAME_PEAK:
            kept.append(vector)
    return np.array(kept)


def _quarter_turns(space: Space, vectors: Floats) -> Floats:
    """Each vector with its polarization and its phase turned by all multiples of a right angle."""
    for column in space.indices(["psi", "phase", "delta_phase"]):
        count = round(space.width[column] / (np.pi / 2)) if space.periodic[column] else 1
        vectors = vectors.repeat(count, axis=0)
        vectors[:, column] += np.resize(np.arange(count) * (np.pi / 2), len(vectors))
    return space.confine(vectors)


def _bodies_exchanged(space: Space, vector: Floats) -> Floats:
    """The vector with the bodies' spins and tides exchanged, and their masses as they are.

    A climb that the bound of equal masses has stopped can go on from there.
    """
    exchanged = vector.copy()
    for name in ("chi", "a", "tilt", "lambda"):
        columns = space.indices([f"{name}_1", f"{name}_2"])
        exchanged[columns] = vector[columns[::-1]]
    return space.confine(exchanged)


def _climb_all(objective: Objective, vectors: Floats, free: list[int], iterations: int) -> Peaks:
    steps = progress(list(vectors), "Climbing to the peak")
    return _ranked([climb(objective, vector, free, iterations) for vector in steps])


def finished_climbs(builder: GridBuilder, space: Space, peaks: Peaks) -> tuple[Objective, Peaks]:
    """The objective about the highest peak, and the peaks, once that shows no way further up.

    A grid is accurate only near its reference, so a long climb stops short of a loud signal's peak.
    It also aligns only near its reference's time, so later starts need the newest grid.
    """
    everything = list(range(len(space.keys)))
    for _ in range(MOST_GRIDS):
        start, *others = peaks.vectors
        objective = working_objective(builder, space, peaks.vectors)
        starts = np.array([start, objective.align(_bodies_exchanged(space, start))[0]])
        tops = _climb_all(objective, starts, everything, 40)
        if tops.values[0] < objective.value(start) + PEAK_DEPTH / 2:
            break
        peaks = _climb_all(objective, np.array([tops.vectors[0], *others]), everything, 40)
    return objective, peaks


def all_views(
    builder: GridBuilder, space: Space, peaks: Peaks, mirror_images: Images | None
) -> tuple[Floats, float]:
    """The (peaks, keys) that are nearly as high as the first, and the first one's ln L.

    The highest peak's mirror images and quarter turns are tried beside those that are given.
    """
    sky = space.indices(SKY)
    objective, peaks = finished_climbs(builder, space, peaks)
    for _ in range(MOST_GRIDS):
        if not (mirror_images and {*space.keys, *space.fixed} >= set(VIEW)):
            break
        top = peaks.vectors[0]
        images = np.array(list(map(space.vector, mirror_images(space.point(top)))))
        starts = np.array([objective.align(each)[0] for each in space.confine(images)])
        starts = np.r_[_distinct(space, peaks.within(PEAK_DEPTH), sky), starts]
        peaks = _climb_all(objective, starts, list(range(len(space.keys))), 40)
        if peaks.values[0] < objective.value(top) + PEAK_DEPTH / 2:
            break
        # An image has led to a higher peak, which has images of its own.
        objective, peaks = finished_climbs(builder, space, peaks)
    # A quadrupole has twins at these, and weak harmonics hardly tell them apart.
    twins = _quarter_turns(space, _distinct(space, peaks.within(PEAK_DEPTH), sky))
    peaks = _ranked([(twin, objective.value(twin)) for twin in twins])
    angles = space.indices([*ORIENTATION, *unknown_keys(space.keys)])
    return _distinct(space, peaks.within(PEAK_DEPTH), sky + angles), peaks.values[0]


def climbed_peaks(
    builder: GridBuilder,
    space: Space,
    found: Survey,
    mirror_images: Images | None,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Climb from the survey's best template, placed all over the sky, and give `all_views`."""
    positions = _sky_positions(builder, space, found, rng)
    neighbours = np.array(list(map(space.vector, found.best)))
    placed = space.indices([*SKY, builder.extrinsic.time])
    neighbours[:, placed] = positions[0, placed]
    objective = working_objective(builder, space, neighbours)
    angles = space.indices(ORIENTATION) + _loose_columns(space, found, rng)
    extrinsic = sorted({*space.indices(SKY), *angles, *objective.aligned_keys})

    sky = space.indices(SKY)

    def peaks_from(vectors: Floats, others: list[Floats]) -> Peaks:
        oriented = _orientations(objective, vectors, angles, builder.scaled(12, 3), rng)
        starts = oriented.vectors[: builder.scaled(24, 2)]
        starts = _climb_all(objective, starts, extrinsic, builder.scaled(12, 4)).vectors
        starts = np.array([*_distinct(space, starts, sky)[: builder.scaled(8, 1)], *others])
        return _climb_all(objective, starts, list(range(len(space.keys))), builder.scaled(40, 6))

    peaks = peaks_from(positions, [])
    if not (mirror_images or builder.light_time):
        objective, peaks = finished_climbs(builder, space, peaks)
        # With no delays to go by, the sky's modes differ by less than the survey's own error in the
        # intrinsic parameters. Those are now polished, so look over the sky once more.
        vectors = np.tile(peaks.vectors[0], (len(positions), 1))
        vectors[:, sky] = space.draw(rng, len(vectors))[:, sky]
        peaks = peaks_from(vectors, list(_distinct(space, peaks.within(PEAK_DEPTH), sky)))
    return all_views(builder, space, peaks, mirror_images)


def walked(
    builder: GridBuilder, space: Space, peaks: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Walk from the peaks: the highest point met, `count` others, and their drops below it."""
    everything = list(range(len(space.keys)))
    best = peaks[0]
    walkers = space.confine(np.resize(peaks, (WALKERS, len(everything))))
    steps = builder.scaled(STEPS, 32)
    objective = working_objective(builder, space, np.r_[[best], walkers])
    for _ in range(3):
        chain, values = wander(objective, walkers, TEMPERATURE, steps, rng)
        walkers = chain[-1]
        start = objective.value(best)
        tops = chain[values.argmax(axis=0), np.arange(WALKERS)][np.argsort(-values.max(axis=0))]
        climbed = _climb_all(objective, np.r_[[best], tops[:3]], everything, 40)
        best = climbed.vectors[0]
        lost = values[-1] < climbed.values[0] - PEAK_DEPTH - TEMPERATURE * len(everything)
        walkers[lost] = best
        # The grid that the first walk had may have hidden part of the posterior from it.
        objective = working_objective(builder, space, np.r_[[best], walkers])
        if objective.value(best) < start + PEAK_DEPTH / 2:
            break
    chain, values = wander(objective, walkers, TEMPERATURE, steps, rng)
    # The first points are the checks and the last the probes, so they come from other walkers.
    walker = np.arange(count) * WALKERS // count
    step = rng.integers(steps // 4, steps, count)
    return (
        best,
        chain[step, walker],
        max(objective.value(best), values.max()) - values[step, walker],
    )
