"""The sampler's options, and the run that follows from them and from the problem."""

from dataclasses import dataclass, replace

from .._support.options import read_flag, read_integer, read_positive, unwrap
from .._support.types import Stored
from .importance.run import Run
from .protocol import Ladder, Problem

METHODS = ("auto", "importance", "tempering")
#: The default `max_calls`: a hundred times what a catalogue's event takes by each method.
IMPORTANCE_CALLS = 1_000_000
TEMPERING_CALLS = 50_000_000


@dataclass(frozen=True)
class Options:
    """The checked options. `plugin.Heterodyne_MCMC` describes them."""

    method: str
    guide: str | None
    nsamples: int
    noise_marginalization: bool
    ntemps: int | None
    max_calls: int | None
    seed: int | None
    npool: int
    resume: bool
    check_point_delta_t: float

    @property
    def asked(self) -> Stored:
        """Those that make a run another one, which must not return this one's samples."""
        return {"method": self.method, "guide": self.guide, "ntemps": self.ntemps}


def read_options(given: Stored, npool: int) -> Options:
    def optional(name: str, minimum: int) -> int | None:
        return None if unwrap(given[name]) is None else read_integer(name, given[name], 0, minimum)

    guide = str(unwrap(given["guide"]))
    if (method := unwrap(given["method"]) or "auto") not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if method == "importance" and optional("ntemps", 2):
        raise ValueError("ntemps needs method='tempering'")
    return Options(
        method=str(method),
        guide={"true": "auto", "false": None, "none": None}.get(guide.lower(), guide),
        nsamples=read_integer("nsamples", given["nsamples"], 1000, minimum=1),
        noise_marginalization=read_flag(
            "noise_marginalization", given["noise_marginalization"], False
        ),
        ntemps=optional("ntemps", 2),
        max_calls=optional("max_calls", 1),
        seed=optional("seed", 0),
        npool=npool,
        resume=read_flag("resume", given["resume"], True),
        check_point_delta_t=read_positive("check_point_delta_t", given["check_point_delta_t"], 600),
    )


def call_limit(ladder: Ladder, options: Options) -> int:
    """The most calls that the run may make. By default they must at least match its samples."""
    default = TEMPERING_CALLS if ladder.is_tempered else IMPORTANCE_CALLS
    if options.max_calls is None and options.nsamples > default:
        raise ValueError(
            f"nsamples={options.nsamples} needs more calls than the default max_calls of "
            f"{default}. Lower nsamples, or raise max_calls"
        )
    return options.max_calls or default


def plan_run(problem: Problem, options: Options) -> tuple[Problem, Run]:
    """The problem as the options make it, and the run for that."""
    if options.noise_marginalization:
        problem = problem.marginalizing_noise()
    ladder = problem.ladder(options.guide, options.method == "tempering" or bool(options.ntemps))
    if options.method == "importance":
        ladder = replace(ladder, is_tempered=False)
    return problem, Run(ladder, options.nsamples, options.ntemps or 2)
