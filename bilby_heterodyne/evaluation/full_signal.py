"""A point's signal in every frequency bin, from its slow terms at the nodes where that can be."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from .._support.types import Complexes, Parameters, Stored
from ..heterodyne.bands import interpolation
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.sums import shifted
from ..parameters.frames import Frame
from .evaluator import Evaluator
from .hierarchy import Terms


def _expansion(grid: FrequencyGrid) -> Sequence[csr_array]:
    """By harmonic, (bins, its nodes): from slow terms to the strain without its time shift."""
    pairs = zip(grid.bands, grid.carriers.strain, strict=True)
    return [csr_array(interpolation(bands) * carrier[:, np.newaxis]) for bands, carrier in pairs]


@dataclass(frozen=True)
class FullSignal:
    """Gives (detectors, bins) on the full grid. The `evaluator` must marginalize nothing."""

    evaluator: Evaluator
    _expansions: dict[int, Sequence[csr_array]] = field(default_factory=dict, init=False)

    def __getstate__(self) -> Stored:
        return vars(self) | {"_expansions": {}}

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
        frequencies = terms.level.grid.carriers.frequencies
        first = round(frequencies[0] / (frequencies[1] - frequencies[0]))
        last = len(self.evaluator.exact.waveform_generator.frequency_array) - len(frequencies)
        return np.pad(self.expanded(terms, terms.slow), [(0, 0), (first, last - first)])

    def expanded(self, terms: Terms, slow: Complexes) -> Complexes:
        """Over the analysed band, from (detectors, nodes) slow terms in place of its own."""
        grid = terms.level.grid
        if grid.size not in self._expansions:
            self._expansions[grid.size] = _expansion(grid)
        by_harmonic = np.split(slow.T, grid.offsets[1:-1])
        parts = zip(self._expansions[grid.size], by_harmonic, strict=True)
        strain = np.ascontiguousarray(np.sum([matrix @ own for matrix, own in parts], axis=0).T)
        arrival = grid.carriers.arrival + grid.rows.shifts[terms.rows]
        return shifted(strain, arrival, grid.carriers.frequencies)
