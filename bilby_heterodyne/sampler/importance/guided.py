"""Exploring with a cheap guide model, and correcting to the user's own.

The guide is sampled first. Its posterior then shapes the proposals, and it screens each draw: a
point that the guide finds unlikely is passed to the user's model only now and then, and counts
for that much more when it is. So every weight is the user's model's, whatever the guide says. A
guide that proves poor is dropped, and the run cools from the prior as if there had been none.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from bilby.core.utils import logger
from scipy.special import log_softmax, logsumexp

from ..._support.types import Stored
from ..method import Outcome, RunAll
from ..protocol import Guide
from ..values import HOPELESS, usable
from .estimates import Estimator, estimate
from .method import COOLING_PRECISION, ImportanceSampling
from .proposal import fit_proposal
from .state import ImportanceState, Round, read_importance_state
from .weights import effective_size, inclusion, resample

#: The guide is sampled until it has this many effective points.
GUIDE_EFFECTIVE = 1200
#: In fitting a proposal, the guide's points count for at most this many of the model's own.
GUIDE_WORTH = 600
#: A point of average weight passes with this chance, divided by the root of the model's cost.
USUAL_CHANCE = 1.2
#: The chance goes as the guide's weight to this power. On real events, the model's own weights
#: follow the guide's no more closely than that.
SOFTENING = 0.5
#: No point has less than this share of the usual chance, which bounds the harm that a guide can do.
LEAST_SHARE = 0.4
#: About the model's calls in the first round, which tries the guide out.
TRIAL_CALLS = 450
#: A guide is dropped if a smaller share than this of the model's calls are effective.
LEAST_EFFICIENCY = 0.02


@dataclass(frozen=True)
class GuidedState:
    """The run on the guide, and that on the user's model.

    screened: the guide's calls in screening. wasted: the model's calls before a guide was dropped.
    """

    guide: ImportanceState
    own: ImportanceState
    screened: int = 0
    wasted: int = 0

    @property
    def seed(self) -> int:
        return self.own.seed

    @property
    def done(self) -> float:
        return self.own.done

    @property
    def calls(self) -> int:
        return self.own.calls + self.wasted

    @property
    def not_a_number(self) -> int:
        return self.own.not_a_number


@dataclass(frozen=True)
class GuidedSampling:
    """See `method.Method`. `unguided` is the method that would be used with no guide."""

    unguided: ImportanceSampling
    guide: Guide
    name = "guided"
    default_max_calls = ImportanceSampling.default_max_calls

    @property
    def worker(self) -> Estimator:
        return self.unguided.worker

    @property
    def _own(self) -> ImportanceSampling:
        return replace(self.unguided, cost=self.guide.cost)

    def start(self, seed: int) -> GuidedState:
        return GuidedState(ImportanceState(seed), ImportanceState(seed))

    def restore(self, stored: Stored, version: int) -> GuidedState:
        parts: Stored = {
            "guide": read_importance_state(stored["guide"]),
            "own": self._own.restore(stored["own"], version),
        }
        return GuidedState(**stored | parts)

    def step(self, state: GuidedState, run_all: RunAll) -> GuidedState:
        guide, own = state.guide, state.own
        # A guide that is itself hard to sample is not worth waiting for.
        if (
            effective_size(guide.log_weights) < GUIDE_EFFECTIVE
            and guide.calls < 25 * GUIDE_EFFECTIVE
        ):
            return replace(state, guide=replace(self.unguided, guided=True).step(guide, run_all))
        rng = np.random.default_rng([own.seed, own.steps, 2])
        if state.wasted:
            near = guide.pool("cube")[resample(inclusion(guide.log_weights, GUIDE_WORTH), rng)]
            return replace(state, own=replace(self._own, near_peak=near).step(own, run_all))
        new, screened = self._screened_round(state, run_all, rng)
        level = float(logsumexp(own.log_weights)) if own.rounds else -np.inf
        own = self._own.add_round(own, new, 1.0, level, run_all, rng)
        state = replace(state, own=own, screened=state.screened + screened)
        # One point in a hole of a proposal can spoil the effective number for a round or two.
        efficiency = max(own.effective, default=0.0) / max(own.calls, 1)
        if own.done >= 1 or efficiency >= LEAST_EFFICIENCY:
            return state
        logger.warning(
            f"The guide {self.guide.name} is too unlike your model: {efficiency:.1%} of the "
            "calls were effective. Going on without it, which is slower but just as right"
        )
        return replace(
            state, own=ImportanceState(own.seed, witnesses=own.witnesses), wasted=own.calls + 1
        )

    def _screened_round(
        self, state: GuidedState, run_all: RunAll, rng: np.random.Generator
    ) -> tuple[Round, int]:
        """The draws that pass the guide, and how many it saw."""
        guide, own, target = state.guide, state.own, self.unguided.target
        level = float(logsumexp(guide.log_weights))
        cube, logs = guide.pool("cube"), guide.log_weights - level + np.log(GUIDE_WORTH)
        if effective := effective_size(own.log_weights):
            cube, logs = (
                np.r_[cube, own.pool("cube")],
                np.r_[logs, log_softmax(own.log_weights) + np.log(effective)],
            )
        proposal = fit_proposal(cube, logs, target.periodic, target.hints, rng)
        # The costlier the model, the more guide calls each of its own is worth.
        usual = min(USUAL_CHANCE / math.sqrt(self.guide.cost), 1.0)
        size = int(max(TRIAL_CALLS, own.calls / 5) / usual)
        new = self._own.draw(proposal, size, bool(own.rounds), rng)
        typical = level - new.log_weights
        values = estimate(run_all, new.cube, typical, COOLING_PRECISION, rng, guided=True).values
        shares = np.maximum(SOFTENING * (usable(values) - typical), np.log(LEAST_SHARE))
        # Where the guide has no waveform it knows nothing, and the model must be asked.
        shares[~(values > HOPELESS)] = 0.0
        chances = np.minimum(np.log(usual) + shares, 0)
        passed = chances > -rng.exponential(size=len(chances))
        names = "cube", "log_prior", "log_proposal", "values", "drawn", "log_total"
        rows: Stored = {name: getattr(new, name)[passed] for name in names}
        return replace(new, log_passed=chances[passed], **rows), len(values)

    def finish(self, state: GuidedState, run_all: RunAll) -> Outcome:
        while not state.own.rounds:  # It was stopped just as the guide was dropped.
            state = self.step(state, run_all)
        outcome = self._own.finish(state.own, run_all)
        record = {
            "guide": self.guide.name,
            "guide_dropped": bool(state.wasted),
            "guide_calls": state.guide.calls + state.screened,
            "model_calls": state.calls + outcome.calls,
            "correction_efficiency": effective_size(state.own.log_weights) / state.own.calls,
        }
        return replace(outcome, record=outcome.record | record)
