"""The sampler's options, and the choice of method that follows from them and from the problem."""

from dataclasses import dataclass

from .._support.options import read_flag, read_integer, read_positive, unwrap
from .._support.types import Stored
from .checkpoint import OtherProblemError
from .importance.estimates import Estimator
from .importance.guided import GuidedSampling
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


def _importance(problem: Problem, options: Options, stored: str | None) -> Method | None:
    if (target := problem.integrated_target()) is None:
        return None
    guide = None
    if stored == "guided" or (options.guide and not stored):
        guide = problem.guide(target, None if options.guide == "auto" else options.guide)
    if guide is None:
        return ImportanceSampling(Estimator(target), options.nsamples)
    own = ImportanceSampling(Estimator(guide.aided, guide.target), options.nsamples)
    return GuidedSampling(own, guide)


def choose_method(
    problem: Problem, options: Options, stored: str | None, as_released: bool
) -> Method:
    """`stored` names the method of a checkpoint, with which its run goes on."""
    if (
        stored
        and options.method != "auto"
        and (options.method == "tempering") != (stored == "tempering")
    ):
        raise OtherProblemError(f"method, {stored}")
    name = stored or options.method
    if options.noise_marginalization or (options.ntemps and not stored):
        if name == "importance":
            raise ValueError("noise_marginalization and ntemps need method='tempering'")
    elif name != "tempering":
        method = _importance(problem, options, stored)
        if stored and (method is None or method.name != stored):
            raise OtherProblemError("likelihood, for which its method cannot be used")
        if method:
            return method
        if name == "importance":
            raise ValueError(
                "method='importance' needs a HeterodynedGravitationalWaveTransient whose time or "
                "sky position can be integrated out"
            )
    noise = problem.noise_sampler(as_released) if options.noise_marginalization else None
    target = noise.target(noise.first_values) if noise else problem.target(as_released)
    goal = Goal(options.nsamples, options.ntemps, noise is not None)
    return Tempering(Worker(target, noise), goal, max(options.npool, 2), as_released)
