"""One event, from its data to its result file, by bilby_pipe's two jobs in a single process."""

import os
import time
from functools import cache
from pathlib import Path

import bilby
import numpy as np
from bilby.core.result import Result
from bilby.gw import conversion
from bilby_pipe.data_analysis import DataAnalysisInput
from bilby_pipe.data_generation import DataGenerationInput
from bilby_pipe.utils import DataDump
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from .._support.files import save_result, set_aside
from .._support.types import Floats, Stored
from .events import Event, parse
from .summary import row_of

#: That of `meta_data["heterodyne_campaign"]`.
FORMAT_VERSION = 1
KEY = "heterodyne_campaign"
SOLVED_REDSHIFTS = conversion.luminosity_distance_to_redshift
#: So many give each redshift to a part in a million, from 1 Mpc to 100 Gpc.
KNOTS = 64
#: Bilby would start pip or conda for each event, to list the same packages again.
_packages = cache(bilby.core.utils.env_package_list)


class _Generation(DataGenerationInput):
    """Makes the data alone. bilby_pipe would make a likelihood too, and then make it again."""

    likelihood = None


def _redshifts(distance: ArrayLike, cosmology: object = None) -> Floats:
    """Bilby's `luminosity_distance_to_redshift`, by a spline through a few of its values.

    It solves for each distance in turn, which would be a quarter of an event's time.
    """
    logs = np.log(np.asarray(distance, dtype=float))
    if logs.size <= KNOTS or not 0 < np.ptp(logs) < np.inf:
        return SOLVED_REDSHIFTS(distance, cosmology)
    knots = np.linspace(logs.min(), logs.max(), KNOTS)
    redshifts = SOLVED_REDSHIFTS(np.exp(knots), cosmology)
    return np.exp(make_interp_spline(knots, np.log(redshifts), k=5)(logs))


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

    job = DataAnalysisInput(parse([*event.arguments, f"--data-dump-file={dump}"]), [])
    job.update_fiducial_parameters = True
    # Bilby would write the file twice, the first time with no posterior.
    job.result_format = False
    # Without a generation-seed, a checkpoint would be of other noise.
    job.sampler_kwargs["resume"] = False
    job.run_sampler()
    return job.result


def analyse(event: Event) -> Stored:
    """Analyse the event, unless that has been done, and give its row of the summary.

    It takes over the process, in which it changes the folder and two of Bilby's functions.
    """
    os.chdir(event.folder)
    conversion.luminosity_distance_to_redshift = _redshifts
    bilby.core.sampler.env_package_list = _packages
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
