"""The final grids: the paper's, that grid refined for the posterior, and finer ones beyond it."""

from collections.abc import Callable, Sequence

import numpy as np

from .._support.types import Floats, Parameters
from ..evaluation.budget import allowed_norm
from ..heterodyne.frequency_grid import FrequencyGrid, make_grid
from ..heterodyne.spacing import envelope, linear_spacing, split_bands
from ..marginalization.distance import HIGH, LOW
from ..marginalization.marginalized import Marginalization
from ..parameters.space import Space
from .grid_builder import GridBuilder
from .settings import Settings

#: The paper's spacing is found on this many bins, evenly spaced in log frequency.
PILOT = 4096
#: The first grid holds each probe's error norm to this fraction of `max_error`.
MARGIN = 0.11
#: No finer grid has more nodes than this for each harmonic, nor than half the bins.
MOST_NODES = 6000


def paper_grid(
    builder: GridBuilder, space: Space, reference: Parameters, probes: Sequence[Parameters],
    settings: Settings,
) -> FrequencyGrid:  # fmt: skip
    """The dynamic spacing that follows the probes to the relative tolerance."""
    carriers, pilot = builder.carriers(space, reference), builder.data.pilot(PILOT)
    rows, harmonics = builder.rows(space, reference), len(carriers.strain)
    dense = make_grid(carriers, [pilot] * harmonics, rows, 1, 2)
    signals = map(builder.sampler(dense.harmonic_frequencies), [reference, *probes])
    terms = np.array([dense.slow_terms_at(signal) for signal in signals if signal is not None])
    terms = terms.reshape(*terms.shape[:2], harmonics, len(pilot))
    # Each harmonic's typical size stands in for the reference, which may vanish.
    power = dense.node_power.reshape(-1, harmonics, len(pilot))
    total = np.maximum(power.sum(axis=-1), 1e-300)
    size = np.sum(np.mean(abs(terms) ** 2, axis=0) * power, axis=-1) / total
    density = np.einsum("dh,dhn->hn", size, power) / np.gradient(pilot)
    mean = np.sum(size * total) / len(carriers.frequencies)
    differences = (terms[:1] - terms) / np.sqrt(np.maximum(size, 1e-300))[..., np.newaxis]
    edges = []
    for harmonic in range(harmonics):
        tolerance = settings.tolerance * mean / np.maximum(density[harmonic], 1e-12 * mean + 1e-300)
        curves = differences[:, :, harmonic].reshape(-1, len(pilot))
        own = envelope(linear_spacing(pilot, curves, tolerance), settings.order)
        # The error estimate looks from each band into its neighbour.
        edges.append(own if len(own) > 2 else split_bands(own))
    return make_grid(carriers, edges, rows, settings.order, settings.samples_per_band)


def posterior_grid(
    builder: GridBuilder,
    grid: FrequencyGrid,
    probes: Sequence[Parameters],
    drops: Floats,
    max_error: float,
    coverage: float,
) -> FrequencyGrid:
    """`grid`, refined until the share `coverage` of the probes, `drops` below the peak, do well."""
    allowed = np.array(
        [max(allowed_norm(drop, max_error) / 2, MARGIN * max_error) for drop in drops]
    )
    allowed[drops < 20] = MARGIN * max_error
    bins = len(builder.data.frequencies) * len(grid.bands)
    return builder.resolve(grid, probes, lambda _: allowed, min(bins, 8 * MOST_NODES), coverage)


def prior_allowed(
    marginalization: Marginalization, prior: Sequence[Parameters], peak: float, max_error: float
) -> Callable[[Floats], Floats]:
    """From the SNRs of these points of the prior to the norms that their errors may have."""

    def allowed(snr: Floats) -> Floats:
        counted, tree = snr, marginalization.tree
        if len(tree):  # Noise decides the amplitude that counts, within the prior's range.
            unit = snr * np.array([point["luminosity_distance"] for point in prior])
            counted = np.clip(5.0, unit * tree[1, LOW], unit * tree[1, HIGH])
        norms = [allowed_norm(peak + each**2 / 2, max_error) for each in counted]
        return np.array(norms) * snr / counted

    return allowed


def outer_grids(
    builder: GridBuilder,
    grid: FrequencyGrid,
    marginalization: Marginalization,
    tail: tuple[Sequence[Parameters], Floats],
    prior: Sequence[Parameters],
    peak: float,
    max_error: float,
) -> list[FrequencyGrid]:
    """Ever finer grids: for the `tail` points with their drops, then for more of the prior."""
    most = min(MOST_NODES, len(builder.data.frequencies) // 2) * len(grid.bands)
    tail_allowed = np.array([allowed_norm(drop, max_error) for drop in tail[1]])
    far_allowed = prior_allowed(marginalization, prior, peak, max_error)
    steps = [
        (tail[0], lambda _: 0.7 * tail_allowed, 0.9),
        (prior, lambda snr: 0.8 * far_allowed(snr), 0.7),
        (prior, lambda snr: 0.5 * far_allowed(snr), 1.0),
    ]
    grids = [grid]
    for points, allowed, coverage in steps:
        grid = builder.resolve(grid, points, allowed, most, coverage)
        # A level that is little coarser than the next is not worth its own waveform call.
        if len(grids) > 1 and grids[-1].size < 1.5 * grids[-2].size:
            grids[-1] = grid
        elif grid.size > grids[-1].size:
            grids.append(grid)
    # One more, for the rare points that no probe foresaw.
    if 2 * grid.size <= min(most, builder.affordable_nodes(grid.rows)):
        grids.append(grid.with_edges([split_bands(each) for each in grid.edges]))
    return grids[1:]
