"""Refusing at once an analysis that cannot fit in this machine's memory."""

import os
import resource
from pathlib import Path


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


def require_memory(
    duration: float, sampling_frequency: float, detectors: int, harmonics: int = 1, curves: int = 0
) -> None:
    """Bilby's own arrays count too. `curves` are those of calibration marginalization."""
    bins = duration * sampling_frequency / 2
    needed = bins * (200 + detectors * (90 + 24 * curves) + harmonics * (40 + 16 * detectors))
    if needed > (limit := memory_limit()):
        advice = ", or number_of_response_curves" if curves else ""
        raise TooLargeError(
            f"{bins:.3g} frequency bins in {detectors} detectors need about {needed / 1e9:.1f} GB "
            f"of memory, and {limit / 1e9:.1f} GB is the most available. Lower the duration or the "
            f"sampling_frequency{advice}"
        )
