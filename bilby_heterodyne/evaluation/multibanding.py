"""Inner products that share most of the error of LAL's multibanding, for a third of an exact call.

On the full grid LAL interpolates the precession angles, and so Bilby's ln L can differ from that on
the nodes by more than `max_error`. Most of so large a difference comes from the (2, 2) mode. So
that mode is taken from the full grid, and only the weak ones from the nodes.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._support.types import Complexes, Floats, Parameters, Stored
from ..waveforms.generators import changed_generator, interpolates
from ..waveforms.lal_model import LalModel
from ..waveforms.model import WaveformAtNodes
from .evaluator import Evaluator
from .full_signal import FullSignal
from .hierarchy import Terms
from .signals import GridSignals


@dataclass(frozen=True)
class MultibandedQuadrupole:
    """Both signals are of one likelihood that marginalizes nothing, and that has grids.

    quadrupole: its exact signal with the (2, 2) mode alone. model: that mode at the nodes.
    """

    whole: FullSignal
    quadrupole: FullSignal
    model: LalModel
    _waveforms: dict[int, WaveformAtNodes] = field(default_factory=dict, init=False)

    def __getstate__(self) -> Stored:
        return vars(self) | {"_waveforms": {}}

    def _weak_modes(self, point: Parameters, terms: Terms, signals: GridSignals) -> Complexes:
        """(detectors, bins), the signal without that mode."""
        grid = terms.level.grid
        if grid.size not in self._waveforms:
            self._waveforms[grid.size] = self.model.at(grid.harmonic_frequencies[:1])
        index = [each.size for each in signals.grids].index(grid.size)
        whole = signals.waveforms[index](point)
        alone = self._waveforms[grid.size](point)
        assert whole and alone, "the grid has answered"
        weak = {name: strain.copy() for name, strain in whole[0].items()}
        for name, strain in alone[0].items():
            weak[name][: len(strain)] -= strain
        signal = signals.responses[index]((weak, whole[1]), signals.frame.view(point))
        return self.whole.expanded(terms, grid.slow_terms_at(signal, terms.rows))

    def signal(self, point: Parameters) -> Complexes | None:
        """(detectors, bins). None if the grids give no answer."""
        hierarchy = self.whole.evaluator.hierarchy
        assert hierarchy is not None
        if not isinstance(terms := hierarchy.terms(point), Terms):
            return None
        return self._weak_modes(point, terms, hierarchy.signals) + self.quadrupole(point)

    def inner_products(self, point: Parameters) -> tuple[Complexes, Floats] | None:
        """See `Evaluator.inner_products`."""
        exact = self.whole.evaluator.exact
        if (signal := self.signal(point)) is None:
            return exact.inner_products(point)
        pairs = list(zip(exact.interferometers, signal, strict=True))
        overlaps = np.conj([ifo.inner_product(own) for ifo, own in pairs])
        return overlaps, np.real([ifo.optimal_snr_squared(own) for ifo, own in pairs])


def multibanded_quadrupole(evaluator: Evaluator) -> MultibandedQuadrupole | None:
    """None unless the grids have the separate harmonics of a model that LAL multibands."""
    plain = evaluator.plain()
    generator = plain.exact.waveform_generator
    if not (plain.hierarchy and interpolates(generator)) or plain.exact.reshape_waveform:
        return None
    model = plain.hierarchy.signals.route.model
    if not (isinstance(model, LalModel) and model.groups):
        return None
    label, modes = next(iter(model.groups.items()))
    if not (strongest := [mode for mode in modes if mode[0] == 2]):
        return None
    alone = changed_generator(generator, generator.waveform_arguments | {"mode_array": strongest})
    quadrupole = FullSignal(Evaluator(plain.exact.with_generator(alone), None))
    mode = replace(model, groups={label: strongest})
    return MultibandedQuadrupole(FullSignal(plain), quadrupole, mode)
