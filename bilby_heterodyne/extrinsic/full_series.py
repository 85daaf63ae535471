"""The extrinsic integral's input from the user's generator on the full grid, by an FFT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from bilby.gw import WaveformGenerator
from numpy.typing import NDArray
from scipy import fft

from .._support.options import require_memory_for_integral
from .._support.types import Complexes, Floats, Integers, Parameters
from ..heterodyne.spacing import band_of
from ..heterodyne.summary_data import WhitenedData
from ..heterodyne.sums import shifted
from ..waveforms.coprecessing import ORDERS
from ..waveforms.phase_harmonics import from_phases
from ..waveforms.time_domain import ModeWaveform
from .basis import ResponseBasis
from .calibration_draws import Residuals
from .geometry import PHASE
from .integral import ExtrinsicEstimate
from .series import Series, frequency_moments, sharpening, tempered_series, time_step

#: A harmonic of the modes is left out if its own SNR is below this.
NEGLIGIBLE_SNR = 0.003


@dataclass(frozen=True)
class FullSeries:
    """The data over the analysed band.

    pilot, power: some frequencies across the band, and the reference's squared SNR near each.
    size: the length of the FFT, and so the number of arrival times in the data's duration.
    modes: the model's, if its harmonics come from those.
    """

    generator: WaveformGenerator
    data: WhitenedData
    pilot: Floats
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

    def _from_modes(
        self, modes: ModeWaveform, point: Parameters
    ) -> tuple[Complexes, Integers] | None:
        """Find `FullTerms.white` and its orders, without those that are negligible."""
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
        self, point: Parameters, window: tuple[float, float], orders: Integers, basis: ResponseBasis
    ) -> "FullTerms | None":
        """The whitened signal for the arrival times within `window`.

        None where the model has no waveform.
        """
        detectors, bins = self.data.strain.shape
        require_memory_for_integral(detectors, bins, len(orders), len(basis.fit))
        if self.modes:
            found = self._from_modes(self.modes, point)
            return found and FullTerms(self, found[0], window, found[1], basis)
        orders = orders[:1] if np.ptp(orders) == 0 else orders
        white = from_phases(self.whitened, point, orders)
        return None if white is None else FullTerms(self, white, window, orders, basis)


@dataclass(frozen=True)
class FullTerms:
    """One waveform on the full grid. Its methods are those of `NodeTerms`.

    white: (2, detectors, harmonics, bins), whitened.
    """

    full: FullSeries
    white: Complexes
    window: tuple[float, float]
    orders: Integers
    basis: ResponseBasis

    @property
    def frequencies(self) -> Floats:
        return self.full.data.frequencies

    def times(self, factors: Complexes) -> Self:
        return replace(self, white=self.white * factors[:, np.newaxis])

    def _functions(self) -> Complexes:
        """(functions, harmonics, bins), those of the response's basis."""
        return np.stack([self.basis.at(self.frequencies, m) for m in abs(self.orders)], axis=1)

    def _overlaps(self, white: Complexes, detectors: slice, rows: Integers) -> NDArray:
        """(detectors, times, harmonics, 2), from (detectors, harmonics, 2, bins)."""
        full = self.full
        padded = np.zeros((*white.shape[:3], full.size), dtype=np.complex64)
        padded[..., full.band] = white * full.sharp_strain[detectors, np.newaxis, np.newaxis]
        values = fft.fft(padded, overwrite_x=True).take(rows, axis=-1, mode="wrap")
        return np.moveaxis(values, -1, 1)

    def series(
        self, light_time: float, detectors: slice, exponent: float
    ) -> Iterator[tuple[Series, float]]:
        full = self.full
        slow = np.ascontiguousarray(self.white[:, detectors])
        white = np.ascontiguousarray(slow.transpose(1, 2, 0, 3))
        size, count, _, bins = white.shape
        earliest, latest = self.window
        rows = np.arange(math.floor(earliest / full.step), math.ceil(latest / full.step) + 1)
        functions = self._functions()[:, :, np.newaxis]
        values = np.empty((size, len(rows), count, len(functions), 2), dtype=np.complex64)
        gram = np.empty((size, *2 * (count, len(functions), 2)), dtype=complex)
        # On long data, there is room for only one function's signals at a time.
        for a, first in enumerate(functions):
            own = white * first
            values[:, :, :, a] = self._overlaps(own, detectors, rows)
            left = own.reshape(size, -1, bins).conj()
            for b, second in enumerate(functions):
                right = (own if a == b else white * second).reshape(size, -1, bins).swapaxes(1, 2)
                gram[:, :, a, :, :, b] = (left @ right).reshape(size, count, 2, count, 2)
        slow = slow.reshape(2, size, -1)
        offsets = np.arange(count + 1) * bins
        frequencies = np.tile(self.frequencies, count)
        series = Series(
            values.reshape(size, len(rows), -1).view(np.float32),
            float(rows[0] * full.step),
            full.step,
            gram.reshape(size, count, 2 * len(functions), count, -1),
            frequency_moments(slow, np.ones(slow.shape[1:]), frequencies, offsets),
            self.orders,
        )
        yield tempered_series(series, exponent), -math.inf

    def residuals(self, found: ExtrinsicEstimate) -> Residuals:
        turns = np.exp(1j * self.orders * found.drawn[PHASE])
        patterns = found.patterns.reshape(len(found.patterns), -1, 2)
        response = np.tensordot(patterns, self._functions(), (1, 0))
        signal = np.sum(turns @ (response.swapaxes(0, 1) * self.white), axis=0)
        shifted(signal, found.arrivals, self.frequencies)
        overlaps = (self.full.data.strain - signal).conj() * signal
        return Residuals(self.frequencies, overlaps, abs(signal) ** 2, found.freedom)


def make_full_series(
    generator: WaveformGenerator, data: WhitenedData, pilot: Floats, power: Floats
) -> FullSeries:
    least = math.ceil(generator.duration / time_step(pilot, power))
    size = fft.next_fast_len(least, real=True)  # Factors of 7 and 11 would be slow.
    return FullSeries(generator, data, pilot, power, size)
