"""The course of a run: rounds of doubling length, each with proposals tuned on the one before.

The run ends in the first round that has enough independent samples and agrees with the last.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from bilby.core.utils import logger

from ..._support.types import Floats, Integers
from ..method import RunAll
from ..protocol import NoiseSampler, NoiseValues, Target
from ..values import Estimate, evaluate
from .ensemble import COLD, Ensemble, Record, Tuning, advance, walker_levels
from .evidence import from_mixture, from_prior
from .state import TemperingState
from .statistics import autocorrelation_times, mean_with_error
from .tuning import MOST_TEMPERATURES, retune

#: Steps in a segment. Noise updates and checkpoints come between segments.
SEGMENT = 30
#: Round n has 2^n segments. Those before this one only tune.
FIRST_SAMPLING_ROUND = 3
#: A round that has come this far by its end goes on, since a new one would take longer.
GOOD_ENOUGH = 0.45
#: The round whose samples are kept must span this many autocorrelation times, and steps.
SPAN = 25
FEWEST_STEPS = 240
#: Temperatures that swap less often than this overlap too little to integrate from the prior.
LEAST_SWAP_RATE = 0.05

Task = tuple[Tuning, Ensemble, list[int]]


@dataclass(frozen=True)
class Worker:
    """Runs one segment of one ensemble. From task to task it keeps nothing but waveforms."""

    target: Target
    noise: NoiseSampler | None

    def under(self, values: NoiseValues) -> Target:
        return self.noise.target(values) if self.noise else self.target

    def __call__(self, task: Task) -> tuple[Ensemble, Record]:
        tuning, ensemble, seed = task
        rng = np.random.default_rng(seed)
        target = self.target
        draws = {}
        if self.noise:  # New PSDs for the whole ensemble, given one cold walker's residual.
            draws = self.noise.draws(ensemble.noise, ensemble.cube[rng.integers(COLD)], rng)
            values = {name: each[-1] for name, each in draws.items()}
            target = self.under(values)
            ensemble = Ensemble(ensemble.cube, evaluate(target, ensemble.cube), values)
        ensemble, record = advance(target, tuning, ensemble, SEGMENT, rng)
        return ensemble, replace(record, noise=draws)


@dataclass(frozen=True)
class Chains:
    """A round's records joined: the cold (steps, walkers, keys), and all (steps, walkers) ln L."""

    cube: Floats
    values: Floats
    levels: Integers

    @classmethod
    def of(cls, state: TemperingState) -> "Chains":
        count = len(state.ensembles)
        records = state.records
        cube = [np.concatenate([each.cold for each in records[i::count]]) for i in range(count)]
        values = [np.concatenate([each.values for each in records[i::count]]) for i in range(count)]
        levels = np.tile(walker_levels(len(state.tuning.betas)), count)
        return cls(np.concatenate(cube, axis=1), np.concatenate(values, axis=1), levels)

    @cached_property
    def cold_values(self) -> Floats:
        return self.values[:, self.levels == 0]

    def autocorrelation_times(self, noise: bool) -> Floats:
        """With `noise`, ln L follows the PSD and says nothing of the source's mixing."""
        values = [] if noise else [self.cold_values[..., np.newaxis]]
        return autocorrelation_times(np.concatenate([self.cube, *values], axis=2))


@dataclass(frozen=True)
class Goal:
    """How many samples are wanted, at how many temperatures, and whether of the noise too."""

    nsamples: int
    temperatures: int | None
    noise: bool


def swap_rates(state: TemperingState) -> Floats:
    return np.mean([record.swaps for record in state.records], axis=0)


def _figures(state: TemperingState, chains: Chains, noise: bool) -> list[Estimate]:
    """The mean ln L, and then ln Z if the round can give it, each with its error."""
    figures = [mean_with_error(chains.cold_values)]
    if not noise and swap_rates(state).min() >= LEAST_SWAP_RATE:
        figures.append(from_prior(chains.values, chains.levels, state.tuning.betas))
    return figures


def final_evidences(
    state: TemperingState, chains: Chains, target: Target
) -> tuple[Estimate, Estimate]:
    """ln Z from the prior, which is NaN with too few temperatures, and from the mixture."""
    rng = np.random.default_rng([state.seed, 0, 0, 2])
    mixtures = state.tuning.mixtures[0]
    by_mixture = from_mixture(target, mixtures, chains.cube, chains.cold_values, rng)
    if len(figures := _figures(state, chains, False)) < 2:
        return (np.nan, np.nan), by_mixture
    value, error = figures[1]
    before = [*state.previous, figures[1]][1]
    # Drifts slower than a round show only in the difference from the round before.
    return (value, float(np.hypot(error, (value - before[0]) / 2))), by_mixture


def _review(state: TemperingState, target: Target, goal: Goal) -> TemperingState:
    """Measure the round so far. If it is far from enough at its end, tune again and start anew."""
    chains = Chains.of(state)
    steps, walkers, _ = chains.cube.shape
    taus = chains.autocorrelation_times(goal.noise)
    tau = taus.max()
    done = min(int(steps / tau) * walkers / goal.nsamples, steps / max(SPAN * tau, FEWEST_STEPS))
    if state.round < FIRST_SAMPLING_ROUND:
        done = 0.0
    over = steps >= SEGMENT << state.round
    if done < 1 and (not over or (done > GOOD_ENOUGH and steps < 4 * SEGMENT << state.round)):
        return replace(state, done=done)
    figures = _figures(state, chains, goal.noise)
    logger.info(
        f"Round {state.round}: {steps} steps at {len(state.tuning.betas)} temperatures, "
        f"autocorrelation time {tau:.1f}, mean ln L {figures[0][0]:.2f}"
        + "".join(f", ln Z {value:.2f} +/- {error:.2f}" for value, error in figures[1:])
    )
    pairs = zip(figures, state.previous, strict=False)
    limited = goal.noise or goal.temperatures or len(state.tuning.betas) == MOST_TEMPERATURES
    overlapping = limited or len(figures) == len(state.previous) == 2
    if (
        done >= 1
        and overlapping
        and all(abs(a[0] - b[0]) < max(0.5, 3 * np.hypot(a[1], b[1])) for a, b in pairs)
    ):
        return replace(state, done=done)
    rng = np.random.default_rng([state.seed, state.segments])
    tuning, ensembles = retune(
        target, state.tuning, state.ensembles, state.records, taus, goal.temperatures, rng
    )
    return replace(
        state,
        round=state.round + 1,
        tuning=tuning,
        ensembles=ensembles,
        records=[],
        previous=figures,
        tuning_steps=state.tuning_steps + steps,
        done=0.0,
    )


def resumed(state: TemperingState, target: Target, goal: Goal) -> TemperingState:
    """A finished run goes on if more samples are now wanted."""
    return _review(state, target, goal) if state.done >= 1 else state


def run_segment(
    state: TemperingState, target: Target, goal: Goal, run_all: RunAll
) -> TemperingState:
    """The state one segment later."""
    tasks = [
        (state.tuning, ensemble, [state.seed, state.segments, index + 1])
        for index, ensemble in enumerate(state.ensembles)
    ]
    ensembles, records = map(list, zip(*run_all(tasks), strict=True))
    state = replace(
        state,
        segments=state.segments + 1,
        ensembles=ensembles,
        records=state.records + records,
        calls=state.calls + sum(record.calls for record in records),
        not_a_number=state.not_a_number + sum(record.not_a_number for record in records),
    )
    # Measuring a long chain takes time too.
    if len(state.records) // len(ensembles) % max(2, (1 << state.round) // 8) == 0:
        return _review(state, target, goal)
    return state
