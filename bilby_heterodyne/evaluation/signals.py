"""The waveform and the detectors' response on every grid of a hierarchy, with one cache."""

from collections.abc import Sequence

from .._support.types import DOMAIN_ERRORS, Parameters
from ..detectors.routes import SparseRoute, has_fixed_cost
from ..heterodyne.frequency_grid import FrequencyGrid
from ..marginalization.calibration import Curves, with_curves
from ..parameters.frames import Frame
from ..waveforms.model import waveform_cache


class GridSignals:
    """For each grid, the functions that give the waveform and the strain at its nodes.

    curves: those of calibration marginalization, applied to points that have a `recalib_index`.
    memory: how many points' waveforms to keep, for later points that differ only extrinsically.
    """

    def __init__(
        self,
        route: SparseRoute,
        grids: Sequence[FrequencyGrid],
        frame: Frame,
        curves: Curves | None,
        memory: int = 1,
    ) -> None:
        self.route = route
        self.grids = list(grids)
        self.frame = frame
        self.curves = curves
        self.memory = memory
        self.cache = waveform_cache(memory * len(grids))
        nodes = [grid.harmonic_frequencies for grid in grids]
        self.waveforms = [route.model.at(each, self.cache) for each in nodes]
        self.responses = [with_curves(route.response.at(each), curves, each) for each in nodes]
        self.geometry = None if curves else route.response.plain_geometry()
        # A costly call is no cheaper on two nodes, and on all of them it is remembered.
        self._trial = self.waveforms[0]
        if not has_fixed_cost(route):
            self._trial = route.model.at([each[:2] for each in nodes[0]])

    def __reduce__(self) -> tuple[object, ...]:
        # LAL's objects cannot be pickled, and take microseconds to make again.
        return GridSignals, (self.route, self.grids, self.frame, self.curves, self.memory)

    def on(self, grids: Sequence[FrequencyGrid]) -> "GridSignals":
        return GridSignals(self.route, grids, self.frame, self.curves, self.memory)

    def remembering(self, memory: int) -> "GridSignals":
        return GridSignals(self.route, self.grids, self.frame, self.curves, memory)

    def has_waveform(self, parameters: Parameters) -> bool:
        """A cheap test. Where it fails, the user's generator will raise its own error."""
        try:
            return self._trial(parameters) is not None
        except (KeyError, *DOMAIN_ERRORS):
            return False
