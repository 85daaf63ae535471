"""Where the walkers start, and how the temperatures and proposals learn from a round of steps."""

from dataclasses import replace

import numpy as np

from ..._support.types import Floats
from ..protocol import Target
from ..values import HOPELESS, evaluate
from .annealing import PARTICLES, anneal
from .ensemble import HOT_STRIDE, Ensemble, Record, Tuning, parameter_blocks, walker_levels
from .mixtures import fit_mixtures

#: Temperatures are spaced so that this share of swaps is refused.
REJECTION = 0.55
MOST_TEMPERATURES = 48
#: Past samples kept for the posterior's temperature, and for each of the others.
COLD_ARCHIVE = 6000
HOT_ARCHIVE = 1200
#: Values of ln L that differ by less are the same to a proposal.
SAME = 0.3


def _repeats(target: Target, cube: Floats) -> Floats:
    """See `Tuning`. Proposals then need to learn only one copy of phase's or psi's modes."""
    repeats = np.ones(cube.shape[1])
    values = evaluate(target, cube)
    for column in np.flatnonzero(target.periodic):
        turned = cube.copy()
        turned[:, column] = (turned[:, column] + 0.5) % 1
        repeats[column] += abs(evaluate(target, turned) - values).max() < SAME
    return repeats


def _tuning(
    target: Target,
    betas: Floats,
    samples: list[Floats],
    independent: Floats,
    acceptance: Floats,
    rng: np.random.Generator,
) -> Tuning:
    """`independent` and `acceptance` are (blocks, temperatures)."""
    sizes = [COLD_ARCHIVE] + [HOT_ARCHIVE] * (len(betas) - 1)
    kept = [
        each[rng.permutation(len(each))[:size]] for each, size in zip(samples, sizes, strict=True)
    ]
    archive = np.array([each[rng.integers(len(each), size=HOT_ARCHIVE)] for each in kept])
    if (fisher := target.hints.fisher) is not None:
        curvature, directions = np.linalg.eigh(fisher)
        # The cube's own curvature limits jumps in directions that the data leave free.
        axes = (
            directions.T / np.sqrt(np.outer(betas, np.maximum(curvature, 0)) + 12)[..., np.newaxis]
        )
    else:  # The samples' covariance stands in for the inverse Fisher matrix.
        variance, directions = np.linalg.eigh([np.atleast_2d(np.cov(each.T)) for each in archive])
        axes = directions.transpose(0, 2, 1) * np.sqrt(np.maximum(variance, 1e-14))[..., np.newaxis]
    repeats = _repeats(target, archive[0, :32])
    mixtures = [
        fit_mixtures(
            [each[:, block] for each in kept], worth, target.periodic[block], repeats[block], rng
        )
        for block, worth in zip(parameter_blocks(target), independent, strict=True)
    ]
    return Tuning(betas, repeats, archive, np.ascontiguousarray(axes), mixtures, acceptance)


def _prior_draws(target: Target, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points of the cube that meet the constraints, and their ln L."""
    size = len(target.periodic)
    cube = np.empty((0, size))
    values = np.empty(0)
    for _ in range(200):  # Constraints may leave little of the cube.
        more = rng.uniform(size=(count, size))
        found = evaluate(target, more)
        cube = np.r_[cube, more[found > -np.inf]]
        values = np.r_[values, found[found > -np.inf]]
        if np.sum(values > HOPELESS) >= count / 4:
            break
    if not np.any(values > HOPELESS):
        raise ValueError("No draw from the priors meets their constraints and has a finite ln L")
    return cube, values


def _from_reference(
    target: Target, near: Floats, rng: np.random.Generator
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """Like `anneal`, but cold stages lie where set-up found the posterior."""
    size = len(target.periodic)
    far, far_values = _prior_draws(target, 400, rng)
    cube = np.r_[near, far]
    values = np.r_[evaluate(target, near), far_values]
    depth = max(values.max() - np.median(far_values[far_values > HOPELESS]), 4.0)
    count = int(np.clip(np.log(depth) * np.sqrt(size / 2) / 1.3 + 3, 4, MOST_TEMPERATURES))
    betas = np.r_[np.geomspace(1, 1 / depth, count - 1), 0.0]
    stages = []
    # The posterior fills about exp(-2 size) of the prior.
    room = np.where(values > -np.inf, -2.0 * size * (np.arange(len(cube)) < len(near)), -np.inf)
    for beta in betas:
        odds = beta * np.maximum(values, HOPELESS) + room + rng.gumbel(size=len(values))
        chosen = np.argsort(-odds)[: max(100, 4 * size)]
        stages.append((cube[chosen], values[chosen]))
    return betas, stages


def start(
    target: Target, ensembles: int, temperatures: int | None, rng: np.random.Generator
) -> tuple[Tuning, list[Ensemble]]:
    near = target.hints.near_peak
    if near is None:
        betas, stages = anneal(target, *_prior_draws(target, 4000, rng), rng)
    else:
        betas, stages = _from_reference(target, near, rng)
    count = min(temperatures or MOST_TEMPERATURES, len(betas))
    kept = np.r_[: count - 1, -1]  # As in `retune`, too few keep close to the posterior.
    betas = betas[kept]
    stages = [stages[index] for index in kept]
    shape = len(parameter_blocks(target)), count
    worth = np.full(shape, PARTICLES / 4 * (near is None))
    tuning = _tuning(target, betas, [cube for cube, _ in stages], worth, np.full(shape, 0.05), rng)
    started = []
    for _ in range(ensembles):
        rows = [
            (stages[level], rng.integers(len(stages[level][1]))) for level in walker_levels(count)
        ]
        cube, values = (np.array([stage[part][row] for stage, row in rows]) for part in (0, 1))
        started.append(Ensemble(cube, values, {}))
    return tuning, started


def retune(
    target: Target,
    tuning: Tuning,
    ensembles: list[Ensemble],
    records: list[Record],
    taus: Floats,
    temperatures: int | None,
    rng: np.random.Generator,
) -> tuple[Tuning, list[Ensemble]]:
    """Space the temperatures for equal swap rates, and fit the proposals to the round's samples.

    `taus` are the round's autocorrelation times, one for each parameter.
    """
    old = tuning.betas
    levels = walker_levels(len(tuning.betas))
    refused = np.maximum(1 - np.mean([record.swaps for record in records], axis=0), 0.02)
    barrier = np.r_[0, np.cumsum(refused)]
    count = temperatures or int(np.clip(np.ceil(barrier[-1] / REJECTION) + 1, 3, MOST_TEMPERATURES))
    places = np.linspace(0, barrier[-1], count)
    # Too few to reach the prior are of most use next to the posterior.
    places[:-1] = np.minimum(places[:-1], REJECTION * np.arange(count - 1))
    # Geometric between the old temperatures, but linear in the last gap, which ends at zero.
    betas = np.exp(np.interp(places, barrier[:-1], np.log(old[:-1])))
    betas *= np.interp(places, barrier[-2:], [1, 0])
    nearest = np.rint(np.interp(places, barrier, np.arange(len(old)))).astype(int)

    cube = np.concatenate([record.thinned for record in records[len(records) // 4 :]])
    samples = [cube[:, levels == level].reshape(-1, cube.shape[-1]) for level in nearest]
    independent = np.outer(
        [min(HOT_STRIDE / np.median(taus[block]), 1) for block in parameter_blocks(target)],
        [len(each) for each in samples],
    )
    accepted, tried = np.sum([record.mixture for record in records], axis=0)
    acceptance = (accepted / np.maximum(tried, 1))[:, nearest]
    rows = np.concatenate(
        [
            np.flatnonzero(levels == level)[:size]
            for level, size in zip(nearest, np.bincount(walker_levels(count)), strict=True)
        ]
    )
    ensembles = [
        replace(each, cube=each.cube[rows], values=each.values[rows]) for each in ensembles
    ]
    return _tuning(target, betas, samples, independent, acceptance, rng), ensembles
