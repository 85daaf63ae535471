"""The one grid of a costly model, which is laid out with a cheap guide model.

A second grid would cost a second call, so this one serves both the posterior and the prior. Nearly
all of its nodes go to the beats between harmonics, which are the same in the guide. The user's own
model is called only for the reference and the checks.
"""

import contextlib
from dataclasses import replace

import numpy as np

from .._support.progress import progress
from .._support.types import DOMAIN_ERRORS, Floats, Integers, Point
from ..detectors.routes import SparseRoute
from ..evaluation.budget import POSTERIOR_DEPTH
from ..evaluation.level import Anchor
from ..extrinsic.integrability import NotIntegrableError
from ..heterodyne.frequency_grid import FrequencyGrid, make_grid
from ..waveforms.costly import chirp_times, evolution_dominates
from ..waveforms.lal_model import LalModel, stock_arguments
from .checking import BUILDERS, CHECKERS, RefinementInputs
from .grid_builder import GridBuilder
from .grid_inputs import reference_anchor
from .grids import MARGIN, prior_allowed
from .integrated_search import in_own_conventions
from .pilot import better_of
from .settings import DEFAULT_MAX_ERROR
from .verdict import Verdict, judge

#: Nodes for each cycle of the fastest beat. With fewer, the error estimate could miss a harmonic.
NODES_PER_BEAT = 4
#: No step between nodes is more than this share of the frequency.
WIDEST_STEP = 0.03
#: The guide's points of the posterior, and of the prior, that the grid is refined for.
PROBES = 24
#: The user's model is tried at this many points for the reference, and at this many for the check.
CANDIDATES, CHECKS = 8, 24
#: A call that the grid cannot answer pays for both routes. To be quicker over the prior, the grid
#: must therefore resolve this share of it, with no more than this share of the bins as nodes.
LEAST_COVERAGE, MOST_NODES = 0.85, 0.4
NO_GAIN = (
    "for a signal this long, LAL's precession angles and the beats between harmonics would make a "
    "call at the nodes about as slow as one on the full grid"
)


def _beat_edges(inputs: RefinementInputs, binary: Point) -> Integers:
    """Band edges, as bins, that resolve the beats at leading order and the table's time step."""
    generator, frequencies = inputs.exact.waveform_generator, inputs.builder.data.frequencies
    arguments = stock_arguments(generator)
    steps, last, edges = inputs.settings.samples_per_band - 1, len(frequencies) - 1, [0]
    while edges[-1] < last:
        frequency = frequencies[edges[-1]]
        times = chirp_times(arguments, binary, frequency)
        beat = max(abs(time - times[2]) for time in times.values()) + inputs.builder.step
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


def _laid_out(
    inputs: RefinementInputs, guide: GridBuilder, anchors: list[Anchor], peak: float
) -> FrequencyGrid | None:
    """None if a call on the grid would be no quicker than the exact one."""
    builder, space, settings = inputs.builder, inputs.search_priors.space, inputs.settings
    reference, max_error = anchors[0].point, settings.max_error or DEFAULT_MAX_ERROR
    generator = inputs.exact.waveform_generator
    binary = generator.parameter_conversion(dict(reference))[0]
    if evolution_dominates(stock_arguments(generator), binary, len(builder.data.frequencies)):
        return None
    rows, edges = builder.rows(space, reference), [_beat_edges(inputs, binary)]
    carriers = builder.carriers(space, reference)
    grid = make_grid(carriers, edges, rows, settings.order, settings.samples_per_band)
    most = min(int(MOST_NODES * len(carriers.frequencies)), builder.affordable_nodes(rows))
    if grid.size > most:
        return None

    def near_allowed(snr: Floats) -> Floats:
        return np.full(len(snr), MARGIN * max_error)

    cheap, near = _with_model_of(builder, guide), inputs.pick(BUILDERS, PROBES)[0]
    prior = inputs.points(space.draw(inputs.rng, PROBES))
    far_allowed = prior_allowed(inputs.marginalization, prior, peak, max_error)
    grid = cheap.resolve(grid, near, near_allowed, most, 0.9)
    grid = cheap.resolve(grid, prior, lambda snr: 0.5 * far_allowed(snr), most)
    # For what the guide lacks. A call is allowed three times `near_allowed`.
    own = [anchor.point for anchor in anchors]
    grid = builder.resolve(grid, own, lambda snr: 1.5 * near_allowed(snr), most)
    resolved = cheap.excess(grid, prior, far_allowed).sum(axis=1) <= 1
    return grid if resolved.mean() >= LEAST_COVERAGE else None


def _own_points(inputs: RefinementInputs) -> tuple[list[Point], list[Point]]:
    """Candidates for the reference, and check points, from the guide's pilot chain."""
    space, exact = inputs.search_priors.space, inputs.exact.unmarginalized()
    best = [inputs.pilot.reference, *inputs.pick(BUILDERS, CANDIDATES - 1)[0]]
    points = best + inputs.pick(CHECKERS, CHECKS)[0]
    points = [space.point(space.vector(point)) for point in points]
    with contextlib.suppress(NotIntegrableError):
        # With harmonics, the guide is an IMRPhenomX model too, and so its phase means the same.
        points = in_own_conventions(exact, space, points, inputs.rng, draw_phase=False)
    count = len(points) * CANDIDATES // (CANDIDATES + CHECKS)
    # That ranks them. Every other one of the best goes to each, so that the peak is checked too.
    candidates, checks = points[: 2 * count : 2], points[1 : 2 * count : 2] + points[2 * count :]
    return candidates, inputs.points(np.array(list(map(space.vector, checks))))


def _anchors(inputs: RefinementInputs, points: list[Point]) -> list[Anchor]:
    """At those of the points where the user's model has a waveform."""
    anchors = []
    for point in progress(points, "Checking against the exact likelihood"):
        with contextlib.suppress(*DOMAIN_ERRORS):
            anchors.append(inputs.anchor(point))
    return [anchor for anchor in anchors if np.isfinite(anchor.values.sum())]


def checked_single_grid(
    inputs: RefinementInputs, guide: GridBuilder, update: bool
) -> tuple[Anchor, Verdict | None]:
    """The reference, and the verdict unless no grid is worth having.

    The pilot chain is the guide's. Its reference is kept, unless `update`.
    """
    candidates, checked = _own_points(inputs)
    anchors = sorted(_anchors(inputs, candidates), key=lambda anchor: -anchor.values.sum())
    point = inputs.pilot.reference
    if update and anchors:
        point = better_of(inputs.exact, inputs.search_priors, anchors[0].point)
    others = [anchor for anchor in anchors if anchor.point != point]
    anchors = [reference_anchor(inputs.exact, point)[0], *others]
    peak = max(float(anchor.values.sum()) for anchor in anchors)
    if (grid := _laid_out(inputs, guide, anchors, peak)) is None:
        return anchors[0], None
    checks = _anchors(inputs, checked)
    peak = max(float(anchor.values.sum()) for anchor in anchors + checks)
    # Far from the peak, LAL's interpolation errs in ways that say nothing of the posterior.
    anchors[1:] = [each for each in others if each.values.sum() > peak - POSTERIOR_DEPTH]
    return anchors[0], judge(inputs, [inputs.level(grid, anchors)], anchors, checks, peak)
