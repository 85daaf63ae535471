"""The sampler's options and seed, and the run that follows from them and from the problem."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .._support.options import read_flag, read_integer, read_positive, unwrap
from .._support.types import Stored
from ..analysis.any_likelihood import Problem
from ..smc.protocol import Schedule
from ..smc.run import Run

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
        """The options that make a run another one, which must not return this one's samples."""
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


def call_limit(schedule: Schedule, options: Options) -> int:
    """The most calls that the run may make. By default they must at least match its samples."""
    default = TEMPERING_CALLS if schedule.is_tempered else IMPORTANCE_CALLS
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
    schedule = problem.schedule(
        options.guide, options.method == "tempering" or bool(options.ntemps)
    )
    if options.method == "importance":
        schedule = replace(schedule, is_tempered=False)
    return problem, Run(schedule, options.nsamples, options.ntemps or 2)


def _ini(meta_data: Stored | None) -> Stored | None:
    """The settings of the ini, in a job."""
    if not meta_data or "data_dump" not in meta_data:
        return None
    return meta_data.get("command_line_args", {})


def job_seed(seed: int, label: str, meta_data: Stored | None) -> int:
    """Another one for each parallel job, which all get the same `sampler-kwargs`."""
    index = re.search(r"_par(\d+)$", label)
    if _ini(meta_data) is None or index is None:
        return seed
    return int(np.random.default_rng([seed, int(index[1])]).integers(2**31))


def is_drawn_anew(meta_data: Stored | None) -> bool:
    """Whether the seed is one that bilby_pipe draws at each restart, and not the user's."""
    if (ini := _ini(meta_data)) is None:
        return False
    return ini.get("sampling_seed") is None and "seed" not in str(ini.get("sampler_kwargs"))
