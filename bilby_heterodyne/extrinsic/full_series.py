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
from ..heterodyne.spacing import band_of
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import TURN, shifted
from ..waveforms.coprecessing import ORDERS
from ..waveforms.time_domain import ModeWaveform
from .calibration import Residuals
from .integral import ExtrinsicEstimate
from .series import Series, frequency_moments, sharpening, time_step
from .tables import PHASE

#: A harmonic of the modes is left out if its own SNR is below this.
NEGLIGIBLE_SNR = 0.003


@dataclass(frozen=True)
class FullSeries:
    """The data over the analysed band.

    power: (bins,), the reference's squared SNR in each.
    size: the length of the FFT, and so the number of arrival times in the data's duration.
    modes: the model's, if its harmonics come from those.
    """

    generator: WaveformGenerator
    data: WhitenedData
    power: Floats
    size: int
    modes: ModeWaveform | None = None

    @property
    def band(self) -> slice:
        """Where the data lie on the full grid."""
        return band_of(self.data.frequencies)

    @property
    def step(self) -> float:
        return self.generator.duration / self.size

    @property
    def snr(self) -> float:
        """The reference's, or 10 if that is more."""
        return math.sqrt(self.power.sum())

    @cached_property
    def sharp_strain(self) -> Complexes:
        """(detectors, bins), what a whitened waveform is multiplied by before its FFT."""
        return self.data.strain.conj() * sharpening(self.data.frequencies, self.step)

    def whitened(self, point: Parameters) -> Complexes | None:
        """(2, detectors, bins), or None where the model has no waveform."""
        if (whole := self.generator.frequency_domain_strain(dict(point))) is None:
            return None
        strain = np.array([whole[name][self.band] for name in ("plus", "cross")])
        return strain[:, np.newaxis] * self.data.whitening

    def _from_phases(self, point: Parameters, orders: Integers) -> Complexes | None:
        """`FullTerms.white`, from the waveform at as many phases as it needs."""
        count = int(np.ptp(orders)) + 1
        phases = np.arange(count) * (TURN / count)
        waveforms = []
        for phase in phases.tolist():
            own = self.whitened({**point, "phase": phase} if count > 1 else point)
            if own is None:
                return None
            waveforms.append(own)
        return np.exp(-1j * np.outer(orders, phases)) / count @ np.stack(waveforms, axis=2)

    def _from_modes(
        self, modes: ModeWaveform, point: Parameters
    ) -> tuple[Complexes, Integers] | None:
        """`FullTerms.white` and its orders, without those that are negligible."""
        if (harmonics := modes.harmonics(point)) is None:
            # The generator says what Bilby makes of a failure.
            if self.whitened(point) is None:
                return None
            raise FloatingPointError("it has a waveform, but no modes")
        harmonics = harmonics[..., self.band]
        power = np.sum(abs(harmonics) ** 2, axis=0) @ np.sum(self.data.whitening**2, axis=0)
        count = np.sum(power * self.power.sum() > NEGLIGIBLE_SNR**2 * power.sum())
        rows = np.argsort(-power)[: max(count, 1)]
        return harmonics[:, np.newaxis, rows] * self.data.whitening[:, np.newaxis], ORDERS[rows]

    def terms(
        self, point: Parameters, window: tuple[float, float], orders: Integers
    ) -> "FullTerms | None":
        """For the arrival times within `window`. None where the model has no waveform."""
        if self.modes:
            found = self._from_modes(self.modes, point)
            return found and FullTerms(self, found[0], window, found[1])
        orders = orders[:1] if np.ptp(orders) == 0 else orders
        white = self._from_phases(point, orders)
        return None if white is None else FullTerms(self, white, window, orders)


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
        return Residuals(self.frequencies, overlaps, abs(signal) ** 2, found.freedom)


def make_full_series(generator: WaveformGenerator, data: WhitenedData, power: Floats) -> FullSeries:
    least = math.ceil(generator.duration / time_step(data.frequencies, power))
    size = fft.next_fast_len(least, real=True)  # Factors of 7 and 11 would be slow.
    return FullSeries(generator, data, power, size)
