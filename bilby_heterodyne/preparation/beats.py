"""The one grid of a costly model, which is laid out with a cheap guide model.

A second grid would cost a second call, so this one serves both the posterior and the prior. Nearly
all of its nodes go to the beats between harmonics, which are the same in the guide. The user's own
model is called only for the reference and the checks.
"""

from dataclasses import replace

import numpy as np
from bilby.gw import WaveformGenerator

from .._support.types import Floats, Integers, Point
from ..detectors.routes import SparseRoute
from ..heterodyne.frequency_grid import FrequencyGrid, make_grid
from ..waveforms.costly import chirp_times, evolution_dominates, started_near
from ..waveforms.lal_model import LalModel, stock_arguments
from .grid_builder import GridBuilder
from .models import Models
from .nodes import MARGIN, Placement
from .settings import DEFAULT_MAX_ERROR

#: Nodes for each cycle of the fastest beat. With fewer, the error estimate could miss a harmonic.
NODES_PER_BEAT = 4
#: No step between nodes is more than this share of the frequency.
WIDEST_STEP = 0.03
#: The guide's points of the posterior, and of the prior, that the grid is refined for.
PROBES = 24
#: A call that the grid cannot answer pays for both routes. To be quicker over the prior, the grid
#: must therefore resolve this share of it, with no more than this share of the bins as nodes.
LEAST_COVERAGE = 0.85
MOST_NODES = 0.4
NO_GAIN = (
    "for a signal this long, LAL's precession angles and the beats between harmonics would make a "
    "call at the nodes about as slow as one on the full grid"
)


def _beat_edges(placement: Placement, generator: WaveformGenerator, binary: Point) -> Integers:
    """Band edges, as bins, that resolve the beats at leading order and the table's time step."""
    frequencies = placement.builder.data.frequencies
    arguments = stock_arguments(generator)
    steps = placement.settings.samples_per_band - 1
    last = len(frequencies) - 1
    edges = [0]
    while edges[-1] < last:
        frequency = frequencies[edges[-1]]
        times = chirp_times(arguments, binary, frequency)
        beat = max(abs(time - times[2]) for time in times.values()) + placement.builder.step
        spacing = min(1 / (NODES_PER_BEAT * beat), WIDEST_STEP * frequency)
        edges.append(min(edges[-1] + steps * max(int(spacing * generator.duration), 1), last))
    return np.array(edges)


def _with_model_of(builder: GridBuilder, guide: GridBuilder) -> GridBuilder:
    """`builder`, with the guide's waveform taken whole in place of its own."""
    assert isinstance(builder.route, SparseRoute) and isinstance(guide.route, SparseRoute)
    assert isinstance(guide.route.model, LalModel)
    return replace(
        builder, route=replace(builder.route, model=replace(guide.route.model, groups={}))
    )


def beat_grid(placement: Placement, models: Models) -> FrequencyGrid | None:
    """None if a call on the grid would be no quicker than the exact one."""
    builder = placement.builder
    settings = placement.settings
    max_error = settings.max_error or DEFAULT_MAX_ERROR
    generator = models.exact.waveform_generator
    binary = generator.parameter_conversion(dict(placement.findings.reference))[0]
    arguments = started_near(stock_arguments(generator), builder.data.frequencies[0])
    if evolution_dominates(arguments, binary, len(builder.data.frequencies)):
        return None
    carriers = placement.coarsest.carriers
    rows = placement.coarsest.rows
    edges = [_beat_edges(placement, generator, binary)]
    grid = make_grid(carriers, edges, rows, settings.order, settings.samples_per_band)
    most = min(int(MOST_NODES * len(carriers.frequencies)), builder.affordable_nodes(rows))
    if grid.size > most:
        return None

    def near_allowed(snr: Floats) -> Floats:
        return np.full(len(snr), MARGIN * max_error)

    cheap = _with_model_of(builder, models.explorer[1]) if models.is_guided else builder
    prior, far_allowed = placement.prior_probes(PROBES, max_error)
    grid = cheap.resolve(grid, placement.probes[:PROBES], near_allowed, most, 0.9)
    grid = cheap.resolve(grid, prior, lambda snr: far_allowed(snr, margin=0.5), most)
    # For what the guide lacks. A call is allowed three times `near_allowed`.
    own = [placement.findings.reference, *placement.probes[: PROBES // 3]]
    grid = builder.resolve(grid, own, lambda snr: 1.5 * near_allowed(snr), most)
    errors, snr = cheap.errors(grid, prior)
    resolved = errors.sum(axis=1) <= far_allowed(snr) ** 2
    return grid if resolved.mean() >= LEAST_COVERAGE else None
