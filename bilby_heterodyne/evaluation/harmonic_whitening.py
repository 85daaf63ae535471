"""Drifting noise on the full grid, where each harmonic passes a frequency at its own time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.types import Complexes, Floats, Modes, Parameters, Stored
from ..waveforms.model import WaveformAtNodes, WaveformModel


@dataclass(frozen=True, eq=False)
class HarmonicWhitening:
    """Multiplies each of a model's harmonics by its own factor.

    band: the bins of the full grid that `frequencies` are. drift: see `WhitenedData`.
    """

    model: WaveformModel
    frequencies: Floats
    band: slice
    drift: Floats

    @cached_property
    def _harmonics(self) -> WaveformAtNodes:
        return self.model.at([self.frequencies] * len(self.model.harmonics))

    def __getstate__(self) -> Stored:
        return {key: value for key, value in vars(self).items() if key != "_harmonics"}

    def seen_by(self, detector: int, whole: Modes, parameters: Parameters) -> dict[str, Complexes]:
        """The polarizations for one detector, from the generator's `whole` ones."""
        parts = self._harmonics(parameters)
        assert parts is not None, "the whole waveform exists, and set-up checked its parts"
        excess = self.drift[:, detector] - 1
        changed = {mode: np.array(strain) for mode, strain in whole.items()}
        for mode, strain in parts[0].items():
            added = np.sum(excess * strain.reshape(excess.shape), axis=0)
            changed[mode][self.band] += parts[1][mode] * added
        return changed
