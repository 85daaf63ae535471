"""The extrinsic integral's input from the nodes of one grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers, Parameters
from ..detectors.routes import SparseRoute
from ..heterodyne.carriers import make_carriers
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.summary_data import WhitenedData, h_h_weights_of, time_weights
from ..heterodyne.sums import error_norm, fitted_delay, shifted
from ..waveforms.model import WaveformAtNodes
from .basis import ResponseBasis
from .calibration import Residuals
from .integral import ExtrinsicEstimate
from .series import REACH, Series, frequency_moments, sharpening, spline_weights
from .tables import PHASE

#: Seconds by which a template's best time may differ from the reference's at no loss of speed.
DELAY_MARGIN = 0.05
#: Seconds between the times of a quick look, well within the width of a peak of SNR.
SCAN_STEP = 1.2e-3
#: Seconds to either side of the loudest peak that are kept, beyond the light time between sites.
PEAK_WIDTH = 0.008
#: The quick look narrows the times only if the peak stands this far above the rest in ln L.
PROMINENCE = 25.0
#: Times away from the peak are left out if the integral over the rest is this far above their
#: highest ln L. Their own integral is lower than that by another 10 or so.
DOMINANCE = 3.0
#: A grid is passed over if its weights would take more bytes than this, and than the data do.
MOST_BYTES = 256e6


@vectorized
def _time_series(
    weights: NDArray[np.float32], slow: Complexes, offsets: Integers, first: int, count: int
) -> NDArray[np.float32]:
    """`Series.d_inner_h` for `count` rows from `first`.

    weights: (detectors, nodes, 2, times), real and imaginary parts.
    slow: (patterns, detectors, nodes).
    """
    functions = len(slow) // 2
    blocks = functions * (len(offsets) - 1)
    series = np.empty((len(weights), count, 4 * blocks), dtype=np.float32)
    sums = np.empty((4, count), dtype=np.float32)
    for d in range(len(weights)):
        for block in range(blocks):
            harmonic, function = divmod(block, functions)
            plus = slow[2 * function, d]
            cross = slow[2 * function + 1, d]
            sums[:] = 0.0
            end = offsets[harmonic + 1]
            # Two nodes at a time halve the traffic to the sums. An odd one out is paired with zero.
            for node in range(offsets[harmonic], end, 2):
                other = min(node + 1, end - 1)
                kept = 1.0 if node + 1 < end else 0.0
                p = np.complex64(plus[node])
                c = np.complex64(cross[node])
                q = np.complex64(plus[other] * kept)
                e = np.complex64(cross[other] * kept)
                real, imag = weights[d, node, 0, first:], weights[d, node, 1, first:]
                next_real, next_imag = weights[d, other, 0, first:], weights[d, other, 1, first:]
                for row in range(count):
                    r = real[row]
                    i = imag[row]
                    s = next_real[row]
                    j = next_imag[row]
                    sums[0, row] += r * p.real - i * p.imag + s * q.real - j * q.imag
                    sums[1, row] += r * p.imag + i * p.real + s * q.imag + j * q.real
                    sums[2, row] += r * c.real - i * c.imag + s * e.real - j * e.imag
                    sums[3, row] += r * c.imag + i * c.real + s * e.imag + j * e.real
            for row in range(count):
                for column in range(4):
                    series[d, row, 4 * block + column] = sums[column, row]
    return series


@vectorized
def _harmonic_products(
    slow: Complexes, pairs: Integers, weights: Complexes, blocks: Integers, harmonics: int
) -> Complexes:
    """`Series.h_inner_h`. Each row of `blocks` has two harmonics and the range of their pairs."""
    patterns, detectors, _ = slow.shape
    products = np.zeros((detectors, harmonics, patterns, harmonics, patterns), dtype=np.complex128)
    for d in range(detectors):
        own = weights[d]
        for left, right, start, end in blocks:
            for a in range(0, patterns, 2):
                for b in range(0, patterns, 2):
                    pp = pc = cp = cc = 0j
                    for pair in range(np.uint64(start), np.uint64(end)):
                        i = np.uint64(pairs[0, pair])
                        j = np.uint64(pairs[1, pair])
                        p = own[pair] * slow[a, d, i].conjugate()
                        c = own[pair] * slow[a + 1, d, i].conjugate()
                        pp = pp + p * slow[b, d, j]
                        pc = pc + p * slow[b + 1, d, j]
                        cp = cp + c * slow[b, d, j]
                        cc = cc + c * slow[b + 1, d, j]
                    # The weights hold one triangle, doubled.
                    for index, total in enumerate((pp, pc, cp, cc)):
                        first = a + index // 2
                        second = b + index % 2
                        products[d, left, first, right, second] += total / 2
                        products[d, right, second, left, first] += total.conjugate() / 2
    return products


@vectorized
def _loudest(
    values: NDArray[np.float32], slow: Complexes, power: Floats, nodes: int, reach: int
) -> tuple[int, float, float]:
    """The loudest row, and the detectors' highest ln L, summed, within `reach` and beyond."""
    squares = np.zeros(values.shape[:2])
    row = 0
    top = 0.0
    for d in range(len(values)):
        size = 1e-300
        for node in range(nodes):
            p, c = slow[0, d, node], slow[1, d, node]
            size += power[d, node] * (p.real**2 + p.imag**2 + c.real**2 + c.imag**2)
        for n in range(values.shape[1]):
            for column in range(4):
                squares[d, n] += np.float64(values[d, n, column]) ** 2 / size
            if squares[d, n] > top:
                row = n
                top = squares[d, n]
    inside = outside = 0.0
    for d in range(len(values)):
        near = far = 0.0
        for n in range(values.shape[1]):
            if abs(n - row) < reach - 2:
                near = max(near, squares[d, n])
            else:
                far = max(far, squares[d, n])
        inside = inside + near / 2
        outside = outside + far / 2
    return row, inside, outside


@vectorized
def _residual_overlaps(
    signal: Complexes,
    d_h_weights: NDArray[np.float32],
    places: Floats,
    pairs: Integers,
    h_h_weights: Complexes,
) -> Complexes:
    """`Residuals.overlaps` for (detectors, nodes) slow terms, at these places among the rows."""
    overlaps = np.empty_like(signal)
    for d in range(len(signal)):
        row = min(max(int(places[d]), REACH - 1), d_h_weights.shape[3] - REACH - 1)
        spline = spline_weights(places[d] - row)
        for node in range(signal.shape[1]):
            weight = 0j
            for k in range(2 * REACH):
                at = row + 1 - REACH + k
                weight += spline[k] * complex(
                    d_h_weights[d, node, 0, at], d_h_weights[d, node, 1, at]
                )
            overlaps[d, node] = weight * signal[d, node]
        for pair in range(pairs.shape[1]):
            i, j = pairs[0, pair], pairs[1, pair]
            half = h_h_weights[d, pair] * signal[d, i].conjugate() * signal[d, j] / 2
            overlaps[d, j] -= half
            overlaps[d, i] -= half.conjugate()
    return overlaps


@dataclass(frozen=True)
class NodeSeries:
    """One grid's weights for (d|h) at evenly spaced arrival times, and for (h|h) by harmonic.

    start: the arrival time of the first row, after the start of the data.
    scan_weights: those of the dominant harmonic at every `stride` rows, for a quick look.
    functions: (functions, 1, nodes), those of the response's basis.
    """

    waveform: WaveformAtNodes
    grid: FrequencyGrid
    start: float
    step: float
    d_h_weights: NDArray[np.float32]
    scan_weights: NDArray[np.float32]
    pairs: Integers
    h_h_weights: Complexes
    blocks: Integers
    stride: int
    functions: Complexes

    def terms(
        self, point: Parameters, window: tuple[float, float], orders: Integers
    ) -> "NodeTerms | None":
        """For the arrival times within `window`. None if the nodes cannot give them."""
        grid = self.grid
        last = self.start + self.step * (self.d_h_weights.shape[-1] - 2)
        if window[0] < self.start or window[1] > last or not (waveform := self.waveform(point)):
            return None
        modes, factors = waveform
        both = np.array([modes["plus"] * factors["plus"], modes["cross"] * factors["cross"]])
        both *= grid.inverse_carrier
        delay = fitted_delay(both, grid.frequencies, *grid.demodulation[2:4])
        delay = delay if math.isfinite(delay) else 0.0
        delay = min(max(delay, self.start - window[0]), last - window[1])
        shifted(both, np.full(2, -delay), grid.frequencies)
        slow = (self.functions * both).reshape(-1, 1, grid.size)
        return NodeTerms(self, slow, delay, window, orders)


class NodeTerms(NamedTuple):
    """One waveform at the nodes.

    slow: (patterns, detectors, nodes), its slow terms, out of which `delay` has been taken.
    window: the arrival times that the integral may ask for.
    """

    tables: NodeSeries
    slow: Complexes
    delay: float
    window: tuple[float, float]
    orders: Integers

    @property
    def frequencies(self) -> Floats:
        return self.tables.grid.frequencies

    def times(self, factors: Complexes) -> "NodeTerms":
        """Multiplied by (detectors, nodes) factors."""
        return self._replace(slow=self.slow * factors)

    def _rows(self, window: tuple[float, float], stride: int) -> tuple[int, int]:
        """The first of every `stride` rows that cover the window, and their number."""
        tables = self.tables
        step = tables.step * stride
        rows = -(-tables.d_h_weights.shape[-1] // stride)
        first = max(int((window[0] + self.delay - tables.start) / step), 0)
        return first, min(int((window[1] - window[0]) / step) + 3, rows - first)

    def _around_peak(self, light_time: float) -> tuple[tuple[float, float], float] | None:
        """A shorter window that holds the one loud peak, and about the highest ln L outside."""
        tables = self.tables
        grid = tables.grid
        first, count = self._rows(self.window, tables.stride)
        values = _time_series(tables.scan_weights, self.slow[:2], grid.offsets[:2], first, count)
        step = tables.step * tables.stride
        reach = int((light_time + PEAK_WIDTH + REACH * tables.step) / step) + 1
        row, inside, outside = _loudest(values, self.slow, grid.node_power, grid.offsets[1], reach)
        if inside < outside + PROMINENCE:
            return None
        peak = tables.start + (first + row) * step - self.delay
        earliest = max(peak - reach * step, self.window[0])
        return (earliest, min(peak + reach * step, self.window[1])), outside

    def series(self, light_time: float, detectors: slice) -> Iterator[tuple[Series, float]]:
        """Series over ever more of the window, each with the least integral for which it will do.

        `light_time` is the longest between the sites, or infinite if the time is not free.
        """
        tables = self.tables
        grid = tables.grid
        slow = np.ascontiguousarray(self.slow[:, detectors])
        weights = tables.h_h_weights[detectors]
        products = _harmonic_products(slow, tables.pairs, weights, tables.blocks, len(self.orders))
        moments = frequency_moments(
            slow, grid.node_power[detectors], grid.frequencies, grid.offsets
        )
        windows = [(self.window, -math.inf)]
        whole_network = detectors == slice(None)
        if whole_network and light_time < math.inf and (peak := self._around_peak(light_time)):
            windows.insert(0, (peak[0], peak[1] + DOMINANCE))
        for window, least in windows:
            first, count = self._rows(window, 1)
            values = _time_series(tables.d_h_weights[detectors], slow, grid.offsets, first, count)
            start = tables.start + first * tables.step - self.delay
            yield Series(values, start, tables.step, products, moments, self.orders), least

    def _signal(self, patterns: Floats, detectors: slice) -> Complexes:
        return (patterns[:, np.newaxis] @ self.slow[:, detectors].swapaxes(0, 1))[:, 0]

    def error(self, patterns: Floats, detectors: slice) -> float:
        """The squared norm of the error at an `ExtrinsicEstimate`'s point."""
        nodes, values, power, node_power = self.tables.grid.stencils
        signal = self._signal(patterns, detectors)
        return error_norm(signal, nodes, values, power[detectors], node_power[detectors])

    def residuals(self, found: ExtrinsicEstimate) -> Residuals:
        """At the estimate's drawn point."""
        tables = self.tables
        grid = tables.grid
        signal = self._signal(found.patterns, slice(None))
        signal *= np.exp(1j * self.orders * found.drawn[PHASE]).repeat(np.diff(grid.offsets))
        places = (found.arrivals + self.delay - tables.start) / tables.step
        overlaps = _residual_overlaps(
            signal, tables.d_h_weights, places, tables.pairs, tables.h_h_weights
        )
        powers = grid.node_power * abs(signal) ** 2
        return Residuals(grid.frequencies, overlaps, powers, found.freedom)


def make_node_series(
    route: SparseRoute,
    grid: FrequencyGrid,
    data: WhitenedData,
    window: tuple[float, float],
    step: float,
    basis: ResponseBasis,
) -> NodeSeries | None:
    """For arrival times within `window`. None if the weights would be too large."""
    margin = min(DELAY_MARGIN, 256 * step)
    times = np.arange(window[0] - margin, window[1] + margin, step)
    if 8 * len(times) * grid.size * len(data.strain) > max(MOST_BYTES, data.strain.nbytes):
        return None
    # The PSDs may have been updated since the grid was made.
    grid = replace(grid, carriers=make_carriers(grid.carriers.strain, grid.carriers.arrival, data))
    sharp = replace(data, strain=data.strain * sharpening(data.frequencies, step))
    weights = np.empty((len(data.strain), grid.size, 2, len(times)), dtype=np.float32)
    for detector, arrival in enumerate(grid.carriers.arrival):
        own = time_weights(grid, sharp, times - arrival, [detector])[0].T
        weights[detector, :, 0] = own.real
        weights[detector, :, 1] = own.imag
    pairs, h_h_weights = h_h_weights_of(grid, data)
    left, right = np.searchsorted(grid.offsets, pairs, side="right") - 1
    order = np.lexsort([right, left])
    couples, starts = np.unique(np.c_[left, right][order], axis=0, return_index=True)
    stride = max(int(SCAN_STEP / step), 1)
    return NodeSeries(
        waveform=route.model.at(grid.harmonic_frequencies),
        grid=grid,
        start=float(times[0]),
        step=step,
        d_h_weights=weights,
        scan_weights=weights[:, : grid.offsets[1], :, ::stride].copy(),
        pairs=pairs.take(order, axis=1),
        h_h_weights=h_h_weights.take(order, axis=1),
        blocks=np.c_[couples, starts, np.r_[starts[1:], len(order)]].astype(np.int64),
        stride=stride,
        functions=basis.on(grid)[:, np.newaxis],
    )
