"""A run's whole state between two segments of steps."""

from dataclasses import dataclass

from ..._support.types import Stored
from .ensemble import Ensemble, Record, Tuning
from .mixtures import Mixtures


@dataclass(frozen=True)
class TemperingState:
    """Where a run stands.

    segments: how many have been run. With the seed it fixes the next one's random numbers.
    round: the one under way. done: how much of the goal it has reached, from 0 to 1 or more.
    records: this round's, for each segment one for each ensemble.
    previous: the last round's figures and their errors, which this round's must agree with.
    keeps_all: whether to return every independent sample, however few were asked for.
    """

    seed: int
    segments: int
    round: int
    done: float
    tuning: Tuning
    ensembles: list[Ensemble]
    records: list[Record]
    previous: list[tuple[float, float]]
    tuning_steps: int
    calls: int
    not_a_number: int = 0
    keeps_all: bool = False


def read_state(stored: Stored) -> TemperingState:
    """From what `asdict` made of a state."""
    mixtures = [Mixtures(**each) for each in stored["tuning"]["mixtures"]]
    parts: Stored = {
        "tuning": Tuning(**stored["tuning"] | {"mixtures": mixtures}),
        "ensembles": [Ensemble(**each) for each in stored["ensembles"]],
        "records": [Record(**each) for each in stored["records"]],
    }
    return TemperingState(**stored | parts)
