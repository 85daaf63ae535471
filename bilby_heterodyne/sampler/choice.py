"""The sampler's options, and the choice of method that follows from them and from the problem."""

from dataclasses import dataclass

from .._support.options import read_flag, read_integer, read_positive, unwrap
from .._support.types import Stored
from ..target.protocol import Problem
from .checkpoint import OtherProblemError
from .importance.method import Estimator, ImportanceSampling
from .method import Method
from .tempering.method import Tempering
from .tempering.run import Goal, Worker

METHODS = ("auto", "importance", "tempering")


@dataclass(frozen=True)
class Options:
    """The checked options. `plugin.Heterodyne_MCMC` describes them."""

    method: str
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

    if (method := unwrap(given["method"]) or "auto") not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    return Options(
        method=str(method),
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


def choose_method(problem: Problem, options: Options, stored: str | None) -> Method:
    """`stored` names the method of a checkpoint, with which its run goes on."""
    name = stored or options.method
    if stored and options.method not in ("auto", stored):
        raise OtherProblemError(f"method, {stored}")
    if options.noise_marginalization or (options.ntemps and not stored):
        if name == "importance":
            raise ValueError("noise_marginalization and ntemps need method='tempering'")
    elif name != "tempering":
        if integrated := problem.integrated_target():
            return ImportanceSampling(Estimator(integrated), options.nsamples)
        if stored:
            raise OtherProblemError("likelihood, in which other parameters can be integrated out")
        if name == "importance":
            raise ValueError(
                "method='importance' needs a HeterodynedGravitationalWaveTransient whose time or "
                "sky position can be integrated out"
            )
    noise = problem.noise_sampler() if options.noise_marginalization else None
    target = noise.target(noise.first_values) if noise else problem.target()
    goal = Goal(options.nsamples, options.ntemps, noise is not None)
    return Tempering(Worker(target, noise), goal, max(options.npool, 2))
