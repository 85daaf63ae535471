"""From a frequency grid to its summary data, anchored on the exact likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support.types import Point
from ..detectors.routes import SparseRoute
from ..evaluation.budget import Budget
from ..evaluation.exact import ExactTransient
from ..evaluation.hierarchy import GridHierarchy
from ..evaluation.level import Anchor, GridLevel, anchored, make_level
from ..evaluation.signals import GridSignals
from ..heterodyne.frequency_grid import FrequencyGrid
from ..marginalization.calibration import signal_with_curves
from ..marginalization.marginalized import NOTHING_MARGINALIZED, Marginalization
from ..parameters.frames import Frame
from .grid_builder import GridBuilder
from .search_priors import SearchPriors
from .settings import Settings


def reference_anchor(exact: ExactTransient, point: Point) -> tuple[Anchor, float]:
    """The point with its exact ln L, and its SNR."""
    if (products := exact.inner_products(point)) is None:
        raise ValueError(f"The source model gives no waveform at fiducial_parameters, {point}")
    d_inner_h, h_inner_h = products
    anchor = Anchor(point, Frame.of(exact).view(point), d_inner_h.real - h_inner_h / 2)
    return anchor, float(np.sqrt(h_inner_h.sum()))


@dataclass(frozen=True)
class GridInputs:
    """What it takes to make the levels of a hierarchy, once their grids are known."""

    exact: ExactTransient
    builder: GridBuilder
    route: SparseRoute
    search_priors: SearchPriors
    marginalization: Marginalization
    settings: Settings

    def anchor(self, point: Point) -> Anchor:
        return Anchor(point, self.builder.view(point), self.exact.detector_values(point))

    def anchored(self, level: GridLevel, anchors: Sequence[Anchor]) -> GridLevel:
        nodes = level.grid.harmonic_frequencies
        return anchored(level, signal_with_curves(self.route, self.builder.curves, nodes), anchors)

    def level(self, grid: FrequencyGrid, anchors: Sequence[Anchor]) -> GridLevel:
        return self.anchored(make_level(grid, self.builder.data, self.marginalization), anchors)

    def hierarchy(
        self, levels: Sequence[GridLevel], budget: Budget, typical: Sequence[Point] = ()
    ) -> GridHierarchy:
        """With nothing marginalized."""
        grids = [level.grid for level in levels]
        signals = GridSignals(self.route, grids, Frame.of(self.exact), self.builder.curves)
        return GridHierarchy(signals, levels, NOTHING_MARGINALIZED, budget, typical)
