"""Probes: the paper's, along the Fisher eigendirections, and points typical of the posterior."""

import numpy as np

from ..._support.progress import progress
from ..._support.types import Floats
from .objective import Objective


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
