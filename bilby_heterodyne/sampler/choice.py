"""The sampler's options, and the choice of method that follows from them and from the problem."""

from dataclasses import dataclass

from bilby.core.utils import logger

from .._support.options import read_flag, read_integer, read_positive, unwrap
from .._support.types import Stored
from .checkpoint import SAME_VALUE, OtherProblemError
from .importance.method import ImportanceSampling
from .method import Method
from .protocol import Problem
from .tempering.method import Tempering
from .tempering.run import Goal, Worker

METHODS = ("auto", "importance", "tempering")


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


def call_limit(method: Method, options: Options) -> int:
    """The most calls that the run may make. By default they must at least match its samples."""
    if options.max_calls is None and options.nsamples > method.default_max_calls:
        raise ValueError(
            f"nsamples={options.nsamples} needs more calls than the default max_calls of "
            f"{method.default_max_calls}. Lower nsamples, or raise max_calls"
        )
    return options.max_calls or method.default_max_calls


def asks_for_another_run(options: Options, stored: Stored) -> bool:
    """Whether a checkpoint is of another method, guide or number of temperatures."""
    if stored["asked"] is not None:
        return bool(stored["asked"] != options.asked)
    # Earlier releases stored only the method that they came to use.
    tempering = options.method == "tempering" or options.ntemps is not None
    if stored["method"] == "tempering":
        return options.method == "importance"
    if stored["method"] == "guided":
        return tempering or options.guide is None
    return tempering or options.guide not in ("auto", None)


def choose_method(
    problem: Problem, options: Options, stored: str | None = None
) -> tuple[Problem, Method]:
    """The problem as the method must see it, and the method.

    `stored` names the method of a checkpoint, with which its run goes on.
    """
    name = stored or options.method
    if options.ntemps:
        if name == "importance":
            raise ValueError("ntemps needs method='tempering'")
    elif name != "tempering":
        own = problem.marginalizing_noise() if options.noise_marginalization else problem
        if ladder := own.ladder(None if stored == "importance" else options.guide):
            return own, ImportanceSampling(ladder, options.nsamples)
        if stored:
            raise OtherProblemError("likelihood, for which its method cannot be used")
        if name == "importance":
            raise ValueError(
                "method='importance' needs a HeterodynedGravitationalWaveTransient whose time or "
                "sky position can be integrated out, or a loud signal in detectors like LISA's"
            )
        if options.noise_marginalization:
            logger.warning("heterodyne_mcmc samples the PSDs by tempering, which gives no evidence")
    noise = problem.noise_sampler() if options.noise_marginalization else None
    target = noise.target(noise.first_values) if noise else problem.target()
    goal = Goal(options.nsamples, options.ntemps, noise is not None)
    # Two sets of grids that are each good to `max_error` can differ by twice that.
    tolerance = SAME_VALUE + 2 * problem.max_error
    return problem, Tempering(Worker(target, noise), goal, max(options.npool, 2), tolerance)
