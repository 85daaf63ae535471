"""One event, from its data to its result file, by bilby_pipe's two jobs in a single process."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import bilby
from bilby.core.result import Result
from bilby_pipe.data_analysis import DataAnalysisInput
from bilby_pipe.data_generation import DataGenerationInput
from bilby_pipe.utils import DataDump

from .._support.files import save_result, set_aside
from .._support.types import Stored
from .events import Event, parse
from .shortcuts import shortcuts
from .summary import row_of

#: That of `meta_data["heterodyne_campaign"]`.
FORMAT_VERSION = 1
KEY = "heterodyne_campaign"


class _Generation(DataGenerationInput):
    """Makes the data alone. bilby_pipe would make a likelihood too, and then make it again."""

    likelihood = None


def _derive_once(
    derive: Callable[..., object], sample: object, likelihood: object = None, priors: object = None
) -> object:
    return sample if likelihood is None else derive(sample, likelihood, priors)


class _Analysis(DataAnalysisInput):
    """Derives the injection's parameters once. Bilby's second time fails for a spin of zero."""

    @property
    def parameter_generation(self) -> Callable[..., object] | None:
        derive = super().parameter_generation
        return derive and partial(_derive_once, derive)


def _finished(path: Path, settings: str) -> Result | None:
    """The result of these settings, if it is there. Any other file in its place is set aside."""
    if not path.exists():
        return None
    try:
        result = bilby.core.result.read_in_result(filename=str(path))
        if result.meta_data[KEY]["settings"] == settings and len(result.posterior):
            return result
    except Exception:  # Bilby's readers fail in many ways on what is not theirs.
        bilby.core.utils.logger.warning(f"{path} is not a whole result of this command")
    set_aside(path, "earlier")
    return None


def _sampled(event: Event) -> Result:
    generation = _Generation(parse(event.arguments), [])
    generation.distance_marginalization = False  # Only the data dump's table depends on it.
    generation.meta_data["fiducial_parameters"] = generation.fiducial_parameters
    generation.save_data_dump()
    dump = DataDump.get_filename(generation.data_directory, event.label)

    job = _Analysis(parse([*event.arguments, f"--data-dump-file={dump}"]), [])
    job.update_fiducial_parameters = True
    # Bilby would write the file twice, the first time with no posterior.
    job.result_format = False
    # Without a generation-seed, a checkpoint would be of other noise.
    job.sampler_kwargs["resume"] = False
    job.run_sampler()
    return job.result


@shortcuts()
def analyse(event: Event) -> Stored:
    """Analyse the event, unless that has been done, and give its row of the summary."""
    os.chdir(event.folder)
    path = event.outdir / event.result
    if (result := _finished(path, event.settings)) is None:
        began = time.perf_counter()
        result = _sampled(event)
        result.meta_data[KEY] = {
            "format_version": FORMAT_VERSION,
            "settings": event.settings,
            "seconds": time.perf_counter() - began,
        }
        save_result(result, path)
        path.with_name(f"{event.label}_resume.pickle").unlink(missing_ok=True)
    return row_of(event, result, result.meta_data[KEY]["seconds"])
