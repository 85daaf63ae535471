"""The cost of a call, measured so that likelihoods can be compared on a busy machine."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from .types import Floats, Parameters


def seconds_per_call(
    jobs: Sequence[tuple[Callable[[Parameters], object], Sequence[Parameters]]], rounds: int = 5
) -> Floats:
    """For each function and its points, the best of interleaved rounds."""
    times = np.empty((rounds, len(jobs)))
    for row in times:
        for column, (function, points) in enumerate(jobs):
            began = time.perf_counter()
            for point in points:
                function(point)
            row[column] = (time.perf_counter() - began) / len(points)
    return times.min(axis=0)
