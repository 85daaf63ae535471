"""Checks of what the user asks for: options by name, and the memory that a job needs."""

import math
import os
import resource
from pathlib import Path

import numpy as np


def unwrap(value: object) -> object:
    """Take `value` out of a one-item list and out of quotes, with the word None read as None."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, str):
        value = value.strip().strip("'\"")
        if value.lower() == "none":
            return None
    return value


def read_number(name: str, value: object) -> float:
    """A finite number."""
    try:
        number = math.nan if isinstance(value, bool) else float(unwrap(value))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return number


def read_positive(name: str, value: object, default: float) -> float:
    number = default if unwrap(value) is None else read_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(number)


def read_integer(name: str, value: object, default: int, minimum: int) -> int:
    number = default if unwrap(value) is None else read_number(name, value)
    if number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def read_flag(name: str, value: object, default: bool) -> bool:
    word = unwrap(value)
    if word is None:
        return default
    if isinstance(word, str | int | np.bool_) and str(word).lower() in ("true", "false", "1", "0"):
        return str(word).lower() in ("true", "1")
    raise ValueError(f"{name} must be True or False, not {value!r}")


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than this process may have."""


def memory_limit() -> float:
    """Bytes: the least of physical memory, the container's limit and the process's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(own)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def _require(needed: float, request: str, advice: str) -> None:
    if needed > (limit := memory_limit()):
        raise TooLargeError(
            f"{request} need about {needed / 1e9:.1f} GB of memory, and {limit / 1e9:.1f} GB is "
            f"the most available. Lower {advice}"
        )


def require_memory_for_samples(nsamples: int, parameters: int) -> None:
    """Refuse more samples than fit in memory.

    Each sample is a dictionary of Python's numbers, and then a row of several tables.
    """
    _require(nsamples * (200 + 100 * parameters), f"{nsamples:.3g} samples", "nsamples")


def require_memory_for_integral(detectors: int, bins: int, harmonics: int, functions: int) -> None:
    """Refuse an extrinsic integral on the full grid that cannot fit in memory.

    `functions` are those of the response.
    """
    needed = bins * harmonics * (300 * detectors + 32 * functions)
    request = f"The extrinsic integral's arrays over {bins:.3g} frequency bins"
    _require(needed, request, "the duration or the sampling_frequency")


def require_memory(
    duration: float, sampling_frequency: float, detectors: int, harmonics: int = 1, curves: int = 0
) -> None:
    """Refuse data that cannot fit in memory.

    Bilby's own arrays count too. `curves` are those of calibration marginalization.
    """
    bins = duration * sampling_frequency / 2
    needed = bins * (200 + detectors * (130 + 24 * curves) + harmonics * (40 + 16 * detectors))
    advice = "the duration or the sampling_frequency"
    advice += ", or number_of_response_curves" if curves else ""
    _require(needed, f"{bins:.3g} frequency bins in {detectors} detectors", advice)
