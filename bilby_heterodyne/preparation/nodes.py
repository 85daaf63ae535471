"""Placing the nodes: as the paper does, then for the posterior, and on demand for all beyond it.

A model whose cost is fixed has one grid for both the posterior and the prior, since a second would
cost a second call. Nearly all of its nodes go to the beats between harmonics, which are the same in
the guide. The user's own model is then called only for the reference and the checks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from bilby.gw import WaveformGenerator

from .._support.progress import progress
from .._support.types import Floats, Integers, Point
from ..detectors.routes import SparseRoute
from ..evaluation.call import allowed_norm
from ..heterodyne.frequency_grid import FrequencyGrid, make_grid
from ..heterodyne.spacing import envelope, linear_spacing, split_bands
from ..marginalization.distance import HIGH, LOW
from ..marginalization.marginalized import Marginalization
from ..waveforms.lal_calls import chirp_times, evolution_dominates, started_near
from ..waveforms.lal_model import LalModel, stock_arguments
from .findings import Findings
from .grid_builder import GridBuilder
from .route_choice import Models
from .search_priors import SearchPriors
from .settings import DEFAULT_MAX_ERROR, Settings

#: The paper's spacing is found on this many bins over all harmonics, even in log frequency.
PILOT = 4096
#: Most of a call's cost is fixed, so a quadrupole on fewer bands loses accuracy for little speed.
FEWEST_BANDS = 16
#: The first grid holds the error's norm to this fraction of `max_error`, at this share of probes.
MARGIN = 0.11
COVERAGE = 0.95
#: The sampler's own grid holds it to this norm at this share, since its samples are corrected.
SAMPLING_NORM = 0.06
SAMPLING_COVERAGE = 0.8
#: No finer grid has more nodes than this for each harmonic, nor than half the bins.
MOST_NODES = 6000
#: The last so many pilot points are the probes. Those before them are left for the check.
PROBES = 128
#: The draws from the prior that the outer grids are refined for.
PRIOR_PROBES = 96

#: Nodes for each cycle of the fastest beat. With fewer, the error estimate could miss a harmonic.
NODES_PER_BEAT = 4
#: No step between nodes is more than this share of the frequency.
WIDEST_STEP = 0.03
#: The guide's points of the posterior, and of the prior, that the grid is refined for.
GUIDE_PROBES = 24
#: A call that the grid cannot answer pays for both routes. To be quicker over the prior, the grid
#: must therefore resolve this share of it, with no more than this share of the bins as nodes.
LEAST_COVERAGE = 0.85
MOST_NODES_PER_BIN = 0.4
NO_GAIN = (
    "for a signal this long, LAL's precession angles and the beats between harmonics would make a "
    "call at the nodes about as slow as one on the full grid"
)


@dataclass(frozen=True)
class Placement:
    """All that the grids are made from. Each grid is a function of it alone."""

    builder: GridBuilder
    search_priors: SearchPriors
    marginalization: Marginalization
    settings: Settings
    findings: Findings

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, purpose])

    def with_calibration(self, points: Sequence[Point], rng: np.random.Generator) -> list[Point]:
        """The points, with calibration drawn from its prior."""
        calibration = self.search_priors.calibration
        drawn = map(calibration.point, calibration.draw(rng, len(points)))
        points = [point | knots for point, knots in zip(points, drawn, strict=True)]
        if curves := self.marginalization.curves:
            return [point | {"recalib_index": int(rng.integers(len(curves)))} for point in points]
        return points

    @cached_property
    def probes(self) -> list[Point]:
        return self.with_calibration(self.findings.pilot_points[-PROBES:], self.rng(0))

    @cached_property
    def coarsest(self) -> FrequencyGrid:
        """The reference's carriers and table of times, with a few bands."""
        return self.builder.starting_grid(self.search_priors.space, self.findings.reference, 8)

    def paper_grid(self) -> FrequencyGrid:
        """The dynamic spacing that follows the paper's probes to the relative tolerance."""
        builder = self.builder
        settings = self.settings
        carriers = self.coarsest.carriers
        rows = self.coarsest.rows
        harmonics = len(carriers.strain)
        pilot = builder.data.pilot(PILOT // harmonics**2)
        dense = make_grid(carriers, [pilot] * harmonics, rows, 1, 2)
        points = [self.findings.reference, *self.findings.probes]
        signals = filter(None, map(builder.sampler(dense.harmonic_frequencies), points))
        terms = np.array([dense.slow_terms_at(signal) for signal in signals])
        terms = terms.reshape(*terms.shape[:2], harmonics, len(pilot))
        # Each harmonic's typical size stands in for the reference, which may vanish.
        power = dense.node_power.reshape(-1, harmonics, len(pilot))
        total = np.maximum(power.sum(axis=-1), 1e-300)
        size = np.sum(np.mean(abs(terms) ** 2, axis=0) * power, axis=-1) / total
        density = np.einsum("dh,dhn->hn", size, power) / np.gradient(pilot)
        mean = np.sum(size * total) / len(carriers.frequencies)
        differences = (terms[:1] - terms) / np.sqrt(np.maximum(size, 1e-300))[..., np.newaxis]
        # The error estimate looks from each band into its neighbour, so a harmonic needs two.
        fewest = max(FEWEST_BANDS / harmonics**2, 2)
        edges = []
        for harmonic in range(harmonics):
            weight = np.maximum(density[harmonic], 1e-12 * mean + 1e-300)
            curves = differences[:, :, harmonic].reshape(-1, len(pilot))
            linear = linear_spacing(pilot, curves, settings.tolerance * mean / weight)
            own = envelope(linear, settings.order)
            for _ in range(math.ceil(math.log2(fewest / (len(own) - 1)))):
                own = split_bands(own)
            edges.append(own)
        origin = self.coarsest.origin
        return make_grid(carriers, edges, rows, settings.order, settings.samples_per_band, origin)

    def _off_the_rows(self, grid: FrequencyGrid) -> tuple[list[Point], Floats]:
        """The probes, and their drops below the peak.

        With time marginalized, the best time is rarely on Bilby's grid. So some probes are moved
        off it, and are then further below the peak.
        """
        drops = self.findings.drops[-PROBES:]
        if not self.marginalization.times:
            return self.probes, drops
        shifts = self.builder.step * self.rng(1).uniform(-0.5, 0.5, len(drops))
        shifts[::2] = 0.0
        power = grid.node_power.sum(axis=0)
        variance = np.cov(grid.frequencies, aweights=power + 1e-300, ddof=0)
        lost = np.minimum(variance * (2 * np.pi * shifts) ** 2, 1) * max(self.findings.peak, 0)
        times = [point["geocent_time"] for point in self.probes] + shifts
        moved = [p | {"geocent_time": t} for p, t in zip(self.probes, times.tolist(), strict=True)]
        return moved, drops + lost

    def posterior_grid(self, grid: FrequencyGrid, max_error: float) -> FrequencyGrid:
        """The grid, refined until the probes have this error."""
        probes, drops = self._off_the_rows(grid)
        norms = np.array([allowed_norm(drop, max_error) / 2 for drop in drops])
        norms = np.maximum(norms * (drops >= 20), MARGIN * max_error)
        most = min(len(self.builder.data.frequencies) * len(grid.bands), 8 * MOST_NODES)
        return self.builder.resolve(grid, probes, lambda _: norms, most, COVERAGE)

    def sampling_grid(self, most: int) -> FrequencyGrid:
        """A grid of at most so many nodes for the extrinsic integral of `heterodyne_mcmc`."""
        probes = self.probes[:48]
        norms = np.full(len(probes), SAMPLING_NORM)
        return self.builder.resolve(self.coarsest, probes, lambda _: norms, most, SAMPLING_COVERAGE)

    def prior_probes(
        self, count: int, max_error: float
    ) -> tuple[list[Point], Callable[..., Floats]]:
        """Draws from the prior, and a function from their SNRs to the norms of their errors."""
        space = self.search_priors.space
        rng = self.rng(2)
        points = self.with_calibration(list(map(space.point, space.draw(rng, count))), rng)

        def allowed(snr: Floats, margin: float = 1.0) -> Floats:
            counted = snr
            if len(tree := self.marginalization.tree):
                # Noise decides the amplitude that counts, within the prior's range.
                unit = snr * np.array([point["luminosity_distance"] for point in points])
                counted = np.clip(5.0, unit * tree[1, LOW], unit * tree[1, HIGH])
            norms = [allowed_norm(self.findings.peak + each**2 / 2, max_error) for each in counted]
            return margin * np.array(norms) * snr / counted

        return points, allowed

    def outer_grids(self, grid: FrequencyGrid, max_error: float) -> list[FrequencyGrid]:
        """Ever finer ones than `grid`: for most of the prior, and then for all of it."""
        builder = self.builder
        most = min(MOST_NODES, len(builder.data.frequencies) // 2) * len(grid.bands)
        prior, prior_norms = self.prior_probes(PRIOR_PROBES, max_error)
        grids = [grid]
        for margin, coverage in progress([(0.8, 0.7), (0.5, 1.0)], "Making the finer grids"):
            grid = builder.resolve(grid, prior, partial(prior_norms, margin=margin), most, coverage)
            # A level that is little coarser than the next is not worth its own waveform call.
            if len(grids) > 1 and grids[-1].size < 1.5 * grids[-2].size:
                grids[-1] = grid
            elif grid.size > grids[-1].size:
                grids.append(grid)
        # One more, for the rare points that no probe foresaw.
        if 2 * grid.size <= min(most, builder.affordable_nodes(grid.rows)):
            grids.append(grid.halved())
        return grids[1:]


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
    """The builder, with the guide's waveform taken whole in place of its own."""
    assert isinstance(builder.route, SparseRoute) and isinstance(guide.route, SparseRoute)
    assert isinstance(guide.route.model, LalModel)
    return replace(
        builder, route=replace(builder.route, model=replace(guide.route.model, groups={}))
    )


def beat_grid(placement: Placement, models: Models) -> FrequencyGrid | None:
    """The one grid of a model that is taken whole.

    None if a call on the grid would be no quicker than the exact one.
    """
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
    most = min(int(MOST_NODES_PER_BIN * len(carriers.frequencies)), builder.affordable_nodes(rows))
    if grid.size > most:
        return None

    def near_allowed(snr: Floats) -> Floats:
        return np.full(len(snr), MARGIN * max_error)

    cheap = _with_model_of(builder, models.explorer[1]) if models.is_guided else builder
    prior, far_allowed = placement.prior_probes(GUIDE_PROBES, max_error)
    grid = cheap.resolve(grid, placement.probes[:GUIDE_PROBES], near_allowed, most, 0.9)
    grid = cheap.resolve(grid, prior, lambda snr: far_allowed(snr, margin=0.5), most)
    # For what the guide lacks. A call is allowed three times `near_allowed`.
    own = [placement.findings.reference, *placement.probes[: GUIDE_PROBES // 3]]
    grid = builder.resolve(grid, own, lambda snr: 1.5 * near_allowed(snr), most)
    errors, snr = cheap.errors(grid, prior)
    resolved = errors.sum(axis=1) <= far_allowed(snr) ** 2
    return grid if resolved.mean() >= LEAST_COVERAGE else None
