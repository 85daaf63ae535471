"""What a seed means in one of bilby_pipe's jobs, which are known by the `meta_data` they pass."""

import re

import numpy as np

from .._support.types import Stored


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
