"""The extrinsic integral's input from the nodes of one grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.compiling import compiled, vectorized
from .._support.types import Complexes, Floats, Integers, Parameters
from ..detectors.routes import SparseRoute
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.summary_data import WhitenedData, h_h_weights_of, time_weights
from ..heterodyne.sums import error_norm, fitted_delay, shifted
from ..waveforms.model import WaveformAtNodes
from .basis import ResponseBasis
from .calibration_draws import Residuals
from .geometry import PHASE
from .integral import ExtrinsicEstimate
from .series import REACH, Series, frequency_moments, sharpening, spline_weights, tempered_series

#: Seconds by which a template's best time may differ from the reference's at no loss of speed.
DELAY_MARGIN = 0.05
#: Seconds between the times of a quick look, well within the width of a peak of SNR.
SCAN_STEP = 1.2e-3
#: Seconds to either side of the loudest peak that are kept, beyond the light time between sites.
PEAK_WIDTH = 0.008
#: The quick look narrows the times only if the peak stands this far above the rest in ln L.
PROMINENCE = 25.0
#: A detector keeps only its own peak if the ln L there is this many times the rest's, plus this.
LOUD_FACTOR = 1.3
LOUD_DROP = 60.0
#: A grid is passed over if its weights would take more bytes than this, and than the data do.
MOST_BYTES = 256e6


@vectorized
def _time_series(
    weights: NDArray[np.float32], slow: Complexes, offsets: Integers, spans: Integers
) -> NDArray[np.float32]:
    """Find `Series.d_inner_h` over the (detectors, 2) `spans` of rows.

    It is zero outside a detector's.
    weights: (detectors, nodes, 2, times), real and imaginary parts.
    slow: (patterns, detectors, nodes).
    """
    patterns = len(slow)
    harmonics = len(offsets) - 1
    start = spans[:, 0].min()
    shape = len(weights), spans[:, 1].max() - start, 2 * patterns * harmonics
    series = np.zeros(shape, dtype=np.float32)
    for d in range(len(weights)):
        first = spans[d, 0]
        count = spans[d, 1] - first
        sums = np.zeros((shape[2], count), dtype=np.float32)
        for harmonic in range(harmonics):
            end = offsets[harmonic + 1]
            # Two nodes at a time halve the traffic to the sums. An odd one out is paired with zero.
            for node in range(offsets[harmonic], end, 2):
                other = min(node + 1, end - 1)
                kept = 1.0 if node + 1 < end else 0.0
                real, imag = weights[d, node, 0, first:], weights[d, node, 1, first:]
                next_real, next_imag = weights[d, other, 0, first:], weights[d, other, 1, first:]
                for plus in range(0, patterns, 2):
                    p = np.complex64(slow[plus, d, node])
                    c = np.complex64(slow[plus + 1, d, node])
                    q = np.complex64(slow[plus, d, other] * kept)
                    e = np.complex64(slow[plus + 1, d, other] * kept)
                    own = sums[2 * (harmonic * patterns + plus) :]
                    for row in range(count):
                        r = real[row]
                        i = imag[row]
                        s = next_real[row]
                        j = next_imag[row]
                        own[0, row] += r * p.real - i * p.imag + s * q.real - j * q.imag
                        own[1, row] += r * p.imag + i * p.real + s * q.imag + j * q.real
                        own[2, row] += r * c.real - i * c.imag + s * e.real - j * e.imag
                        own[3, row] += r * c.imag + i * c.real + s * e.imag + j * e.real
        for row in range(count):
            for column in range(len(sums)):
                series[d, first - start + row, column] = sums[column, row]
    return series


@vectorized
def _harmonic_products(
    slow: Complexes, pairs: Integers, weights: Complexes, offsets: Integers
) -> Complexes:
    """Find `Series.h_inner_h`, from the weights of one triangle of the pairs of nodes, doubled."""
    patterns, detectors, nodes = slow.shape
    harmonics = len(offsets) - 1
    size = harmonics * patterns
    columns = np.empty(nodes, np.uint64)
    for harmonic in range(harmonics):
        columns[offsets[harmonic] : offsets[harmonic + 1]] = harmonic * patterns
    products = np.empty((detectors, size, size), dtype=np.complex128)
    for d in range(detectors):
        terms = slow[:, d].T.copy()
        weighted = np.zeros((nodes, size), dtype=np.complex128)
        for pair in range(pairs.shape[1]):
            i = np.uint64(pairs[0, pair])
            j = np.uint64(pairs[1, pair])
            weight = weights[d, pair] / 2
            for p in range(np.uint64(patterns)):
                weighted[i, columns[j] + p] += weight * terms[j, p]
        half = products[d]
        for harmonic in range(harmonics):
            own = slice(offsets[harmonic], offsets[harmonic + 1])
            rows = half[harmonic * patterns : (harmonic + 1) * patterns]
            np.dot(np.conj(terms[own]).T, weighted[own], rows)
        half += np.conj(half.T)
    return products.reshape(detectors, harmonics, patterns, harmonics, patterns)


@vectorized
def _rough_values(
    values: NDArray[np.float32], slow: Complexes, power: Floats, nodes: int
) -> Floats:
    """(detectors, times), about each one's highest ln L, from the first so many nodes' series."""
    logs = np.zeros(values.shape[:2])
    for d in range(len(values)):
        size = 1e-300
        for node in range(nodes):
            p, c = slow[0, d, node], slow[1, d, node]
            size += power[d, node] * (p.real**2 + p.imag**2 + c.real**2 + c.imag**2)
        for n in range(values.shape[1]):
            for column in range(4):
                logs[d, n] += np.float64(values[d, n, column]) ** 2 / (2 * size)
    return logs


@compiled
def _highest(logs: Floats, row: int, reach: int) -> tuple[float, float]:
    """The highest of one detector's `_rough_values` within `reach` of a row, and beyond it."""
    near = far = 0.0
    for n, value in enumerate(logs):
        if abs(n - row) < reach - 2:
            near = max(near, value)
        else:
            far = max(far, value)
    return near, far


@compiled
def _peak_rows(logs: Floats, reach: int, own_reach: int) -> tuple[Integers, float, float]:
    """The (detectors, 2) ends of the rows that matter, and the highest ln L within and outside.

    They are within `reach` of the loudest peak, and within `own_reach` of a loud detector's own.
    """
    row = logs.argmax() % logs.shape[1]
    ends = np.empty((len(logs), 2), np.int64)
    inside = outside = 0.0
    least_drop = math.inf
    for d in range(len(logs)):
        near, far = _highest(logs[d], row, reach)
        inside += near
        outside += far
        own = logs[d].argmax()
        rest = _highest(logs[d], own, own_reach)[1]
        ends[d, 0], ends[d, 1] = row - reach, row + reach
        if near > LOUD_FACTOR * rest + LOUD_DROP:
            ends[d, 0], ends[d, 1] = own - own_reach, own + own_reach
            least_drop = min(least_drop, near - rest)
    return ends, inside, max(outside, inside - least_drop)


@vectorized
def _residual_overlaps(
    signal: Complexes,
    d_h_weights: NDArray[np.float32],
    places: Floats,
    pairs: Integers,
    h_h_weights: Complexes,
) -> Complexes:
    """Find `Residuals.overlaps` for (detectors, nodes) slow terms, at these rows."""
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
    stride: int
    functions: Complexes

    def terms(
        self, point: Parameters, window: tuple[float, float], orders: Integers
    ) -> "NodeTerms | None":
        """The slow terms for the arrival times within `window`.

        None if the nodes cannot give them.
        """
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

    def _spans(self, stride: int) -> Integers:
        """(detectors, 2): the ends of the window, among every `stride` rows."""
        tables = self.tables
        step = tables.step * stride
        rows = -(-tables.d_h_weights.shape[-1] // stride)
        first = max(int((self.window[0] + self.delay - tables.start) / step), 0)
        last = min(first + int((self.window[1] - self.window[0]) / step) + 3, rows)
        return np.array([[first, last]] * len(tables.d_h_weights))

    def _around_peak(self, light_time: float, exponent: float) -> tuple[Integers, float] | None:
        """Shorter spans that hold the one loud peak, and about the highest ln L outside them."""
        tables = self.tables
        grid = tables.grid
        spans = self._spans(tables.stride)
        values = _time_series(tables.scan_weights, self.slow[:2], grid.offsets[:2], spans)
        logs = exponent * _rough_values(values, self.slow, grid.node_power, grid.offsets[1])
        step = tables.step * tables.stride
        width = PEAK_WIDTH + REACH * tables.step
        reaches = int((light_time + width) / step) + 1, int(width / step) + 1
        ends, inside, outside = _peak_rows(logs, *reaches)
        if inside < outside + PROMINENCE:
            return None
        first, last = self._spans(1)[0]
        return np.minimum(np.maximum((ends + spans[0, 0]) * tables.stride, first), last), outside

    def series(
        self, light_time: float, detectors: slice, exponent: float
    ) -> Iterator[tuple[Series, float]]:
        """Series over ever more of the window, each with about the highest ln L outside it.

        `light_time` is the longest between the sites, or infinite if the time is not free. The
        likelihood is raised to the power `exponent`.
        """
        tables = self.tables
        grid = tables.grid
        slow = np.ascontiguousarray(self.slow[:, detectors])
        weights = tables.h_h_weights[detectors]
        products = _harmonic_products(slow, tables.pairs, weights, grid.offsets)
        moments = frequency_moments(
            slow, grid.node_power[detectors], grid.frequencies, grid.offsets
        )
        windows = [(self._spans(1)[detectors], -math.inf)]
        is_free = detectors == slice(None) and light_time < math.inf
        if is_free and (peak := self._around_peak(light_time, exponent)):
            windows.insert(0, peak)
        for spans, outside in windows:
            values = _time_series(tables.d_h_weights[detectors], slow, grid.offsets, spans)
            start = tables.start + int(spans[:, 0].min()) * tables.step - self.delay
            series = Series(values, start, tables.step, products, moments, self.orders)
            yield tempered_series(series, exponent), outside

    def _signal(self, patterns: Floats, detectors: slice) -> Complexes:
        return (patterns[:, np.newaxis] @ self.slow[:, detectors].swapaxes(0, 1))[:, 0]

    def error(self, patterns: Floats, detectors: slice) -> float:
        """The squared norm of the error at an `ExtrinsicEstimate`'s point."""
        nodes, values, power, node_power = self.tables.grid.stencils
        signal = self._signal(patterns, detectors)
        return error_norm(signal, nodes, values, power[detectors], node_power[detectors])

    def residuals(self, found: ExtrinsicEstimate) -> Residuals:
        """The residuals at the estimate's drawn point."""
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
    """Make the weights for arrival times within `window`.

    None if the weights would be too large.
    """
    margin = min(DELAY_MARGIN, 256 * step)
    times = np.arange(window[0] - margin, window[1] + margin, step)
    if 8 * len(times) * grid.size * len(data.strain) > max(MOST_BYTES, data.strain.nbytes):
        return None
    factor = sharpening(data.frequencies, step)
    weights = np.empty((len(data.strain), grid.size, 2, len(times)), dtype=np.float32)
    for detector, arrival in enumerate(grid.carriers.arrival):
        own = time_weights(grid, data, times - arrival, [detector], factor)[0].T
        weights[detector, :, 0] = own.real
        weights[detector, :, 1] = own.imag
    pairs, h_h_weights = h_h_weights_of(grid, data)
    stride = max(int(SCAN_STEP / step), 1)
    return NodeSeries(
        waveform=route.model.at(grid.harmonic_frequencies),
        grid=grid,
        start=float(times[0]),
        step=step,
        d_h_weights=weights,
        scan_weights=weights[:, : grid.offsets[1], :, ::stride].copy(),
        pairs=pairs,
        h_h_weights=h_h_weights,
        stride=stride,
        functions=basis.on(grid)[:, np.newaxis],
    )
