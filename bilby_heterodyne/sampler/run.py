"""The course of a run: rounds of tuning until two agree, then steps until there are enough samples."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bilby.core.utils import logger

from ..aliases import Floats
from .gibbs import NoiseBlock
from .state import State
from .statistics import autocorrelation_time, evidence, mean_with_error
from .target import Target
from .tempering import COLD, Record, Replica, Tuning, advance, walker_levels
from .tuning import retune

#: Steps in a stretch. Noise updates, checkpoints and the pool's tasks come between stretches.
STRETCH = 30
#: Round n has 2^n stretches.
FEWEST_ROUNDS, MOST_ROUNDS = 3, 8
#: Autocorrelation times that the last round of tuning, and the run itself, must span.
TUNING_SPAN, SAMPLING_SPAN = 8, 30
FEWEST_STEPS = 240

Task = tuple[Tuning, Replica, bool, list[int]]


@dataclass(frozen=True)
class Worker:
    """Runs one stretch of one replica. It keeps nothing from one task to the next but waveforms."""

    target: Target
    noise: NoiseBlock | None

    def __call__(self, task: Task) -> tuple[Replica, Record]:
        tuning, replica, keep_hot, seed = task
        rng, draws = np.random.default_rng(seed), {}
        if self.noise:
            replica, draws = self.noise.update(self.target, replica, rng)
        replica, record = advance(self.target, tuning, replica, STRETCH, keep_hot, rng)
        return replica, replace(record, noise=draws)


@dataclass(frozen=True)
class Chains:
    """A round's records joined up: the cold (steps, walkers, keys) and all (steps, walkers) ln L."""

    cube: Floats
    values: Floats
    levels: np.ndarray

    @classmethod
    def of(cls, state: State) -> "Chains":
        count, records = len(state.replicas), state.records
        cube = [np.concatenate([each.cube[:, :COLD] for each in records[i::count]]) for i in range(count)]
        values = [np.concatenate([each.values for each in records[i::count]]) for i in range(count)]
        levels = np.tile(walker_levels(len(state.tuning.betas)), count)
        return cls(np.concatenate(cube, axis=1), np.concatenate(values, axis=1), levels)

    @property
    def cold_values(self) -> Floats:
        return self.values[:, self.levels == 0]

    def autocorrelation_time(self, noise: bool) -> float:
        """With `noise`, ln L follows the PSD and says nothing of the source's mixing."""
        values = [] if noise else [self.cold_values[..., np.newaxis]]
        return autocorrelation_time(np.concatenate([self.cube, *values], axis=2))


def _end_round(state: State, worker: Worker, temperatures: int | None) -> State:
    assert state.round is not None
    chains = Chains.of(state)
    steps, tau = len(chains.cube), chains.autocorrelation_time(bool(worker.noise))
    figures = [mean_with_error(chains.cold_values)]
    if not worker.noise:
        figures.append(evidence(chains.values, chains.levels, state.tuning.betas))
    steady = all(
        abs(new[0] - old[0]) < max(0.4, 2.5 * np.hypot(new[1], old[1]))
        for new, old in zip(figures, state.previous, strict=False)
    )
    settled = state.round >= FEWEST_ROUNDS and steady and steps >= TUNING_SPAN * tau
    logger.info(
        f"Tuning round {state.round}: {steps} steps, {len(state.tuning.betas)} temperatures, "
        f"autocorrelation time {tau:.1f}, mean ln L {figures[0][0]:.2f}"
        + ("" if worker.noise else f", ln Z {figures[1][0]:.2f} +/- {figures[1][1]:.2f}")
    )
    if not settled and state.round == MOST_ROUNDS:
        logger.warning("heterodyne_mcmc did not settle while tuning: compare with a second seed")
    rng = np.random.default_rng([state.seed, state.stretches])
    tuning, replicas = retune(worker.target, state.tuning, state.replicas, state.records, temperatures, rng)
    return replace(
        state, round=None if settled or state.round == MOST_ROUNDS else state.round + 1,
        tuning=tuning, replicas=replicas, records=[], previous=figures,
        tuning_steps=state.tuning_steps + steps,
    )  # fmt: skip


def stretch(
    state: State, worker: Worker, temperatures: int | None, run_all: Callable[[list[Task]], Iterable[Any]]
) -> State:
    """The state one stretch later. `run_all` applies the worker to a list of tasks."""
    began = time.perf_counter()
    tasks = [
        (state.tuning, replica, state.round is not None, [state.seed, state.stretches, index + 1])
        for index, replica in enumerate(state.replicas)
    ]
    replicas, records = map(list, zip(*run_all(tasks), strict=True))
    state = replace(
        state, stretches=state.stretches + 1, replicas=replicas, records=state.records + records,
        calls=state.calls + sum(record.calls for record in records),
    )  # fmt: skip
    if state.round is not None and len(state.records) == len(replicas) << state.round:
        state = _end_round(state, worker, temperatures)
    return replace(state, seconds=state.seconds + time.perf_counter() - began)


def completion(state: State, nsamples: int, noise: bool) -> float:
    """How much of the sampling is done, from 0 to 1 or more."""
    stretches = len(state.records) // len(state.replicas)
    if state.round is not None or stretches < 2:
        return 0.0
    chains = Chains.of(state)
    steps, walkers, _ = chains.cube.shape
    tau = chains.autocorrelation_time(noise)
    return min(int(steps / tau) * walkers / nsamples, steps / max(SAMPLING_SPAN * tau, FEWEST_STEPS))
