"""The extrinsic integral's input from the user's generator on the full grid, by an FFT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from bilby.gw import WaveformGenerator
from scipy import fft

from .._support.types import Complexes, Floats, Integers, Parameters
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import TURN, shifted
from .calibration import Residuals
from .integral import ExtrinsicEstimate
from .series import Series, frequency_moments, sharpening, time_step
from .tables import PHASE


@dataclass(frozen=True)
class FullSeries:
    """The data over the analysed band, whose bins are `band` of the full grid.

    power: (bins,), the reference's squared SNR in each.
    size: the length of the FFT, and so the number of arrival times in the data's duration.
    """

    generator: WaveformGenerator
    data: WhitenedData
    power: Floats
    band: slice
    size: int

    @property
    def step(self) -> float:
        return self.generator.duration / self.size

    @cached_property
    def sharp_strain(self) -> Complexes:
        """(detectors, bins), what a whitened waveform is multiplied by before its FFT."""
        return self.data.strain.conj() * sharpening(self.data.frequencies, self.step)

    def harmonics(self, point: Parameters, orders: Integers) -> Complexes | None:
        """(2, harmonics, bins) at zero phase, from the waveform at as many phases as it needs."""
        count = int(np.ptp(orders)) + 1
        phases = np.arange(count) * (TURN / count)
        waveforms = []
        for phase in phases.tolist():
            modes = self.generator.frequency_domain_strain(
                {**point, "phase": phase} if count > 1 else dict(point)
            )
            if modes is None:
                return None
            waveforms.append([modes[name][self.band] for name in ("plus", "cross")])
        return np.exp(-1j * np.outer(orders, phases)) / count @ np.array(waveforms).swapaxes(0, 1)

    def terms(
        self, point: Parameters, window: tuple[float, float], orders: Integers
    ) -> "FullTerms | None":
        """For the arrival times within `window`. None where the model has no waveform."""
        orders = orders[:1] if np.ptp(orders) == 0 else orders
        if (harmonics := self.harmonics(point, orders)) is None:
            return None
        white = harmonics[:, np.newaxis] * self.data.whitening[:, np.newaxis]
        return FullTerms(self, white, window, orders)


@dataclass(frozen=True)
class FullTerms:
    """One waveform on the full grid. Its methods are those of `NodeTerms`.

    white: (2, detectors, harmonics, bins), whitened.
    """

    full: FullSeries
    white: Complexes
    window: tuple[float, float]
    orders: Integers

    @property
    def frequencies(self) -> Floats:
        return self.full.data.frequencies

    def times(self, factors: Complexes) -> Self:
        return replace(self, white=self.white * factors[:, np.newaxis])

    def series(self, light_time: float, detectors: slice) -> Iterator[tuple[Series, float]]:
        full = self.full
        count = len(self.orders)
        white = self.white[:, detectors]
        flat = white.transpose(1, 2, 0, 3).reshape(white.shape[1], 2 * count, -1)
        padded = np.zeros((*flat.shape[:2], full.size), dtype=np.complex64)
        padded[..., full.band] = flat * full.sharp_strain[detectors, np.newaxis]
        earliest, latest = self.window
        rows = np.arange(math.floor(earliest / full.step), math.ceil(latest / full.step) + 1)
        values = fft.fft(padded, overwrite_x=True).take(rows, axis=-1, mode="wrap")
        slow = np.ascontiguousarray(white).reshape(2, len(flat), -1)
        offsets = np.arange(count + 1) * len(self.frequencies)
        frequencies = np.tile(self.frequencies, count)
        series = Series(
            np.ascontiguousarray(values.swapaxes(1, 2)).view(np.float32),
            float(rows[0] * full.step),
            full.step,
            (flat.conj() @ flat.swapaxes(1, 2)).reshape(len(flat), count, 2, count, 2),
            frequency_moments(slow, np.ones(slow.shape[1:]), frequencies, offsets),
            self.orders,
        )
        yield series, -math.inf

    def residuals(self, found: ExtrinsicEstimate) -> Residuals:
        turns = np.exp(1j * self.orders * found.drawn[PHASE])
        signal = np.einsum("dp,pdb->db", found.patterns, turns @ self.white)
        shifted(signal, found.arrivals, self.frequencies)
        overlaps = (self.full.data.strain - signal).conj() * signal
        return Residuals(self.frequencies, overlaps, abs(signal) ** 2)


def make_full_series(generator: WaveformGenerator, data: WhitenedData, power: Floats) -> FullSeries:
    first = int(np.searchsorted(generator.frequency_array, data.frequencies[0]))
    size = fft.next_fast_len(math.ceil(generator.duration / time_step(data.frequencies, power)))
    return FullSeries(generator, data, power, slice(first, first + len(data.frequencies)), size)
