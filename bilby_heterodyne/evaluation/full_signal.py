"""A point's signal in every frequency bin, from its slow terms at the nodes where that can be."""

from dataclasses import dataclass

import numpy as np

from .._support.types import Complexes, Parameters
from ..heterodyne.spacing import band_of
from ..parameters.frames import Frame
from .evaluator import Evaluator
from .hierarchy import Terms


@dataclass(frozen=True)
class FullSignal:
    """Gives (detectors, bins) on the full grid. The `evaluator` must marginalize nothing."""

    evaluator: Evaluator

    def _exact(self, point: Parameters) -> Complexes:
        exact = self.evaluator.exact
        polarizations = exact.waveform_generator.frequency_domain_strain(dict(point))
        view = dict(Frame.of(exact).view(point))
        signals = []
        for ifo in exact.interferometers:
            signals.append(exact.detector_strain(polarizations, ifo, view))
            if "recalib_index" in view:
                curves = exact.calibration_draws[ifo.name]
                signals[-1][ifo.frequency_mask] *= curves[int(view["recalib_index"])]
        return np.array(signals)

    def __call__(self, point: Parameters) -> Complexes:
        hierarchy = self.evaluator.hierarchy
        if not isinstance(terms := hierarchy and hierarchy.terms(point), Terms):
            return self._exact(point)
        grid = terms.level.grid
        band = band_of(grid.carriers.frequencies)
        above = len(self.evaluator.exact.waveform_generator.frequency_array) - band.stop
        return np.pad(grid.in_every_bin(terms.slow, terms.rows), [(0, 0), (band.start, above)])
