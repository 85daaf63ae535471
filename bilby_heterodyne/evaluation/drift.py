"""Drifting noise on the full grid: the true whitening, and stationary data that stand for it."""

from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import InterferometerList

from .._support.types import Complexes
from ..heterodyne.summary_data import HarmonicDrift
from ..noise.dynamic import DriftingNoise


@dataclass(frozen=True, eq=False)
class Drift:
    """The noise of the detectors that drift. The dictionaries are by name.

    references: the reference's signal, on the full grid.
    effective: all the detectors, with the PSDs and data that `preparation.drifting` describes.
    harmonics: the further factors for each harmonic, over the analysed band, if there are several.
    """

    noises: dict[str, DriftingNoise]
    references: dict[str, Complexes]
    effective: InterferometerList
    harmonics: HarmonicDrift | None

    def steadied(self, name: str, signal: Complexes, is_timed: bool) -> Complexes:
        """The signal as it would be if the noise were brought to its mean at every time.

        Bilby makes a signal at the start of the data if it marginalizes the time. Unless it
        `is_timed`, it is therefore moved to the reference's time and back.
        """
        if not (noise := self.noises.get(name)):
            return signal
        if is_timed:
            return noise.steadied(signal)
        overlaps = np.fft.ifft(self.references[name].conj() * signal / noise.mean_psd)
        shift = np.exp(2j * np.pi * np.arange(len(signal)) * abs(overlaps).argmax() / len(signal))
        return noise.steadied(signal * shift) * shift.conj()
