"""A run of the engine: through the levels, round by round, and then to the samples."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from operator import methodcaller

import numpy as np
from scipy.special import softmax

from .._support.types import Floats, Integers, Stored
from .levels import RunAll, SharedLevel, task_rows
from .moves import move_copies
from .population import Population, evidence, read_population
from .protocol import Particles, Samples, Schedule
from .rounds import advance, enter, make_kernel, move, walkers_at
from .weights import (
    HOPELESS,
    Estimate,
    effective_size,
    log_allowed_share,
    most_samples,
    resample,
    truncated,
)

#: A guide hands over once it has this many effective points.
GUIDE_EFFECTIVE = 500
#: Its posterior then has this many times the share of other particles in the next level's start.
GUIDE_LEAD = 6.0
#: The posterior has been found once the last level has this many effective points for each column.
READY_PER_COLUMN = 30
#: The fewest calls in a round. A level that costs more than the second number has fewer, since
#: a new fit is then cheap beside them.
ROUND_CALLS = 450
COSTLY = 15.0
#: A round adds at least one part in this many to a level's calls.
GROWTH = 6
#: The fitted proposals have failed if so many calls have given fewer effective points than the
#: second number for each. The points are then moved.
PATIENCE = 30_000
LEAST_EFFICIENCY = 0.002
#: There are this many walkers for each column, but no fewer than the second number. With nothing
#: known beforehand there are the third, which keeps a mode that has 1% of the weight.
WALKERS_PER_COLUMN = 60
FEWEST_WALKERS = 400
SEARCHING_WALKERS = 1500
#: The beta by which a tempered run's start has faded.
FADE = 0.3
#: The error in ln Z that a run must reach.
EVIDENCE_ERROR = 0.09
#: The most evidence that may remain, as a share of that found. It is nested sampling's usual one.
REMAINING_EVIDENCE = 0.1
#: The effective number of points must reach this many times the samples returned.
EFFECTIVE_PER_SAMPLE = 1.4
#: Or this many while the weights' tail is heavy. If it still is then, the run has not converged.
EFFECTIVE_IF_HEAVY = 4.0
#: No point gives more than this many samples. Under a heavy tail the cost would
#: otherwise grow faster than the number of samples.
MOST_COPIES = 5.0
#: But a huge weight in the latest rounds may stand for a mode. So with those as they stand, there
#: must be half that effective number, or this many.
UNSMOOTHED_EFFECTIVE = 750
#: The share of the samples that may be copies before they are moved.
REPEATS = 0.12
#: Bilby drops a few samples when it merges runs, so this many times `nsamples` are returned.
SPARE = 1.06
NO_EVIDENCE = (math.nan, math.nan)


@dataclass(frozen=True)
class State:
    """Where a run stands between two rounds.

    done: how much of the goal has been reached, which is 1 or more at the end.
    population: that of the current level. earlier_calls: those of each level before it.
    history: after each of its rounds, its calls, its effective size, and ln Z and its error by that
        round alone if it is one of production.
    """

    seed: int
    population: Population
    steps: int = 0
    done: float = 0.0
    earlier_calls: list[int] = field(default_factory=list)
    history: list[tuple[float, ...]] = field(default_factory=list)

    def as_stored(self) -> Stored:
        """The state in built-in types and arrays alone."""
        stored = asdict(self)
        stored["population"]["earlier"] = tuple(self.population.earlier or ()) or None
        return stored


@dataclass(frozen=True)
class Outcome:
    """A finished run. Values are ratios where the problem's are.

    evidence: ln Z and its error. doubts: why the run cannot be trusted, if it cannot.
    record: the entries for `meta_data["heterodyne_mcmc"]`. calls: those of the user's model.
    most_samples: how many of the samples to return. highest: the highest ln L that the run met.
    log_priors: those of the samples, which the last check adds.
    """

    samples: Samples
    evidence: Estimate
    doubts: list[str]
    record: Stored
    calls: int
    most_samples: int
    highest: float = -math.inf
    log_priors: Floats | None = None


@dataclass(frozen=True)
class Run:
    """The rules of a run. Each step is a function of the state alone, so it can stop anywhere.

    temperatures: the least number of values that beta takes, if the points are moved.
    surplus: a factor on the number of samples that are picked.
    """

    schedule: Schedule
    nsamples: int
    temperatures: int = 2
    surplus: float = 1.0

    @property
    def count(self) -> int:
        """The samples to pick, of which the last weights drop some."""
        for_weights = self.surplus * math.exp(2 * min(self.schedule.scatter, 1))
        return math.ceil(SPARE * for_weights * self.nsamples)

    @property
    def _walkers(self) -> int:
        fewest = FEWEST_WALKERS if self.schedule.particle_sets else SEARCHING_WALKERS
        return max(WALKERS_PER_COLUMN * len(self.schedule.domain.periodic), fewest)

    def _is_last(self, state: State) -> bool:
        return len(state.earlier_calls) == len(self.schedule.levels) - 1

    def _level(self, state: State, run_all: RunAll) -> SharedLevel:
        index = len(state.earlier_calls)
        return SharedLevel(self.schedule.levels[index], index, run_all)

    def start(self, seed: int, particle_sets: Sequence[Particles] = ()) -> State:
        """The first state. `particle_sets` are further points to start from."""
        schedule = self.schedule
        rng = np.random.default_rng(seed)
        particle_sets = [*particle_sets, *schedule.particle_sets]
        population = enter(schedule.domain, particle_sets, rng, schedule.examples)
        fade = FADE if schedule.is_tempered and particle_sets else 1.0
        return State(seed, replace(population, fade=fade))

    def restore(self, stored: Stored) -> State:
        """A stored state, with its progress measured against this run's goal."""
        state = replace(State(**stored), population=read_population(stored["population"]))
        return replace(state, done=self.progress(state))

    def stage(self, state: State) -> str:
        """What the run is doing, in words for the log."""
        name = self.schedule.levels[len(state.earlier_calls)].name
        if state.done:
            return f"drawing with {name}"
        return f"exploring with {name}, at beta {[0.0, *state.population.betas][-1]:.2g}"

    def _must_move(self, population: Population) -> bool:
        """Whether the next round resamples and moves, in place of drawing from a fit."""
        if population.is_moved or not population.effective:
            return population.is_moved
        if self.schedule.is_tempered:
            return bool(np.sum(population.joined("values") > HOPELESS) >= self._walkers / 4)
        logs = truncated(population.log_weights(), LEAST_EFFICIENCY * 10)
        calls = population.calls
        return calls > PATIENCE and effective_size(logs) < LEAST_EFFICIENCY * calls

    def _drawn(self, state: State, level: SharedLevel, rng: np.random.Generator) -> Population:
        population = state.population
        ready = READY_PER_COLUMN * max(len(self.schedule.domain.periodic), 2)
        is_ready = population.effective >= ready and population.least_settled >= 1
        is_last = self._is_last(state)
        is_production = is_last and (state.done > 0 or is_ready)
        fewest = round(ROUND_CALLS / math.cbrt(max(level.cost / COSTLY, 1)))
        calls = max(fewest, population.calls // GROWTH)
        if self.schedule.is_tempered:
            calls = self._walkers
        elif is_production and state.done:
            calls = int(np.clip(population.calls * (1 / state.done - 1), calls / 4, calls))
        return advance(population, self.schedule.domain, level, rng, calls, is_production, is_last)

    def step(self, state: State, run_all: RunAll) -> State:
        """The state after one more round."""
        rng = np.random.default_rng([state.seed, state.steps])
        schedule = self.schedule
        level = self._level(state, run_all)
        if self._must_move(state.population):
            highest = len(set(state.population.betas)) / (self.temperatures - 1)
            population = move(state.population, schedule.domain, level, rng, self._walkers, highest)
        else:
            population = self._drawn(state, level, rng)
        last = next(
            (each.evidence for each in population.rounds[-1:] if each.is_production), NO_EVIDENCE
        )
        history = [*state.history, (population.calls, population.effective, *last)]
        state = replace(state, steps=state.steps + 1, population=population, history=history)
        if self._is_last(state):
            return replace(state, done=self.progress(state))
        # A guide that is itself hard to sample is not worth waiting for.
        is_done = population.effective >= GUIDE_EFFECTIVE and population.least_settled >= 1
        if not is_done and population.calls < 25 * GUIDE_EFFECTIVE:
            return state
        particle_sets = [*population.particle_sets(), *schedule.particle_sets]
        return replace(
            state,
            population=enter(
                schedule.domain, particle_sets, rng, population.handed_on(), GUIDE_LEAD
            ),
            earlier_calls=[*state.earlier_calls, population.calls],
            history=[],
        )

    def sample_log_weights(self, population: Population) -> Floats:
        """ln of the weights by which samples are picked. The largest are smoothed and cut down."""
        return truncated(population.tail.log_weights, min(MOST_COPIES / self.count, 1))

    def progress(self, state: State) -> float:
        """The least of the shares that have been reached of each of the run's goals."""
        population = state.population
        if not population.is_tuned:
            return 0.0
        logs = self.sample_log_weights(population)
        per_sample = EFFECTIVE_IF_HEAVY if population.tail.is_heavy else EFFECTIVE_PER_SAMPLE
        wanted = per_sample * SPARE * self.nsamples
        least = min(
            most_samples(logs, REPEATS) / self.count,
            effective_size(logs) / wanted,
            effective_size(population.with_latest(logs)) / min(wanted / 2, UNSMOOTHED_EFFECTIVE),
            population.least_settled,
            REMAINING_EVIDENCE / max(population.remaining_evidence, 1e-9),
            (EVIDENCE_ERROR / evidence(population).error) ** 2,
        )
        return max(least, 1e-9)

    def samples(self, cube: Floats, drawn: Floats, run_all: RunAll) -> Samples:
        """The user's samples for these points of the last level."""
        calls = [methodcaller("samples", cube[rows], drawn[rows]) for rows in task_rows(len(cube))]
        return Samples.joined(run_all([(len(self.schedule.levels), call) for call in calls]))

    def best(self, population: Population, run_all: RunAll) -> Samples:
        """The few heaviest points, and each peak's highest, which may give no sample."""
        values = population.joined("values")
        rows = [np.where(own, values, -np.inf).argmax() for own in population.by_peak().values()]
        rows += np.argsort(-population.log_weights())[: min(8, int(population.effective))].tolist()
        cube, drawn = (population.joined(name)[rows] for name in ("cube", "drawn"))
        return self.samples(cube, drawn, run_all)

    def finish(self, state: State, run_all: RunAll) -> Outcome:
        """The outcome, also of a run that has been stopped short."""
        while not (self._is_last(state) and state.population.effective):
            state = self.step(state, run_all)
        logs = self.sample_log_weights(state.population)
        count = self.count if state.done >= 1 else int(np.clip(effective_size(logs), 1, self.count))
        rng = np.random.default_rng([state.seed, state.steps, 0])
        return self.outcome(state, resample(softmax(logs) * count, rng), run_all)

    def outcome(self, state: State, rows: Integers, run_all: RunAll) -> Outcome:
        """The outcome whose samples are these rows of the state's population."""
        population = state.population
        domain = self.schedule.domain
        rng = np.random.default_rng([state.seed, state.steps, 1])
        picked = walkers_at(population, rows, domain)
        kernel = make_kernel(population, picked, domain, self._level(state, run_all), 1.0)
        picked, calls = move_copies(kernel, picked, rng)

        found = evidence(population)
        share, share_error = log_allowed_share(lambda count: domain.allowed_draws(count, rng))
        shape, _, logs = population.tail
        method = "guided" if state.earlier_calls else "importance"
        record: Stored = {
            "method": "tempering" if population.is_moved or self.schedule.is_tempered else method,
            "seed": state.seed,
            "efficiency": found.efficiency,
            "evidence_pareto_k": shape,
            "betas": np.array(population.betas),
            "steps": state.steps,
            "effective_samples": effective_size(logs),
            "pareto_k": shape,
            "moved_samples": len(rows) - len(np.unique(rows)),
            "integrated": list(self.schedule.integrated),
            "not_a_number": population.not_a_number,
        }
        if state.earlier_calls:
            record |= {
                "guide": self.schedule.levels[0].name,
                "guide_calls": sum(state.earlier_calls),
                "model_calls": population.calls + calls,
                "correction_efficiency": effective_size(logs) / population.calls,
            }
        doubt = f"the weights have a heavy tail (Pareto k = {shape:.2f})"
        return Outcome(
            samples=self.samples(picked.cube, picked.drawn, run_all),
            evidence=(found.value - share, math.hypot(found.error, share_error)),
            doubts=[doubt] if population.tail.is_heavy else [],
            record=record,
            calls=population.calls + calls,
            most_samples=math.ceil(SPARE * self.nsamples),
            highest=float(self.best(population, run_all).values.max()),
        )
