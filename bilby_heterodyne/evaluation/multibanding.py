"""Inner products that share most of the error of LAL's multibanding, for a third of an exact call.

On the full grid LAL interpolates the precession angles, and so Bilby's ln L can differ from that on
the nodes by more than `max_error`. Nine tenths of that difference comes from the (2, 2) mode. So
that mode is taken from the full grid, and only the weak ones from the nodes.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._support.types import Complexes, Floats, Parameters, Stored
from ..detectors.routes import SignalAtNodes, joined
from ..heterodyne.frequency_grid import FrequencyGrid
from ..waveforms.generators import changed_generator, interpolates
from ..waveforms.lal_model import LalModel
from .evaluator import Evaluator
from .full_signal import FullSignal
from .hierarchy import GridHierarchy, Terms


@dataclass(frozen=True)
class MultibandedQuadrupole:
    """Both signals are of one likelihood that marginalizes nothing, whose grids are `hierarchy`.

    quadrupole: its exact signal with the (2, 2) mode alone.
    models: the harmonic that has this mode, and this mode alone.
    """

    hierarchy: GridHierarchy
    whole: FullSignal
    quadrupole: FullSignal
    models: tuple[LalModel, LalModel]
    _signals: dict[int, list[SignalAtNodes]] = field(default_factory=dict, init=False)

    def __getstate__(self) -> Stored:
        return vars(self) | {"_signals": {}}

    def _signals_on(self, grid: FrequencyGrid) -> list[SignalAtNodes]:
        """Of the `models`, at the first harmonic's nodes."""
        if grid.size not in self._signals:
            nodes = grid.harmonic_frequencies[:1]
            response = self.hierarchy.signals.route.response.at(nodes)
            self._signals[grid.size] = [joined(each.at(nodes), response) for each in self.models]
        return self._signals[grid.size]

    def _weak_modes(self, point: Parameters, terms: Terms) -> Complexes:
        """(detectors, bins), the signal without that mode."""
        grid = terms.level.grid
        view = self.hierarchy.signals.frame.view(point)
        harmonic, mode = (signal(point, view) for signal in self._signals_on(grid))
        assert harmonic and mode, "the grid has answered"
        slow = terms.slow.copy()
        slow[:, : grid.offsets[1]] *= 1 - mode[0] / np.where(harmonic[0], harmonic[0], 1)
        return self.whole.expanded(terms, slow)

    def products(self, point: Parameters) -> Floats | None:
        """(3,), as in `Samples.products` but summed. None if the grids give no answer."""
        if not isinstance(terms := self.hierarchy.terms(point), Terms):
            return None
        signals = self._weak_modes(point, terms) + self.quadrupole(point)
        pairs = list(zip(self.whole.evaluator.exact.interferometers, signals, strict=True))
        overlap = sum(ifo.inner_product(signal) for ifo, signal in pairs).conjugate()
        power = sum(ifo.optimal_snr_squared(signal) for ifo, signal in pairs)
        return np.array([overlap.real, overlap.imag, power.real])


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
    models = model.dominant(), replace(model, groups={label: strongest})
    return MultibandedQuadrupole(plain.hierarchy, FullSignal(plain), quadrupole, models)
