"""Making the likelihood of a bilby_pipe result again, from its data dump."""

import argparse
import itertools
import os
import tempfile
from pathlib import Path

import bilby
import numpy as np
from bilby.core.result import Result

from .._support.files import save_result
from ..likelihood.transient import HeterodynedGravitationalWaveTransient
from ..preparation.summary import FORMAT_VERSION


def _brief(error: BaseException) -> str:
    cause = error.__cause__ or error
    return f"{type(cause).__name__}: {' '.join(str(cause).split())[:160]}"


def read_result(path: Path) -> Result:
    """A result of our likelihood. Anything else raises a ValueError that names the file."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    try:
        result = bilby.core.result.read_in_result(filename=str(path))
        samples = len(result.posterior)
        likelihood = (result.meta_data or {}).get("likelihood") or {}
    except Exception as error:  # Bilby's readers fail in many ways on what is not theirs.
        raise ValueError(f"{path}: not a whole Bilby result ({_brief(error)})") from error
    if not samples:
        raise ValueError(f"{path}: the result has no posterior samples")
    if "heterodyne" not in likelihood:
        raise ValueError(f"{path}: the result was not made with the heterodyned likelihood")
    if likelihood["heterodyne"]["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{path}: the result is from a later release of bilby_heterodyne")
    return result


def find_data_dump(result: Result, path: Path) -> Path:
    recorded = result.meta_data.get("data_dump")
    if not recorded:
        raise ValueError(
            f"{path}: not a bilby_pipe result, for it names no data dump. Give one with "
            "--data-dump, or call likelihood.check_accuracy(result) in your script"
        )
    # First beside the result, which still holds when the run's folder has been moved or copied.
    for candidate in (path.resolve().parent.parent / "data" / Path(recorded).name, Path(recorded)):
        if candidate.is_file():
            return candidate
    raise ValueError(
        f"{path}: its data dump {recorded} is missing. Give its place with --data-dump"
    )


def rebuild_likelihood(result: Result, dump: Path) -> HeterodynedGravitationalWaveTransient:
    """The likelihood as bilby_pipe's analysis job made it."""
    try:
        from bilby_pipe.data_analysis import DataAnalysisInput
        from bilby_pipe.utils import DataDump
    except ImportError as error:
        raise ValueError(
            "check needs bilby_pipe: install bilby_heterodyne with its pipe extra"
        ) from error
    try:
        arguments = dict(DataDump.from_pickle(str(dump)).meta_data["command_line_args"])
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"{dump}: not a whole bilby_pipe data dump ({_brief(error)})") from error
    detectors = list(result.meta_data["likelihood"]["interferometers"])
    with tempfile.TemporaryDirectory() as scratch:
        # bilby_pipe insists on an ini and makes its output folder, but the dump has every setting.
        ini = Path(scratch, "empty.ini")
        ini.touch()
        arguments |= {"ini": str(ini), "outdir": scratch, "data_dump_file": str(dump)}
        job = DataAnalysisInput(argparse.Namespace(**arguments | {"detectors": detectors}), [])
        likelihood = job.get_likelihood_and_priors()[0]
    same = np.isclose(likelihood.noise_log_likelihood(), result.log_noise_evidence, 1e-9, 1e-4)
    if not (same and isinstance(likelihood, HeterodynedGravitationalWaveTransient)):
        raise ValueError(f"{dump}: this data dump is not the one that the result was made from")
    return likelihood


def save_beside(result: Result, stem: Path, original: Path) -> Path:
    """Save atomically in the original's format, under a name that no file has yet."""
    extension = {".hdf5": "hdf5", ".h5": "hdf5", ".pkl": "pkl"}.get(original.suffix, "json")
    names = (f"{stem}{f'_{number}' if number else ''}.{extension}" for number in itertools.count())
    target = next(path for path in map(Path, names) if not os.path.lexists(path))
    save_result(result, target)
    return target
