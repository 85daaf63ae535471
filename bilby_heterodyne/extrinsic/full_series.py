"""The extrinsic integral's input from the user's generator on the full grid, by an FFT."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from bilby.gw import WaveformGenerator
from scipy import fft

from .._support.types import Complexes, Integers, Parameters
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import TURN
from .node_series import frequency_moments
from .series import Series, sharpening


@dataclass(frozen=True)
class FullSeries:
    """The data over the analysed band, whose bins are `band` of the full grid.

    size: the length of the FFT, and so the number of arrival times in the data's duration.
    """

    generator: WaveformGenerator
    data: WhitenedData
    band: slice
    size: int

    @property
    def step(self) -> float:
        return self.generator.duration / self.size

    @cached_property
    def _sharp(self) -> Complexes:
        return self.data.strain.conj() * sharpening(self.data.frequencies, self.step)

    def harmonics(self, point: Parameters, orders: Integers) -> Complexes | None:
        """(2, harmonics, bins) at zero phase, from the waveform at as many phases as it needs."""
        count = int(np.ptp(orders)) + 1
        phases, waveforms = np.arange(count) * (TURN / count), []
        for phase in phases.tolist():
            modes = self.generator.frequency_domain_strain(
                {**point, "phase": phase} if count > 1 else dict(point)
            )
            if modes is None:
                return None
            waveforms.append([modes[name][self.band] for name in ("plus", "cross")])
        return np.exp(-1j * np.outer(orders, phases)) / count @ np.array(waveforms).swapaxes(0, 1)

    def series(
        self,
        harmonics: Complexes,
        calibration: Complexes,
        window: tuple[float, float],
        orders: Integers,
    ) -> Series:
        """`calibration` is (detectors, bins), and `window` the range of arrival times."""
        data, count = self.data, len(orders)
        white = harmonics[:, np.newaxis] * (data.whitening * calibration)[:, np.newaxis]
        flat = white.transpose(1, 2, 0, 3).reshape(len(data.strain), 2 * count, -1)
        padded = np.zeros((*flat.shape[:2], self.size), dtype=np.complex64)
        padded[..., self.band] = flat * self._sharp[:, np.newaxis]
        rows = np.arange(math.floor(window[0] / self.step), math.ceil(window[1] / self.step) + 1)
        values = fft.fft(padded, overwrite_x=True).take(rows, axis=-1, mode="wrap")
        slow = white.reshape(2, len(flat), -1)
        offsets = np.arange(count + 1) * len(data.frequencies)
        return Series(
            np.ascontiguousarray(values.swapaxes(1, 2)).view(np.float32),
            float(rows[0] * self.step),
            self.step,
            (flat.conj() @ flat.swapaxes(1, 2)).reshape(len(flat), count, 2, count, 2),
            frequency_moments(
                slow, np.ones(slow.shape[1:]), np.tile(data.frequencies, count), offsets
            ),
            orders,
        )


def make_full_series(generator: WaveformGenerator, data: WhitenedData, step: float) -> FullSeries:
    first = int(np.searchsorted(generator.frequency_array, data.frequencies[0]))
    size = fft.next_fast_len(math.ceil(generator.duration / step))
    return FullSeries(generator, data, slice(first, first + len(data.frequencies)), size)
