"""What the Bilby plug-in asks of a sampling method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

from bilby.core.result import Result

from .._support.types import Floats, Integers, Stored
from .page import Panel
from .protocol import Samples
from .values import Estimate

#: Applies the method's worker to a list of tasks, perhaps in other processes.
RunAll: TypeAlias = Callable[[Sequence[Any]], list[Any]]


@dataclass(frozen=True)
class Outcome:
    """A finished run. Values are ratios where the problem's are.

    evidence: ln Z and its error, which are NaN if the method cannot give them.
    doubts: why the run cannot be trusted, if it cannot.
    record: the method's own entries for `meta_data["heterodyne_mcmc"]`.
    paths: ln Z from the prior and from the fitted mixture, with errors.
    attach: stores whatever else belongs in the result, given the samples' `origins`.
    calls: those of the likelihood that finishing took.
    panels: three, for the page of diagnostics.
    most_samples: how many to return, if there are some to spare.
    highest: the highest ln L that the run met beyond its samples, if it knows of one.
    log_priors: those of the samples, which the last check adds.
    """

    samples: Samples
    evidence: Estimate
    doubts: list[str]
    record: Stored
    paths: tuple[Estimate, Estimate] | None
    burn_in: int = 0
    attach: Callable[[Result, Integers], None] | None = None
    calls: int = 0
    panels: Sequence[Panel] = ()
    most_samples: int | None = None
    highest: float = -math.inf
    log_priors: Floats | None = None


class RunState(Protocol):
    """A run between two steps. It is a frozen dataclass, which `asdict` makes fit to store."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def seed(self) -> int: ...

    @property
    def done(self) -> float:
        """How much of the goal has been reached: 1 or more at the end."""

    @property
    def calls(self) -> int: ...

    @property
    def not_a_number(self) -> int:
        """How many of the calls gave NaN."""


State = TypeVar("State", bound=RunState)


class Method(Protocol[State]):
    """A way of sampling. Each step is a function of the state alone, so a run can stop anywhere."""

    @property
    def name(self) -> str: ...

    @property
    def default_max_calls(self) -> int: ...

    @property
    def worker(self) -> Callable[[Any], Any]:
        """Does the tasks that `step` hands out. It must pickle."""

    def start(self, seed: int) -> State: ...

    def restore(self, stored: Stored) -> State:
        """Raises an `OtherProblemError` if the stored points do not fit this problem."""

    def stage(self, state: State) -> str:
        """What the run is doing, in words for the log."""

    def step(self, state: State, run_all: RunAll) -> State: ...

    def finish(self, state: State, run_all: RunAll) -> Outcome:
        """Also for a run that has been stopped short."""
