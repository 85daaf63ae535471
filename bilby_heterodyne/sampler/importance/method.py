"""Importance sampling as a method of the sampler: through the levels, and then to the samples."""

import math
from dataclasses import dataclass, field, replace
from operator import methodcaller

import numpy as np
from scipy.special import softmax

from ..._support.types import Floats, Stored
from ..method import Outcome, RunAll
from ..protocol import Ladder, Samples
from ..values import log_allowed_share
from .calls import SharedLevel, Worker, task_rows
from .engine import ROUND_CALLS, advance, enter
from .evidence import HEAVIEST_TAIL, evidence
from .moves import parted
from .panels import importance_panels
from .population import Population, read_population
from .weights import effective_size, most_samples, pareto_tail, resample, truncated

#: A guide hands over once it has this many effective points.
GUIDE_EFFECTIVE = 500
#: Its posterior then has this many times the share of any other cloud in the next level's start.
GUIDE_LEAD = 6.0
#: Rounds count in the evidence once the last level has this many effective points for each column.
READY_PER_COLUMN = 30
#: A round adds at least one part in this many to a level's calls.
GROWTH = 6
#: The error in ln Z that a run must reach.
EVIDENCE_ERROR = 0.09
#: The effective number of points must reach this many times the samples returned.
EFFECTIVE_PER_SAMPLE = 1.4
#: In that number no point counts for more than this many samples. Under a heavy tail the cost would
#: otherwise grow faster than the number of samples.
MOST_COPIES = 5.0
#: But a huge weight may stand for a mode, which only the next round's draws about it can show. So
#: the weights as they stand must have half that effective number, or this many.
UNSMOOTHED_EFFECTIVE = 750
#: The share of the samples that may be copies before they are moved.
REPEATS = 0.12
#: Bilby drops a few samples when it merges runs, so this many times `nsamples` are returned.
SPARE = 1.06
#: A run has not converged if its Pareto shape is too high by this many of its standard errors.
SIGNIFICANCE = 2.0


@dataclass(frozen=True)
class ImportanceState:
    """Where a run stands.

    population: that of the current level, or None before the first.
    earlier_calls: those of each level before it. effective: its effective size after each round.
    settled: whether its rounds lack their proposals, so that none can be added to them.
    """

    seed: int
    steps: int = 0
    done: float = 0.0
    population: Population | None = None
    earlier_calls: list[int] = field(default_factory=list)
    effective: list[float] = field(default_factory=list)
    settled: bool = False

    @property
    def calls(self) -> int:
        """Of the current level."""
        return self.population.calls if self.population else 0

    @property
    def not_a_number(self) -> int:
        return self.population.not_a_number if self.population else 0


@dataclass(frozen=True)
class ImportanceSampling:
    """See `method.Method`."""

    ladder: Ladder
    nsamples: int
    #: A hundred times what a catalogue's event takes.
    default_max_calls = 1_000_000

    @property
    def name(self) -> str:
        return "guided" if len(self.ladder.levels) > 1 else "importance"

    @property
    def worker(self) -> Worker:
        return Worker([*self.ladder.levels, self.ladder])

    @property
    def _count(self) -> int:
        """The samples to pick, of which the last weights drop some."""
        return math.ceil(SPARE * math.exp(2 * min(self.ladder.scatter, 1)) * self.nsamples)

    def _is_last(self, state: ImportanceState) -> bool:
        return len(state.earlier_calls) == len(self.ladder.levels) - 1

    def _level(self, state: ImportanceState, run_all: RunAll) -> SharedLevel:
        index = len(state.earlier_calls)
        return SharedLevel(self.ladder.levels[index], index, run_all)

    def start(self, seed: int) -> ImportanceState:
        return ImportanceState(seed)

    def restore(self, stored: Stored) -> ImportanceState:
        population = stored["population"] and read_population(stored["population"])
        state = replace(ImportanceState(**stored), population=population)
        if not (population and state.settled):
            return replace(state, done=self._progress(state))
        if population.effective >= self.nsamples:
            return replace(state, done=1.0)
        clouds = [population.clouds()[0], *self.ladder.clouds]
        begun = enter(self.ladder.domain, clouds, np.random.default_rng(state.seed))
        return ImportanceState(state.seed, population=begun)

    def stage(self, state: ImportanceState) -> str:
        level = self.ladder.levels[len(state.earlier_calls)]
        if state.done:
            return f"drawing with {level.name}"
        beta = max(state.population.betas, default=0.0) if state.population else 0.0
        return f"exploring with {level.name}, at beta {beta:.2g}"

    def step(self, state: ImportanceState, run_all: RunAll) -> ImportanceState:
        """One round: of a guide's level, or else one that tunes the last level or counts in it."""
        rng = np.random.default_rng([state.seed, state.steps])
        ladder = self.ladder
        population = state.population or enter(ladder.domain, ladder.clouds, rng, ladder.examples)
        ready = READY_PER_COLUMN * max(len(ladder.domain.periodic), 2)
        is_ready = population.effective >= ready and population.is_settled
        counted = self._is_last(state) and (state.done > 0 or is_ready)
        calls = max(ROUND_CALLS, population.calls // GROWTH)
        if counted and state.done:
            calls = int(np.clip(population.calls * (1 / state.done - 1), calls / 4, calls))
        level = self._level(state, run_all)
        population = advance(population, ladder.domain, level, rng, calls, counted)
        state = replace(
            state,
            steps=state.steps + 1,
            population=population,
            effective=[*state.effective, population.effective][: len(population.rounds)],
        )
        if self._is_last(state):
            return replace(state, done=self._progress(state))
        # A guide that is itself hard to sample is not worth waiting for.
        is_done = population.effective >= GUIDE_EFFECTIVE and population.is_settled
        if not is_done and population.calls < 25 * GUIDE_EFFECTIVE:
            return state
        clouds = [*population.clouds(), *ladder.clouds]
        return replace(
            state,
            population=enter(ladder.domain, clouds, rng, population.handed_on(), GUIDE_LEAD),
            earlier_calls=[*state.earlier_calls, population.calls],
            effective=[],
        )

    def _progress(self, state: ImportanceState) -> float:
        if not (state.population and any(each.counted for each in state.population.rounds)):
            return 0.0
        logs = pareto_tail(state.population.log_weights()).log_weights
        wanted = EFFECTIVE_PER_SAMPLE * SPARE * self.nsamples
        cut = truncated(logs, min(MOST_COPIES / self._count, 1))
        least = min(
            most_samples(logs, REPEATS) / self._count,
            effective_size(cut) / wanted,
            state.population.effective / min(wanted / 2, UNSMOOTHED_EFFECTIVE),
            *state.population.settling().values(),
            (EVIDENCE_ERROR / (evidence(state.population).error + 1e-9)) ** 2,
        )
        return max(least, 1e-9)

    def _samples(self, cube: Floats, drawn: Floats, run_all: RunAll) -> Samples:
        calls = [methodcaller("samples", cube[rows], drawn[rows]) for rows in task_rows(len(cube))]
        return Samples.joined(run_all([(len(self.ladder.levels), call) for call in calls]))

    def _highest(self, population: Population, run_all: RunAll) -> float:
        """The highest ln L at any peak's best point. That peak may be too narrow for a sample."""
        values = population.joined("values")
        rows = [np.where(own, values, -np.inf).argmax() for own in population.by_peak().values()]
        cube, drawn = (population.joined(name)[rows] for name in ("cube", "drawn"))
        return float(self._samples(cube, drawn, run_all).values.max())

    def finish(self, state: ImportanceState, run_all: RunAll) -> Outcome:
        while not (self._is_last(state) and state.population and state.population.effective):
            state = self.step(state, run_all)
        population = state.population
        rng = np.random.default_rng([state.seed, state.steps, 0])
        shape, shape_error, logs = pareto_tail(population.log_weights())
        effective = effective_size(logs)
        count = self._count if state.done >= 1 else int(np.clip(effective, 1, self._count))
        if state.settled:  # It gives the samples that its own release gave.
            logs = population.log_weights()
            effective = effective_size(logs)
            count = math.ceil(SPARE * self.nsamples)
        rows = resample(softmax(logs) * count, rng)
        level = self._level(state, run_all)
        cube, drawn, calls = parted(population, rows, self.ladder.domain, level, rng)
        found = evidence(population)
        share, share_error = log_allowed_share(lambda n: self.ladder.domain.allowed_draws(n, rng))
        estimate = found.value - share, math.hypot(found.error, share_error)
        record: Stored = {
            "efficiency": found.efficiency,
            "evidence_pareto_k": found.shape,
            "betas": np.array(population.betas),
            "swap_rates": np.zeros(0),
            "autocorrelation_time": 1.0,
            "steps": state.steps,
            "effective_samples": effective,
            "pareto_k": shape,
            "moved_samples": len(rows) - len(np.unique(rows)),
            "integrated": list(self.ladder.integrated),
        }
        if state.earlier_calls:
            record |= {
                "guide": self.ladder.levels[0].name,
                "guide_dropped": False,
                "guide_calls": sum(state.earlier_calls),
                "model_calls": population.calls + calls,
                "correction_efficiency": effective / population.calls,
            }
        heavy = [f"the weights have a heavy tail (Pareto k = {shape:.2f})"]
        return Outcome(
            samples=self._samples(cube, drawn, run_all),
            evidence=estimate,
            doubts=heavy if shape - SIGNIFICANCE * shape_error > HEAVIEST_TAIL else [],
            record=record,
            paths=((np.nan, np.nan), estimate),
            calls=calls,
            panels=importance_panels(population, state.effective, count),
            most_samples=math.ceil(SPARE * self.nsamples),
            highest=self._highest(population, run_all),
        )
