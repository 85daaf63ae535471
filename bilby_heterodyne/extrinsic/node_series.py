"""The extrinsic integral's input from the nodes of one grid."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.summary_data import WhitenedData, h_h_weights_of, time_weights
from ..heterodyne.sums import error_norm, fitted_delay, shifted
from ..waveforms.model import Polarizations
from .series import REACH, Series, sharpening

#: Seconds by which a template's best time may differ from the reference's at no loss of speed.
DELAY_MARGIN = 0.05
#: Seconds between the times of a quick look, well within the width of a peak of SNR.
SCAN_STEP = 1.2e-3
#: Seconds to either side of the loudest peak that are kept, beyond the light time between sites.
PEAK_WIDTH = 0.008
#: The quick look narrows the times only if the peak stands this far above the rest in ln L.
PROMINENCE = 25.0


@vectorized
def _time_series(
    weights: NDArray[np.float32], slow: Complexes, offsets: Integers, first: int, count: int
) -> NDArray[np.float32]:
    """`Series.d_inner_h` for `count` rows from `first`.

    weights: (detectors, nodes, 2, times), real and imaginary parts. slow: (2, detectors, nodes).
    """
    series = np.empty((len(weights), count, 4 * len(offsets) - 4), dtype=np.float32)
    sums = np.empty((4, count), dtype=np.float32)
    for d in range(len(weights)):
        for harmonic in range(len(offsets) - 1):
            sums[:] = 0.0
            end = offsets[harmonic + 1]
            # Two nodes at a time halve the traffic to the sums. An odd one out is paired with zero.
            for node in range(offsets[harmonic], end, 2):
                other, kept = min(node + 1, end - 1), 1.0 if node + 1 < end else 0.0
                p, c = np.complex64(slow[0, d, node]), np.complex64(slow[1, d, node])
                q, e = (
                    np.complex64(slow[0, d, other] * kept),
                    np.complex64(slow[1, d, other] * kept),
                )
                real, imag = weights[d, node, 0, first:], weights[d, node, 1, first:]
                next_real, next_imag = weights[d, other, 0, first:], weights[d, other, 1, first:]
                for row in range(count):
                    r, i, s, j = real[row], imag[row], next_real[row], next_imag[row]
                    sums[0, row] += r * p.real - i * p.imag + s * q.real - j * q.imag
                    sums[1, row] += r * p.imag + i * p.real + s * q.imag + j * q.real
                    sums[2, row] += r * c.real - i * c.imag + s * e.real - j * e.imag
                    sums[3, row] += r * c.imag + i * c.real + s * e.imag + j * e.real
            for row in range(count):
                for column in range(4):
                    series[d, row, 4 * harmonic + column] = sums[column, row]
    return series


@vectorized
def _harmonic_products(
    slow: Complexes, pairs: Integers, weights: Complexes, blocks: Integers, harmonics: int
) -> Complexes:
    """`Series.h_inner_h`. Each row of `blocks` has two harmonics and the range of their pairs."""
    products = np.zeros((slow.shape[1], harmonics, 2, harmonics, 2), dtype=np.complex128)
    for d in range(slow.shape[1]):
        plus, cross, own = slow[0, d], slow[1, d], weights[d]
        for left, right, start, end in blocks:
            pp = pc = cp = cc = 0j
            for pair in range(np.uint64(start), np.uint64(end)):
                i, j = np.uint64(pairs[0, pair]), np.uint64(pairs[1, pair])
                p, c = own[pair] * plus[i].conjugate(), own[pair] * cross[i].conjugate()
                pp, pc, cp, cc = (
                    pp + p * plus[j],
                    pc + p * cross[j],
                    cp + c * plus[j],
                    cc + c * cross[j],
                )
            # The weights hold one triangle, doubled.
            for index, total in enumerate((pp, pc, cp, cc)):
                products[d, left, index // 2, right, index % 2] += total / 2
                products[d, right, index % 2, left, index // 2] += total.conjugate() / 2
    return products


@vectorized
def frequency_moments(
    slow: Complexes, power: Floats, frequencies: Floats, offsets: Integers
) -> Floats:
    """`Series.moments`, where `power`, (detectors, nodes), weights the squared slow terms."""
    moments = np.empty((len(power), len(offsets) - 1, 2))
    for d in range(len(power)):
        for harmonic in range(len(offsets) - 1):
            total, first, second = 1e-300, 0.0, 0.0
            for node in range(offsets[harmonic], offsets[harmonic + 1]):
                z, f = slow[0, d, node], frequencies[node]
                weight = power[d, node] * (z.real * z.real + z.imag * z.imag)
                total, first, second = total + weight, first + weight * f, second + weight * f * f
            mean = first / total
            moments[d, harmonic, 0] = mean
            moments[d, harmonic, 1] = math.sqrt(max(second / total - mean * mean, 0.0))
    return moments


@vectorized
def _loudest(
    values: NDArray[np.float32], slow: Complexes, power: Floats, nodes: int, reach: int
) -> tuple[int, float, float]:
    """The loudest row, and the detectors' highest ln L, summed, within `reach` and beyond."""
    squares, row, top = np.zeros(values.shape[:2]), 0, 0.0
    for d in range(len(values)):
        size = 1e-300
        for node in range(nodes):
            p, c = slow[0, d, node], slow[1, d, node]
            size += power[d, node] * (p.real**2 + p.imag**2 + c.real**2 + c.imag**2)
        for n in range(values.shape[1]):
            for column in range(4):
                squares[d, n] += np.float64(values[d, n, column]) ** 2 / size
            if squares[d, n] > top:
                row, top = n, squares[d, n]
    inside = outside = 0.0
    for d in range(len(values)):
        near = far = 0.0
        for n in range(values.shape[1]):
            if abs(n - row) < reach - 2:
                near = max(near, squares[d, n])
            else:
                far = max(far, squares[d, n])
        inside, outside = inside + near / 2, outside + far / 2
    return row, inside, outside


@dataclass(frozen=True)
class NodeSeries:
    """One grid's weights for (d|h) at evenly spaced arrival times, and for (h|h) by harmonic.

    start: the arrival time of the first row, after the start of the data.
    scan_weights: those of the dominant harmonic at every `stride` rows, for a quick look.
    """

    grid: FrequencyGrid
    start: float
    step: float
    d_h_weights: NDArray[np.float32]
    scan_weights: NDArray[np.float32]
    pairs: Integers
    h_h_weights: Complexes
    blocks: Integers
    stride: int

    def slow_terms(
        self, waveform: Polarizations, calibration: Complexes, window: tuple[float, float]
    ) -> tuple[Complexes, float]:
        """(2, detectors, nodes) slow terms, and the delay that has been taken out of them.

        calibration: (detectors, nodes). window: the arrival times that must stay within the table.
        """
        (modes, factors), grid = waveform, self.grid
        both = (
            np.array([modes[name] * factors[name] for name in ("plus", "cross")])
            * grid.inverse_carrier
        )
        delay = fitted_delay(both, grid.frequencies, *grid.demodulation[2:4])
        last = self.start + self.step * (self.d_h_weights.shape[-1] - 2)
        delay = min(
            max(delay if math.isfinite(delay) else 0.0, self.start - window[0]), last - window[1]
        )
        return shifted(both, np.full(2, -delay), grid.frequencies)[
            :, np.newaxis
        ] * calibration, delay

    def covers(self, window: tuple[float, float]) -> bool:
        return self.start <= window[0] and window[1] <= self.start + self.step * (
            self.d_h_weights.shape[-1] - 2
        )

    def _rows(self, delay: float, window: tuple[float, float], stride: int) -> tuple[int, int]:
        step, rows = self.step * stride, -(-self.d_h_weights.shape[-1] // stride)
        first = max(int((window[0] + delay - self.start) / step), 0)
        return first, min(int((window[1] - window[0]) / step) + 3, rows - first)

    def around_peak(
        self, slow: Complexes, delay: float, window: tuple[float, float], light_time: float
    ) -> tuple[tuple[float, float], float] | None:
        """A shorter window that holds the one loud peak, and about the highest ln L outside."""
        first, count = self._rows(delay, window, self.stride)
        values = _time_series(self.scan_weights, slow, self.grid.offsets[:2], first, count)
        step = self.step * self.stride
        reach = int((light_time + PEAK_WIDTH + REACH * self.step) / step) + 1
        row, inside, outside = _loudest(
            values, slow, self.grid.node_power, self.grid.offsets[1], reach
        )
        if inside < outside + PROMINENCE:
            return None
        peak = self.start + (first + row) * step - delay
        return (max(peak - reach * step, window[0]), min(peak + reach * step, window[1])), outside

    def series(
        self, slow: Complexes, delay: float, window: tuple[float, float], orders: Integers
    ) -> Series:
        grid, (first, count) = self.grid, self._rows(delay, window, 1)
        return Series(
            _time_series(self.d_h_weights, slow, grid.offsets, first, count),
            self.start + first * self.step - delay,
            self.step,
            _harmonic_products(slow, self.pairs, self.h_h_weights, self.blocks, len(orders)),
            frequency_moments(slow, grid.node_power, grid.frequencies, grid.offsets),
            orders,
        )

    def error(self, slow: Complexes, patterns: Floats) -> float:
        """The squared norm of the error at an `ExtrinsicEstimate`'s point."""
        return error_norm(
            slow[0] * patterns[:, :1] + slow[1] * patterns[:, 1:], *self.grid.stencils
        )


def make_node_series(
    grid: FrequencyGrid,
    data: WhitenedData,
    window: tuple[float, float],
    step: float,
    most_bytes: float,
) -> NodeSeries | None:
    """For arrival times within `window`. None if the weights would be too large."""
    margin = min(DELAY_MARGIN, 256 * step)
    times = np.arange(window[0] - margin, window[1] + margin, step)
    if 8 * len(times) * grid.size * len(data.strain) > most_bytes:
        return None
    sharp = replace(data, strain=data.strain * sharpening(data.frequencies, step))
    weights = np.empty((len(data.strain), grid.size, 2, len(times)), dtype=np.float32)
    for detector, arrival in enumerate(grid.carriers.arrival):
        own = time_weights(grid, sharp, times - arrival, [detector])[0].T
        weights[detector, :, 0], weights[detector, :, 1] = own.real, own.imag
    pairs, h_h_weights = h_h_weights_of(grid, data)
    left, right = np.searchsorted(grid.offsets, pairs, side="right") - 1
    order = np.lexsort([right, left])
    couples, starts = np.unique(np.c_[left, right][order], axis=0, return_index=True)
    blocks = np.c_[couples, starts, np.r_[starts[1:], len(order)]].astype(np.int64)
    pairs, h_h_weights = pairs.take(order, axis=1), h_h_weights.take(order, axis=1)
    stride = max(int(SCAN_STEP / step), 1)
    scan = weights[:, : grid.offsets[1], :, ::stride].copy()
    return NodeSeries(
        grid, float(times[0]), step, weights, scan, pairs, h_h_weights, blocks, stride
    )
