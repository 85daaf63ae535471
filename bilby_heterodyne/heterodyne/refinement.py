"""Splitting the bands that carry the error, until a set of probe waveforms is resolved."""

from collections.abc import Callable

import numpy as np

from .._support.types import Floats, Integers
from .frequency_grid import FrequencyGrid
from .spacing import split_bands

#: Each round splits the bands that hold this share of the remaining error.
SHARE = 0.75


def refine(
    grid: FrequencyGrid,
    excess: Callable[[FrequencyGrid, Integers], Floats],
    probes: int,
    max_nodes: int,
    coverage: float = 1.0,
) -> FrequencyGrid:
    """Refine until the share `coverage` of the probes is resolved, or `max_nodes` is reached.

    `excess` gives (rows, bands) squared errors for some rows of the probes, each in units of what
    its probe is allowed. A probe that has once been resolved is not tried again.
    """
    rows = np.arange(probes)
    spared = probes - int(np.ceil(coverage * probes))
    while (room := (max_nodes - grid.size) // (grid.bands[0].members.shape[1] - 1)) > 0:
        errors = excess(grid, rows)
        total = errors.sum(axis=1)
        failing = np.argsort(total)[: max(len(rows) - spared, 0)]
        failing = failing[total[failing] > 1]
        if not len(failing):
            break
        rows = rows[total > 1]
        score = (errors[failing] / total[failing, np.newaxis]).sum(axis=0)
        worst = np.argsort(-score, kind="stable")
        count = np.searchsorted(np.cumsum(score[worst]), SHARE * score.sum()) + 1
        chosen = np.zeros(len(score), dtype=bool)
        chosen[worst[: min(int(count), room)]] = True
        by_harmonic = np.split(chosen, np.cumsum([len(each) - 1 for each in grid.edges])[:-1])
        edges = list(map(split_bands, grid.edges, by_harmonic))
        if sum(map(len, edges)) == sum(map(len, grid.edges)):
            break
        grid = grid.with_edges(edges)
    return grid
