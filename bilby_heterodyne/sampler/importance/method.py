"""The course of a run: cooling from the prior, and then the rounds that count.

Each round draws from a proposal fitted to all points so far. At first the fit is to a tempered
posterior, at the lowest temperature that those points can show. Once that is the posterior
itself, later rounds are kept. A kept point is weighted by the proposal that it came from, which
never saw it, so the evidence is unbiased and its error is the plain one of a mean.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from bilby.core.utils import logger
from scipy.special import logsumexp, softmax

from ..._support.types import Floats, Stored
from ...target.protocol import Estimates, IntegratedTarget, Samples
from ..checkpoint import OtherProblemError, check_values
from ..method import Outcome, RunAll
from ..values import HOPELESS, log_allowed_share, usable
from .proposal import Proposal, fit_proposal, prior_proposal
from .state import ImportanceState, Round, joined, pooled, read_importance_state
from .weights import choose_distinct, effective_size, highest_power, inclusion, pareto_shape

#: Points in a round while cooling, and the effective number that sets each temperature.
COOLING_POINTS, COOLING_EFFECTIVE = 600, 120
#: Rounds are kept once the pool has this many effective points for each strong column.
READY_PER_COLUMN = 70
#: Points in one task for a pool. It is fixed, so that the samples do not depend on the pool.
TASK_POINTS = 50
#: Effective points asked of each estimate of ln L, while cooling and afterwards.
COOLING_PRECISION, KEPT_PRECISION = 5.0, 14.0
#: The most of the posterior's weight that may be cut from the largest weights to make the samples
#: distinct. It is below the noise of a thousand samples' CDF.
MOST_CUT = 0.015
#: The effective sample size must reach this, and this many times the samples returned.
FEWEST_EFFECTIVE, EFFECTIVE_PER_SAMPLE = 500, 1.5
#: Weights with a heavier tail than this cannot be trusted. The run then goes on, to this many
#: times its length, before it gives up.
HEAVIEST_TAIL, PERSISTENCE = 0.7, 3.0
#: Bilby drops a few samples when it merges runs, so this many times `nsamples` are returned.
SPARE = 1.06

#: Points, the ln L at which each would have an average weight, the precision, and the seed.
EstimateTask: TypeAlias = tuple[Floats, Floats, float, list[int]]


@dataclass(frozen=True)
class Estimator:
    """Does the tasks of a round."""

    target: IntegratedTarget

    def __call__(self, task: EstimateTask) -> Estimates:
        cube, typical, precision, seed = task
        return self.target.estimate(cube, typical, precision, np.random.default_rng(seed))


@dataclass(frozen=True)
class ImportanceSampling:
    """See `method.Method`."""

    worker: Estimator
    nsamples: int
    name = "importance"
    #: Thirty times what a catalogue's event takes.
    default_max_calls = 1_000_000

    @property
    def target(self) -> IntegratedTarget:
        return self.worker.target

    @property
    def _count(self) -> int:
        return math.ceil(SPARE * self.nsamples)

    def start(self, seed: int) -> ImportanceState:
        return ImportanceState(seed)

    def restore(self, stored: Stored, version: int) -> ImportanceState:
        state = read_importance_state(stored)
        if state.rounds and state.rounds[0].cube.shape[1] != len(self.target.periodic):
            raise OtherProblemError("likelihood, in which other parameters can be integrated out")
        check_values(state.witnesses[1], self.target.ordinary_values(state.witnesses[0]))
        return replace(state, done=self._progress(state.kept))

    def _plan(
        self, state: ImportanceState, rng: np.random.Generator
    ) -> tuple[Proposal, int, float, float, bool]:
        """The next proposal, its round's size, beta, ln Z at that beta, and whether it is kept."""
        periodic, hints, rounds = self.target.periodic, self.target.hints, state.rounds
        if not any(np.any(each.values > HOPELESS) for each in rounds):
            if state.steps >= 100:
                raise ValueError(
                    "No draw from the priors meets their constraints and has a finite ln L"
                )
            return prior_proposal(len(periodic)), COOLING_POINTS, 0.0, -np.inf, False
        values = joined(rounds, "values")
        base = np.where(
            values > HOPELESS, joined(rounds, "log_prior") - joined(rounds, "log_total"), -np.inf
        )
        wanted = min(COOLING_EFFECTIVE, effective_size(base) / 2)
        beta = 1.0 if state.kept else highest_power(base, values, wanted)
        logs, cube = base + beta * values, joined(rounds, "cube")
        level, effective = float(logsumexp(logs)), effective_size(logs)
        if hints.near_peak is not None and len(rounds) == 1:
            # In case the peak is too narrow for cooling to find. Its weights are still the prior's.
            near = fit_proposal(
                hints.near_peak, np.zeros(len(hints.near_peak)), periodic, hints, rng
            )
            return near, COOLING_POINTS // 3, beta, -np.inf, False
        proposal = fit_proposal(cube, logs, periodic, hints, rng)
        kept = bool(state.kept) or (
            beta == 1 and effective >= READY_PER_COLUMN * max(len(proposal.strong), 2)
        )
        drawn = sum(each.size for each in rounds)
        size = max(COOLING_POINTS, drawn // (4 if kept else 6))
        if state.done > 0.2:
            size = min(
                size, int(sum(each.size for each in state.kept) * (1.1 / min(state.done, 0.95) - 1))
            )
        return proposal, size, beta, level, kept

    def step(self, state: ImportanceState, run_all: RunAll) -> ImportanceState:
        rng = np.random.default_rng([state.seed, state.steps])
        proposal, size, beta, level, kept = self._plan(state, rng)
        cube = proposal.draw(size, rng)
        log_prior = self.target.log_prior(cube)
        cube, log_prior = cube[log_prior > -np.inf], log_prior[log_prior > -np.inf]
        if not len(cube):
            return replace(state, steps=state.steps + 1)
        log_proposal = proposal.log_density(cube)
        typical = (level - log_prior + log_proposal) / max(beta, 1e-300)
        precision = KEPT_PRECISION if beta == 1 else COOLING_PRECISION
        tasks = [
            (
                cube[at : at + TASK_POINTS],
                typical[at : at + TASK_POINTS],
                precision,
                [state.seed, state.steps, at + 1],
            )
            for at in range(0, len(cube), TASK_POINTS)
        ]
        values, drawn = (np.concatenate(part) for part in zip(*run_all(tasks), strict=True))
        new = Round(
            proposal,
            size,
            cube,
            log_prior,
            log_proposal,
            np.maximum(usable(values), HOPELESS),
            drawn,
            log_proposal,
            kept,
        )
        best = np.argsort(-new.values)[: min(8, int(np.sum(new.values > HOPELESS)))]
        points = self.target.points(cube[best], drawn[best])
        state = replace(
            state, steps=state.steps + 1, calls=state.calls + len(cube), rounds=pooled(state.rounds, new),
            not_a_number=state.not_a_number + int(np.isnan(values).sum()), betas=[*state.betas, beta],
            witnesses=(points, self.target.ordinary_values(points)),
        )  # fmt: skip
        logger.debug(
            f"Round {state.steps}: beta {beta:.3g}, {effective_size(new.log_weights):.0f} effective of {size}, kept {kept}"
        )
        return replace(state, done=self._progress(state.kept))

    def _progress(self, kept: list[Round]) -> float:
        if not kept:
            return 0.0
        logs = joined(kept, "log_weights")
        weights = np.sort(softmax(logs))[::-1]
        # The most distinct samples that cutting no more than MOST_CUT allows.
        above = np.cumsum(weights) - weights * np.arange(1, len(weights) + 1)
        ceiling = np.interp(MOST_CUT, above, weights)
        wanted = max(FEWEST_EFFECTIVE, EFFECTIVE_PER_SAMPLE * self._count)
        done = min((1 - MOST_CUT) / ceiling / self._count, effective_size(logs) / wanted)
        return float(
            done / PERSISTENCE if done >= 1 and pareto_shape(logs) > HEAVIEST_TAIL else done
        )

    def finish(self, state: ImportanceState, run_all: RunAll) -> Outcome:
        rng, rounds = (
            np.random.default_rng([state.seed, state.steps, 0]),
            state.kept or state.rounds[-1:],
        )
        logs, size = joined(rounds, "log_weights"), sum(each.size for each in rounds)
        effective, shape = effective_size(logs), pareto_shape(logs)
        chances, cut = inclusion(
            logs, self._count if state.done >= 1 else int(np.clip(effective, 1, self._count))
        )
        rows = choose_distinct(chances, rng)
        points = self.target.points(joined(rounds, "cube")[rows], joined(rounds, "drawn")[rows])
        share, share_error = log_allowed_share(lambda count: self.target.allowed_draws(count, rng))
        error = math.sqrt(max(1 / max(effective, 1) - 1 / size, 0) + share_error**2)
        evidence = float(logsumexp(logs) - np.log(size) - share), error
        doubts = []
        if shape > HEAVIEST_TAIL:
            doubts.append(
                f"the weights have a heavy tail (Pareto k = {shape:.2f}), so part of the posterior may be missed"
            )
        record = {
            "betas": np.array(state.betas),
            "swap_rates": np.zeros(0),
            "autocorrelation_time": 1.0,
            "steps": state.steps,
            "effective_samples": effective,
            "efficiency": effective / size,
            "pareto_k": shape,
            "weight_cut": cut,
            "integrated": list(self.target.integrated),
        }
        samples = Samples(points, self.target.ordinary_values(points))
        return Outcome(samples, evidence, doubts, record, ((np.nan, np.nan), evidence))
