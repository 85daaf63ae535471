"""The course of a run: cooling from the prior, and then drawing until there are enough samples.

Each round draws from a proposal fitted to all points so far. At first the fit is to a tempered
posterior, at the lowest temperature that those points can show.

The samples come from all rounds, each point weighted by the sum of all proposals (Cornuet et al.
2012, arXiv:0907.1254). That wastes no call, but later proposals were fitted to the earlier points,
which makes all their weights some 5 to 10% too low. So the evidence uses only the last rounds,
each point weighted by its own proposal, which never saw it. Each such round is unbiased.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from bilby.core.utils import logger
from scipy.special import logsumexp, softmax

from ..._support.types import Floats, Stored
from ..checkpoint import OtherProblemError, check_values
from ..method import Outcome, RunAll
from ..protocol import IntegratedTarget, Samples
from ..values import HOPELESS, Estimate, log_allowed_share, usable
from .estimates import Estimator, estimate, ordinary_values
from .evidence import evidence_progress, evidence_rounds
from .moves import parted
from .panels import importance_panels
from .proposal import Proposal, fit_proposal, prior_proposal
from .state import ImportanceState, Round, joined, pooled, read_importance_state
from .weights import effective_size, highest_power, most_samples, pareto_shape, resample

#: Points in a round while cooling, and the effective number that sets each temperature.
COOLING_POINTS, COOLING_EFFECTIVE = 600, 200
#: Beta rises by at most this factor in a round, which gives a narrow mode time to show.
FASTEST_COOLING = 3.0
#: For the same reason small components get more than their weight, which is raised to these powers
#: while cooling and afterwards.
EVENNESS = (0.4, 0.85)
#: Rounds count in the evidence once the pool has this many effective points for each column.
READY_PER_COLUMN = 50
#: Effective points asked of each estimate of ln L, while cooling and afterwards.
COOLING_PRECISION, KEPT_PRECISION = 5.0, 14.0
#: The pool's effective size must reach this many times the samples returned.
EFFECTIVE_PER_SAMPLE = 1.4
#: The share of the samples that may be copies before they are moved. It is the first number at
#: first, and rises to the second as the calls for each sample rise to the third.
FEW_REPEATS, MOST_REPEATS, PATIENCE = 0.03, 0.08, 30
#: Weights with a heavier tail than this cannot be trusted. The run then goes on, to this many
#: times its length, before it gives up.
HEAVIEST_TAIL, PERSISTENCE = 0.7, 2.0
#: Where the evidence's own weights are that heavy, its error is at least this, and is tripled.
HEAVY_TAIL_ERROR = 0.1
#: Bilby drops a few samples when it merges runs, so this many times `nsamples` are returned.
SPARE = 1.06
#: A checkpoint holds the ordinary ln L of this many points.
WITNESSES = 6


@dataclass(frozen=True)
class ImportanceSampling:
    """See `method.Method`.

    guided: whether the run is on the worker's guide.
    near_peak: points to try in place of the target's own hints.
    cost: of a call, beside a cheap model's. Slow models accept repeats sooner.
    """

    worker: Estimator
    nsamples: int
    guided: bool = False
    near_peak: Floats | None = None
    cost: float = 1.0
    name = "importance"
    #: Thirty times what a catalogue's event takes.
    default_max_calls = 1_000_000

    @property
    def target(self) -> IntegratedTarget:
        return self.worker.guide if self.guided and self.worker.guide else self.worker.target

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
        return replace(state, done=self._progress(state))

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
            values > HOPELESS,
            joined(rounds, "log_prior")
            - joined(rounds, "log_total")
            - joined(rounds, "log_passed"),
            -np.inf,
        )
        wanted = min(COOLING_EFFECTIVE, effective_size(base) / 2)
        beta = (
            1.0
            if state.kept
            else min(highest_power(base, values, wanted), FASTEST_COOLING * max(state.betas) or 1.0)
        )
        logs, cube = base + beta * values, joined(rounds, "cube")
        level, effective = float(logsumexp(logs)), effective_size(logs)
        known = hints.near_peak if self.near_peak is None else self.near_peak
        if known is not None and len(rounds) == 1:
            # In case the peak is too narrow for cooling to find. It gains no weight by this.
            near = fit_proposal(known, np.zeros(len(known)), periodic, hints, rng)
            return near, COOLING_POINTS // 2, beta, -np.inf, False
        kept = bool(state.kept) or (
            beta == 1
            and effective >= READY_PER_COLUMN * max(len(periodic) - len(hints.calibration), 2)
        )
        proposal = fit_proposal(cube, logs, periodic, hints, rng, EVENNESS[kept])
        size = max(COOLING_POINTS, sum(each.size for each in rounds) // 7)
        return proposal, size, beta, level, kept

    def step(self, state: ImportanceState, run_all: RunAll) -> ImportanceState:
        rng = np.random.default_rng([state.seed, state.steps, self.guided])
        proposal, size, beta, level, kept = self._plan(state, rng)
        return self.add_round(
            state, self.draw(proposal, size, kept, rng), beta, level, run_all, rng
        )

    def draw(self, proposal: Proposal, size: int, kept: bool, rng: np.random.Generator) -> Round:
        """A round whose points are allowed by the priors, and not yet evaluated."""
        cube = proposal.draw(size, rng)
        log_prior = self.target.log_prior(cube)
        cube, log_prior = cube[log_prior > -np.inf], log_prior[log_prior > -np.inf]
        density, zeros = proposal.log_density(cube), np.zeros(len(cube))
        return Round(proposal, size, cube, log_prior, density, zeros, zeros, density, kept, zeros)

    def add_round(
        self,
        state: ImportanceState,
        new: Round,
        beta: float,
        level: float,
        run_all: RunAll,
        rng: np.random.Generator,
    ) -> ImportanceState:
        """Evaluate a round from `draw`. `level` is ln Z at this beta, so far as it is known."""
        if not len(new.cube):
            return replace(state, steps=state.steps + 1)
        typical = (level - new.log_weights) / max(beta, 1e-300)
        precision = KEPT_PRECISION if beta == 1 and not self.guided else COOLING_PRECISION
        values, drawn = estimate(run_all, new.cube, typical, precision, rng, self.guided)
        new = replace(new, values=np.maximum(usable(values), HOPELESS), drawn=drawn)
        best = np.argsort(-new.values)[: min(WITNESSES, int(np.sum(new.values > HOPELESS)))]
        points = [] if self.guided else self.target.points(new.cube[best], drawn[best])
        state = replace(
            state,
            steps=state.steps + 1,
            calls=state.calls + len(values),
            rounds=pooled(state.rounds, new),
            not_a_number=state.not_a_number + int(np.isnan(values).sum()),
            betas=[*state.betas, beta],
            witnesses=(points, self.target.ordinary_values(points)),
        )
        effective = effective_size(new.log_weights)
        logger.debug(
            f"Round {state.steps}: beta {beta:.3g}, {effective:.0f} effective of {len(values)}"
        )
        sizes = [*state.effective, effective_size(state.log_weights)]
        return replace(state, done=self._progress(state), effective=sizes)

    def _progress(self, state: ImportanceState) -> float:
        if not state.kept:
            return 0.0
        logs = state.log_weights
        repeats = np.interp(
            self.cost * state.calls / self._count,
            [PATIENCE / 3, PATIENCE],
            [FEW_REPEATS, MOST_REPEATS],
        )
        done = min(
            most_samples(logs, float(repeats)) / self._count,
            effective_size(logs) / (EFFECTIVE_PER_SAMPLE * self._count),
            evidence_progress(evidence_rounds(state.kept)),
        )
        return done / PERSISTENCE if done >= 1 and pareto_shape(logs) > HEAVIEST_TAIL else done

    def _evidence(
        self, state: ImportanceState, rng: np.random.Generator
    ) -> tuple[Estimate, Stored]:
        rounds = evidence_rounds(state.kept or state.rounds[-1:])
        logs, size = joined(rounds, "log_weights"), sum(each.size for each in rounds)
        effective, shape = max(effective_size(logs), 1.0), pareto_shape(logs)
        share, share_error = log_allowed_share(lambda count: self.target.allowed_draws(count, rng))
        error = math.sqrt(max(1 / effective - 1 / size, 0) + share_error**2)
        if shape > HEAVIEST_TAIL:
            error = max(3 * error, HEAVY_TAIL_ERROR)
            logger.warning(
                f"The weights of the evidence have a heavy tail (Pareto k = {shape:.2f}), so its "
                f"error has been widened to {error:.2f}. Compare with a run of another seed"
            )
        record = {"efficiency": effective / size, "evidence_pareto_k": shape}
        return (float(logsumexp(logs) - np.log(size) - share), error), record

    def finish(self, state: ImportanceState, run_all: RunAll) -> Outcome:
        rng, logs = np.random.default_rng([state.seed, state.steps, 0]), state.log_weights
        effective, shape = effective_size(logs), pareto_shape(logs)
        count = self._count if state.done >= 1 else int(np.clip(effective, 1, self._count))
        rows = resample(softmax(logs) * count, rng)
        cube, drawn, calls = parted(self.target, state, rows, KEPT_PRECISION, run_all, rng)
        points = self.target.points(cube, drawn)
        evidence, record = self._evidence(state, rng)
        record |= {
            "betas": np.array(state.betas),
            "swap_rates": np.zeros(0),
            "autocorrelation_time": 1.0,
            "steps": state.steps,
            "effective_samples": effective,
            "pareto_k": shape,
            "moved_samples": len(rows) - len(np.unique(rows)),
            "integrated": list(self.target.integrated),
        }
        doubts = [f"the weights have a heavy tail (Pareto k = {shape:.2f})"] * (
            shape > HEAVIEST_TAIL
        )
        values = ordinary_values(run_all, points)
        samples = Samples(points, values, self.target.whole_points(cube, drawn))
        paths, panels = ((np.nan, np.nan), evidence), importance_panels(state, count)
        return Outcome(samples, evidence, doubts, record, paths, calls=calls, panels=panels)
