"""Parallel tempering as a sampling method: starting, resuming and finishing a run."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from bilby.core.result import Result
from bilby.core.utils import logger

from ..._support.progress import progress
from ..._support.types import Integers, Stored
from ..checkpoint import OtherProblemError
from ..method import Outcome, RunAll
from ..protocol import Samples
from .ensemble import COLD
from .evidence import reported
from .panels import tempering_panels
from .realignment import realigned
from .run import SEGMENT, Chains, Goal, Worker, final_evidences, resumed, run_segment, swap_rates
from .state import TemperingState, read_state
from .tuning import start

#: At most this many times `nsamples` are returned, since Bilby post-processes every one.
MOST_RETURNED = 1.5


@dataclass(frozen=True)
class Tempering:
    """See `method.Method`.

    ensembles: how many a new run has.
    tolerance: by how much ln L at a checkpoint's points may differ from what it holds.
    """

    worker: Worker
    goal: Goal
    ensembles: int
    tolerance: float
    name = "tempering"
    #: Ten times what the slowest converging run in the manual takes.
    default_max_calls = 50_000_000

    def start(self, seed: int) -> TemperingState:
        rng = np.random.default_rng(seed)
        noise = self.worker.noise
        tuning, ensembles = start(self.worker.target, self.ensembles, self.goal.temperatures, rng)
        ensembles = [replace(each, noise=noise.first_values if noise else {}) for each in ensembles]
        return TemperingState(seed, 0, 1, 0.0, tuning, ensembles, [], [], 0, 0)

    def restore(self, stored: Stored) -> TemperingState:
        state = read_state(stored)
        target = self.worker.target
        if state.tuning.repeats.shape != target.periodic.shape:
            raise OtherProblemError("likelihood, in which other parameters can be integrated out")
        state = resumed(realigned(state, self.worker, self.tolerance), target, self.goal)
        noise = self.worker.noise
        if noise and state.done < 1 and not all(noise.allows(e.noise) for e in state.ensembles):
            logger.warning("The checkpoint's noise model has other lines, so its run starts again")
            return self.start(state.seed)
        return state

    def stage(self, state: TemperingState) -> str:
        return f"tempering, in round {state.round}"

    def step(self, state: TemperingState, run_all: RunAll) -> TemperingState:
        return run_segment(state, self.worker.target, self.goal, run_all)

    def finish(self, state: TemperingState, run_all: RunAll) -> Outcome:
        while not state.records:  # It was stopped between two rounds.
            state = self.step(state, run_all)
        chains = Chains.of(state)
        noise = self.worker.noise
        tau = float(chains.autocorrelation_times(noise is not None).max())
        spacing = min(tau, len(chains.cube))
        samples = self._independent_samples(state, chains, spacing)
        panels = tempering_panels(state, chains, spacing, len(samples.points))
        outcome = partial(Outcome, samples, burn_in=state.tuning_steps, panels=panels)
        record = {
            "betas": state.tuning.betas,
            "swap_rates": swap_rates(state),
            "autocorrelation_time": tau,
            "steps": len(chains.cube),
        }
        if noise is None:
            paths = final_evidences(state, chains, self.worker.target)
            return outcome(reported(*paths), [], record, paths)
        logger.info("heterodyne_mcmc gives no evidence: hot chains share the cold chain's PSD")
        names = noise.first_values
        draws = {
            name: np.concatenate([each.noise[name] for each in state.records]) for name in names
        }
        # The walkers moved under the last draw of their record.
        per_record = len(next(iter(draws.values()))) // len(state.records)

        def attach(result: Result, records: Integers) -> None:
            noise.attach(result, draws, (records + 1) * per_record - 1)

        return outcome((np.nan, np.nan), [], record, None, attach=attach)

    def _independent_samples(self, state: TemperingState, chains: Chains, tau: float) -> Samples:
        """Cold walkers `tau` steps apart. Each one's origin is the index of its record."""
        count = len(state.ensembles)
        length = len(chains.cube)
        steps = length - 1 - np.rint(tau * np.arange(int(length / tau))[::-1]).astype(int)
        step, walker = (
            each.ravel() for each in np.meshgrid(steps, range(count * COLD), indexing="ij")
        )
        most = math.ceil(MOST_RETURNED * self.goal.nsamples)
        if len(step) > most and not state.keeps_all:
            kept = np.sort(np.random.default_rng(state.seed).choice(len(step), most, replace=False))
            step = step[kept]
            walker = walker[kept]
        records = step // SEGMENT * count + walker // COLD
        rng = np.random.default_rng([state.seed, 0, 0, 1])
        parts = []
        for index in progress(np.unique(records).tolist(), "Drawing the marginalized parameters"):
            target = self.worker.under({k: v[-1] for k, v in state.records[index].noise.items()})
            rows = step[records == index], walker[records == index]
            parts.append(target.samples(chains.cube[rows], chains.cold_values[rows], rng))
        own_noise = self.worker.noise is not None
        return replace(Samples.joined(parts), origins=np.sort(records), own_noise=own_noise)
