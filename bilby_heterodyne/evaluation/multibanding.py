"""Inner products that share most of the error of LAL's multibanding, for a third of an exact call.

On the full grid LAL interpolates the precession angles, and so Bilby's ln L can differ from that on
the nodes by more than `max_error`. Most of so large a difference comes from the (2, 2) mode. So
that mode is taken from the full grid, and only the weak ones from the nodes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from bilby.gw import WaveformGenerator

from .._support.types import Complexes, Floats, Parameters, Stored
from ..detectors.response import Response
from ..heterodyne.spacing import band_of
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import shifted
from ..noise.data import whiten
from ..waveforms.generators import changed_generator, interpolates
from ..waveforms.lal_model import LalModel, stock_traits
from ..waveforms.model import WaveformAtNodes
from .evaluator import Evaluator, FullSignal
from .hierarchy import GridHierarchy, Terms


@dataclass(frozen=True)
class MultibandedQuadrupole:
    """For a likelihood that marginalizes nothing, and whose signal is `whole`.

    generator, model: its (2, 2) mode alone, on the full grid and at the nodes.
    data: over the analysed band.
    """

    whole: FullSignal
    generator: WaveformGenerator
    model: LalModel
    data: WhitenedData
    _waveforms: dict[int, WaveformAtNodes] = field(default_factory=dict, init=False)

    def __getstate__(self) -> Stored:
        kept = {name: value for name, value in vars(self).items() if name != "_respond"}
        return kept | {"_waveforms": {}}

    @property
    def _hierarchy(self) -> GridHierarchy:
        assert self.whole.evaluator.hierarchy is not None
        return self.whole.evaluator.hierarchy

    @cached_property
    def _respond(self) -> Response:
        return self._hierarchy.signals.route.response.at([self.data.frequencies])

    def _weak_modes(self, point: Parameters, view: Parameters, terms: Terms) -> Complexes:
        signals = self._hierarchy.signals
        grid = terms.binning.grid
        if grid.size not in self._waveforms:
            self._waveforms[grid.size] = self.model.at(grid.harmonic_frequencies[:1])
        index = [each.size for each in signals.grids].index(grid.size)
        whole = signals.waveforms[index](point)
        alone = self._waveforms[grid.size](point)
        assert whole and alone, "the grid has answered"
        weak = {name: strain.copy() for name, strain in whole[0].items()}
        for name, strain in alone[0].items():
            weak[name][: len(strain)] -= strain
        signal = signals.responses[index]((weak, whole[1]), view)
        return grid.in_every_bin(grid.slow_terms_at(signal, terms.rows), terms.rows)

    def signal(self, point: Parameters) -> Complexes | None:
        """(detectors, bins) over the band. None if the grids or the generator give no answer."""
        if not isinstance(terms := self._hierarchy.terms(point), Terms):
            return None
        if not (modes := self.generator.frequency_domain_strain(dict(point))):
            return None
        view = self._hierarchy.signals.frame.view(point)
        band = band_of(self.data.frequencies)
        modes = {name: strain[band] for name, strain in modes.items()}
        strain, arrival = self._respond((modes, dict.fromkeys(modes, 1 + 0j)), view)
        quadrupole = shifted(strain, arrival, self.data.frequencies)
        return quadrupole + self._weak_modes(point, view, terms)

    def products(self, point: Parameters) -> Floats | None:
        """(3,), as in `Samples.products` but summed. None where there is no `signal`."""
        if (signal := self.signal(point)) is None:
            return None
        white = signal * self.data.whitening
        overlap = np.vdot(self.data.strain, white)
        return np.array([overlap.real, overlap.imag, np.vdot(white, white).real])


def multibanded_quadrupole(evaluator: Evaluator) -> MultibandedQuadrupole | None:
    """None unless the grids have the separate harmonics of a model that LAL multibands."""
    plain = evaluator.plain()
    generator = plain.exact.waveform_generator
    if not (plain.hierarchy and interpolates(generator)) or plain.exact.drift:
        return None
    model = plain.hierarchy.signals.route.model
    # The evolved spins of the (2, 2) mode alone start later, and so can differ.
    if not (isinstance(model, LalModel) and model.groups) or stock_traits(generator).evolves_spins:
        return None
    label, modes = next(iter(model.groups.items()))
    if not (strongest := [mode for mode in modes if mode[0] == 2]):
        return None
    band = band_of(plain.hierarchy.binnings[0].grid.carriers.frequencies)
    return MultibandedQuadrupole(
        FullSignal(plain),
        changed_generator(generator, generator.waveform_arguments | {"mode_array": strongest}),
        replace(model, groups={label: strongest}),
        whiten(plain.exact.interferometers, band),
    )
