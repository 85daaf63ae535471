"""The events of bilby_pipe inis, which bilby_pipe's own classes read and check."""

import argparse
import contextlib
import hashlib
import io
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import lalsimulation
from bilby.core.sampler import get_sampler_class
from bilby.core.utils import logger
from bilby_pipe.data_generation import DataGenerationInput
from bilby_pipe.job_creation.bilby_pipe_dag_creator import get_trigger_time_list
from bilby_pipe.main import MainInput
from bilby_pipe.parser import create_parser
from bilby_pipe.utils import get_function_from_string_path

from ..likelihood.pipe_job import checked_options
from .shortcuts import shortcuts

#: These take the place of bilby_pipe's defaults.
DEFAULTS = {
    "likelihood_type": "bilby_heterodyne.relative.HeterodynedGravitationalWaveTransient",
    "sampler": "heterodyne_mcmc",
    "sampler_kwargs": "{}",
    "accounting": "ligo.dev.o4.cbc.pe.bilby",
}
#: Without these an event's answer would be another, and the command cannot apply them.
REFUSED = (
    "reweighting_configuration",
    "main_input_class",
    "generation_input_class",
    "analysis_input_class",
)
#: These say where and how many the events are. Each event's own share of them is hashed instead.
UNHASHED = ("ini", "outdir", "n_simulation", "injection_file", "gps_file", "gps_tuple")
#: A larger file is known by its size and its time of change.
HASHED_BYTES = 1e7


@dataclass(frozen=True)
class Event:
    """One analysis. Its paths are relative to `folder`, in which the command was given.

    arguments: those of its bilby_pipe jobs. settings: a hash of all that its answer depends on.
    result: the path of its result from `outdir`.
    """

    folder: Path
    outdir: Path
    label: str
    arguments: tuple[str, ...]
    settings: str
    result: Path

    @property
    def log(self) -> Path:
        return self.folder / self.outdir / "log_data_analysis" / f"{self.label}.log"


def parse(arguments: Sequence[str], top_level: bool = False) -> argparse.Namespace:
    """Read an ini, whose name is the first of the arguments."""
    parser = create_parser(top_level=top_level)
    parser.set_defaults(**DEFAULTS)
    with contextlib.redirect_stderr(io.StringIO()) as message:
        try:
            known, unknown = parser.parse_known_args(list(arguments))
        except SystemExit:
            raise ValueError(message.getvalue().rpartition("error: ")[2]) from None
    if top_level and unknown:
        raise ValueError(f"{unknown[0].lstrip('-').partition('=')[0]} is not an option")
    return known


def _file_marks(value: object) -> list[object]:
    """What stands for the contents of each file that an option's value names."""
    names = dict.fromkeys([str(value), *re.split(r"\s*[][{}:,'\"=]\s*", str(value))])
    marks: list[object] = []
    for path in map(Path, filter(os.path.isfile, names)):
        status = path.stat()
        is_small = status.st_size < HASHED_BYTES
        marks.append(path.read_bytes() if is_small else (status.st_size, status.st_mtime))
    return marks


def _hashed(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _check(arguments: Sequence[str]) -> None:
    """Try all that an event's jobs do before they have data."""
    job = DataGenerationInput(parse(arguments), [], create_data=False)
    if not job.priors:
        raise ValueError("it gives no priors")
    get_sampler_class(job.known_args.sampler)
    if job.frequency_domain_source_model.startswith("lal_"):
        name = job.waveform_approximant
        if not hasattr(lalsimulation, name):
            raise ValueError(f"waveform-approximant {name} is not one of LAL's")
    if job.likelihood_type.startswith("bilby_heterodyne"):
        checked_options(job, get_function_from_string_path(job.likelihood_type))


def _events_of(ini: Path) -> list[Event]:
    options = parse([str(ini)], top_level=True)
    for name in filter(vars(options).get, REFUSED):
        raise ValueError(f"{name.replace('_', '-')} needs bilby_pipe's own command")
    if options.n_parallel > 1 or options.coherence_test:
        logger.warning(f"{ini}: each event gets one run, whatever n-parallel or coherence-test say")
    options.outdir = options.outdir.strip("'\"")
    shared = [(k, v, _file_marks(v)) for k, v in sorted(vars(options).items()) if k not in UNHASHED]
    settings = _hashed(shared)
    inputs = MainInput(options, [], perform_checks=False)
    common = [str(ini), f"--outdir={inputs.outdir}", "--request-cpus=1", "--local"]
    if inputs.injection:
        # bilby_pipe keeps the injections that it has drawn under a label, even from other priors.
        times = options.n_simulation, options.gps_tuple, _file_marks(options.gps_file)
        inputs.label = f"{options.label}_{_hashed((settings, times))[:8]}"
        inputs.check_injection()
        common += [f"--injection-file={inputs.injection_file}"] * bool(inputs.injection_file)
    events = []
    for index, time in enumerate(get_trigger_time_list(inputs)):
        label = f"{options.label}_data{index}"
        injection = inputs.injection_df.iloc[index].to_dict() if inputs.injection else None
        event = Event(
            folder=Path.cwd(),
            outdir=Path(inputs.outdir),
            label=label,
            arguments=(*common, f"--label={label}", f"--idx={index}", f"--trigger-time={time}"),
            settings=_hashed((settings, index, str(time), injection)),
            result=Path("result", f"{label}_result.{options.result_format}"),
        )
        events.append(event)
    if not events:
        raise ValueError("it has no events. With simulated noise, set n-simulation")
    _check(events[0].arguments)
    return events


@shortcuts()
def read_events(inis: Sequence[Path]) -> list[Event]:
    """List the events of all the inis, in order. A bad ini raises a ValueError that names it."""
    events: dict[Path, Event] = {}
    for ini in inis:
        try:
            own = _events_of(ini)
        except Exception as error:  # bilby_pipe's readers fail in many ways.
            raise ValueError(f"{ini}: {error}") from error
        for event in own:
            if events.setdefault(event.log.resolve(), event) is not event:
                raise ValueError(f"{ini}: an earlier ini has the same label and outdir")
    return list(events.values())
