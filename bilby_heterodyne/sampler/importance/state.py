"""A run's whole state between two rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._support.types import Floats, Point, Stored
from .proposal import Proposal, Trend


@dataclass(frozen=True)
class Round:
    """The points of one proposal that were allowed and evaluated.

    size: how many were drawn. log_prior, log_proposal: (points,), both densities in the cube.
    values, drawn: the target's `Estimates`.
    log_total: ln of the sum over all the pool's rounds of size times density.
    kept: whether it counts in the evidence. That is settled before it is drawn.
    log_passed: (points,), ln of the chance that a guide gave each of being evaluated.
    """

    proposal: Proposal
    size: int
    cube: Floats
    log_prior: Floats
    log_proposal: Floats
    values: Floats
    drawn: Floats
    log_total: Floats
    kept: bool
    log_passed: Floats

    @property
    def log_weights(self) -> Floats:
        return self.values + self.log_prior - self.log_passed - self.log_proposal

    @property
    def log_pool_weights(self) -> Floats:
        return self.values + self.log_prior - self.log_passed - self.log_total


@dataclass(frozen=True)
class ImportanceState:
    """Where a run stands.

    rounds: the pool, from which each proposal is fitted.
    betas: the inverse temperature of each fit. effective: the pool's size after each round.
    witnesses: some samples and their ordinary ln L, by which a checkpoint knows its problem.
    """

    seed: int
    steps: int = 0
    done: float = 0.0
    calls: int = 0
    not_a_number: int = 0
    rounds: list[Round] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)
    effective: list[float] = field(default_factory=list)
    witnesses: tuple[list[Point], Floats] = field(default_factory=lambda: ([], np.zeros(0)))

    @property
    def kept(self) -> list[Round]:
        return [each for each in self.rounds if each.kept]

    @property
    def log_weights(self) -> Floats:
        """Of the whole pool, as if it had been drawn from the sum of its proposals."""
        return joined(self.rounds, "log_pool_weights") if self.rounds else np.zeros(0)

    def pool(self, name: str) -> Floats:
        """A field of all the rounds, joined."""
        return joined(self.rounds, name)


def joined(rounds: Sequence[Round], name: str) -> Floats:
    return np.concatenate([getattr(each, name) for each in rounds])


def pooled(rounds: Sequence[Round], new: Round) -> list[Round]:
    """The rounds and a new one, each point's `log_total` counting all of their proposals."""
    size = np.log(new.size)
    older = [
        replace(
            each, log_total=np.logaddexp(each.log_total, size + new.proposal.log_density(each.cube))
        )
        for each in rounds
    ]
    total = size + new.log_proposal
    for each in rounds:
        total = np.logaddexp(total, np.log(each.size) + each.proposal.log_density(new.cube))
    return [*older, replace(new, log_total=total)]


def _read_round(stored: Stored) -> Round:
    trends = [Trend(**each) for each in stored["proposal"]["trends"]]
    parts: Stored = {"proposal": Proposal(**stored["proposal"] | {"trends": trends})}
    return Round(**stored | parts)


def read_importance_state(stored: Stored) -> ImportanceState:
    """From what `asdict` made of a state."""
    parts: Stored = {"rounds": list(map(_read_round, stored["rounds"]))}
    return ImportanceState(**stored | parts)
