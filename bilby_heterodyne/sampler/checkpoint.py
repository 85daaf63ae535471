"""The checkpoint file, and the tests that it belongs to the problem at hand.

It is a pickled dictionary of built-in types and arrays alone, so that classes are free to move.
`migration` reads the formats of earlier releases.
"""

import contextlib
import fcntl
import os
import pickle
from pathlib import Path
from typing import BinaryIO

import numpy as np
from bilby.core.utils import logger
from numpy.typing import ArrayLike

from .._support.files import replacing
from .._support.types import Floats, Stored
from ..analysis.any_likelihood import SAME_VALUE, Problem
from ..smc.protocol import Examples
from ..smc.weights import usable

FORMAT = "heterodyne_mcmc checkpoint"
FORMAT_VERSION = 7
ADVICE = "Move it away, or pass resume=False, to start again"


class OtherProblemError(ValueError):
    """The checkpoint is of a run on another problem. The text names what differs."""


class _Unpickler(pickle.Unpickler):
    """Version 3 named one of our classes, which has since moved."""

    def find_class(self, module: str, name: str) -> object:
        is_moved = (module, name) == ("bilby_heterodyne.sampler.protocol", "Examples")
        return Examples if is_moved else super().find_class(module, name)


class CheckpointFile:
    """The checkpoint of one live run, which no other process may take over until `release`.

    A disk that is full or read-only costs the run its checkpoints, and never its samples.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._has_warned = False
        self._lock_path = path.with_name(f".{path.name}.lock")
        self._lock: BinaryIO | None = None
        try:
            self._take_lock()
        except OSError as error:  # Some file systems have no locks.
            logger.warning(f"Could not lock {path}, so start no other job with its label: {error}")

    def _take_lock(self) -> None:
        """The lock ends with this process, however that ends, and its workers do not inherit it."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # The run before may have removed the file between our opening and our locking it.
        while self._lock is None or not os.fstat(self._lock.fileno()).st_nlink:
            self._lock = self._lock_path.open("ab")
            try:
                fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise ValueError(
                    f"The checkpoint {self.path} belongs to a job that is still running. "
                    "Give this job another label or outdir"
                ) from None

    def release(self) -> None:
        if self._lock:
            with contextlib.suppress(OSError):
                self._lock_path.unlink()
            self._lock.close()
            self._lock = None

    def write(self, stored: Stored) -> None:
        try:
            with replacing(self.path) as file:
                pickle.dump({"format": FORMAT, "format_version": FORMAT_VERSION} | stored, file, 5)
        except OSError as error:
            if not self._has_warned:
                logger.warning(f"Could not write {self.path}, but the run goes on: {error}")
            self._has_warned = True


def read_checkpoint(path: Path) -> Stored | None:
    """Read a checkpoint, or give None if there is none.

    bilby_pipe leaves an empty file or dictionary in place of one.
    """
    if not path.exists() or not path.stat().st_size:
        return None
    try:
        with path.open("rb") as file:
            stored = _Unpickler(file).load()
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"The checkpoint {path} is damaged ({error}). {ADVICE}") from error
    if isinstance(stored, dict) and not stored:
        return None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is not a checkpoint of heterodyne_mcmc. {ADVICE}")
    if stored["format_version"] > FORMAT_VERSION:
        raise ValueError(f"The checkpoint {path} is from a later release of bilby_heterodyne")
    return stored


def check_identity(stored: Stored, problem: Problem, wanted: Stored) -> None:
    """Compare two of `Problem.identity`, so far as the stored one goes."""

    def same(key: str) -> bool:
        if key != "likelihood":
            return key in ("witnesses", "tolerance") or bool(stored[key] == wanted[key])
        # These are far from the peak, where earlier releases stored values good to 1% of the drop.
        old = usable(np.array(stored[key][: len(wanted[key])]))
        new = usable(np.array(wanted[key][: len(stored[key])]))
        return bool(np.allclose(old, new, rtol=0.02, atol=10))

    if changed := [key for key in wanted if key in stored and not same(key)]:
        raise OtherProblemError(" and ".join(changed))
    if "witnesses" in stored:
        points, values = stored["witnesses"]
        check_values(values, list(map(problem.exact, points)), stored.get("tolerance", SAME_VALUE))


def check_values(stored: Floats, found: ArrayLike, tolerance: float) -> None:
    """Compare ln L at points of the posterior, as the run had it and as it is now."""
    found = np.asarray(found)
    if np.any((found == -np.inf) & (stored > -np.inf)):
        raise OtherProblemError("constraints")
    if not np.allclose(found, stored, rtol=1e-9, atol=tolerance):
        change = np.nanmax(abs(found - stored))
        raise OtherProblemError(f"likelihood values, which differ by up to {change:.2g}")
