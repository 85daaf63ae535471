"""The plain likelihood on a working grid, with its derivatives and the ascent to its peak."""

import cmath

import numpy as np

from ..._support.compiling import compiled
from ..._support.types import Complexes, Floats, Integers
from ...evaluation.binning import ONE_TIME, Binning
from ...evaluation.call import NO_CURVES, NO_LAST_BIN
from ...heterodyne.summary_data import SummaryData, make_summary_data
from ...heterodyne.sums import TURN, phasor
from ...marginalization.marginalized import NOTHING_MARGINALIZED
from ...parameters.space import Space
from ..grid_builder import GridBuilder


@compiled
def _peak_of_envelope(
    weighted: Complexes, frequencies: Floats, earliest: float, latest: float
) -> tuple[float, complex]:
    """Newton's method for the delay that maximizes |sum(weighted exp(-2j pi f t))|, and the sum."""
    delay = 0.0
    value = 0j
    for iteration in range(4):
        value = slope = curvature = 0j
        for node, frequency in enumerate(frequencies):
            term = weighted[node] * phasor(frequency * delay)
            value += term
            slope += term * (-1j * TURN * frequency)
            curvature -= term * (TURN * frequency) ** 2
        bend = (value.conjugate() * curvature).real + abs(slope) ** 2
        if iteration == 3 or not bend < 0:
            break
        delay = min(max(delay - (value.conjugate() * slope).real / bend, earliest), latest)
    return delay, value


class Objective:
    """ln L as a function of a vector of the space. It is -inf wherever the model fails."""

    def __init__(
        self, builder: GridBuilder, space: Space, summary: SummaryData, anchor: Floats
    ) -> None:
        """`anchor` is a vector that fits the data, whose loudest detector keeps the time."""
        self.space = space
        self.summary = summary
        self.grid = summary.grid
        binning = Binning(builder.data, summary, np.zeros(1), NO_LAST_BIN, NO_CURVES)
        self._sums = binning.signal_sums(NOTHING_MARGINALIZED)
        self._sample = builder.sampler(self.grid.harmonic_frequencies)
        extrinsic = builder.extrinsic
        self._time, self._phase, self._distance = (
            next(iter(space.indices([key])), None)
            for key in (extrinsic.time, extrinsic.phase, extrinsic.distance)
        )
        self.aligned_keys = space.indices([extrinsic.time, extrinsic.phase, extrinsic.distance])
        power = self.grid.node_power
        if (found := self.terms(anchor)) is not None:
            power = power * abs(found[0]) ** 2 + 1e-300
        self.loudest = int(power.sum(axis=1).argmax())
        frequencies = self.grid.frequencies
        spectrum = power.sum(axis=0)
        self._frequency = np.average(frequencies, weights=spectrum)
        bandwidth = np.sqrt(np.average((frequencies - self._frequency) ** 2, weights=spectrum))
        self._reach = min(1.5 / (TURN * bandwidth + 1e-300), 64 * builder.step) + 4 * builder.step
        self._winding = self._phase_winding(anchor)

    def _phase_winding(self, vector: Floats) -> float:
        """Radians of signal phase for each radian of the phase parameter."""
        if self._phase is None or (found := self.terms(vector)) is None:
            return 0.0
        turned = vector.copy()
        turned[self._phase] += 0.1
        if (other := self.terms_at(turned, found[1])) is None:
            return 0.0
        return round(cmath.phase(np.sum(self.grid.node_power * found[0].conj() * other)) / 0.1)

    def value(self, vector: Floats) -> float:
        if (signal := self._sample(self.space.point(vector))) is None:
            return -np.inf
        value, error = self._sums(*signal, ONE_TIME, 1.0)
        return value if error < np.inf else -np.inf

    def terms(self, vector: Floats) -> tuple[Complexes, Integers] | None:
        if (signal := self._sample(self.space.point(vector))) is None:
            return None
        terms, rows, inside = self.grid.slow_terms(signal)
        return (terms, rows) if inside else None

    def terms_at(self, vector: Floats, rows: Integers) -> Complexes | None:
        signal = self._sample(self.space.point(vector))
        return None if signal is None else self.grid.slow_terms_at(signal, rows)

    def align(self, vector: Floats) -> tuple[Floats, float]:
        """The vector at its best time, phase and distance, and the ln L predicted there."""
        space = self.space
        grid = self.grid
        step = self.grid.rows.step
        if (signal := self._sample(space.point(vector))) is None:
            return vector, -np.inf
        earliest = latest = 0.0
        if self._time is not None:
            earliest = space.low[self._time] - vector[self._time]
            latest = space.high[self._time] - vector[self._time]
        centre = -step * (grid.slow_terms(signal)[1][self.loudest] + grid.rows.first)
        centre = min(max(centre, earliest), latest)
        start = max(centre - self._reach, earliest)
        count = int((min(centre + self._reach, latest) - start) / step) + 1
        terms, rows, inside = grid.slow_terms((signal[0], signal[1] + start), count)
        if not inside:
            return vector, -np.inf
        series, norms = self.summary.series(terms, rows, count)
        row = int(abs(series.sum(axis=0)).argmax())
        h_inner_h = norms.sum()
        shift = start + row * step
        weighted = (self.summary.row_weights(rows + row) * terms).sum(axis=0)
        bounds = max(earliest - shift, -step), min(latest - shift, step)
        delay, d_inner_h = _peak_of_envelope(weighted, grid.frequencies, *bounds)

        vector = vector.copy()
        if self._winding:
            vector[self._phase] -= cmath.phase(d_inner_h) / self._winding
            d_inner_h = complex(abs(d_inner_h))
        elif self._time is not None:  # Move to the nearest fringe.
            delay += cmath.phase(d_inner_h) / (TURN * self._frequency)
            d_inner_h = complex(abs(d_inner_h))
        if self._time is not None:
            vector[self._time] += shift + delay
        scale = 1.0
        if self._distance is not None and h_inner_h > 0:
            old = vector[self._distance]
            index = self._distance
            wanted = old * h_inner_h / max(d_inner_h.real, 1e-6 * h_inner_h)
            vector[index] = min(max(wanted, space.low[index]), space.high[index])
            scale = old / vector[index]
        return space.confine(vector), scale * d_inner_h.real - scale**2 * h_inner_h / 2

    def linearize(
        self, vector: Floats, free: list[int], steps: Floats
    ) -> tuple[Floats, Floats, float] | None:
        """The gradient of ln L, the Fisher matrix and the SNR, in units of the priors' widths.

        `steps` are the finite differences for the `free` parameters, in the same units.
        """
        if (found := self.terms(vector)) is None:
            return None
        terms, rows = found
        stack = np.zeros((len(free) + 1, *terms.shape), dtype=complex)
        stack[-1] = terms
        for derivative, index, step in zip(stack, free, steps, strict=False):
            width = self.space.width[index]
            value = vector[index]
            # A GPS time is coarse, so divide by the step that it could really take.
            step = max(step * width, 4 * np.spacing(abs(value)))
            moved = vector.copy()
            moved[index] += step if value + step < self.space.high[index] else -step
            if (other := self.terms_at(moved, rows)) is not None:
                derivative[:] = (other - terms) * (width / (moved[index] - value))
        products = self.summary.inner_products(stack)
        with_data = np.einsum("pdn,dn->p", stack[:-1], self.summary.row_weights(rows)).real
        return with_data - products[-1, :-1], products[:-1, :-1], np.sqrt(max(products[-1, -1], 0))

    def fisher(self, vector: Floats) -> Floats:
        """The Fisher matrix of all parameters, in units of the priors' widths."""
        free = list(range(len(vector)))
        steps = np.full(len(free), FIRST_STEP)
        matrix = np.zeros((len(free), len(free)))
        for _ in range(2):
            if (found := self.linearize(vector, free, steps)) is not None:
                matrix = found[1]
                steps = finite_steps(*found[1:])
        return matrix


#: The finite difference, in widths of the prior, before the Fisher matrix suggests a better one.
FIRST_STEP = 1e-6
#: Bands of the grid that the search climbs on, over all harmonics, before it is refined.
WORKING_BANDS = 64


def finite_steps(fisher: Floats, snr: float) -> Floats:
    """Steps that change the waveform by a part in 1e4: above its jitter, and still linear."""
    return np.clip(1e-4 * snr / np.sqrt(np.maximum(np.diag(fisher), 1e-300)), 1e-12, 1e-3)


def working_objective(builder: GridBuilder, space: Space, vectors: Floats) -> Objective:
    """A likelihood about the first of `vectors`, good to a small error at most of them."""
    points = [space.point(vector) for vector in vectors[: builder.scaled(32, 2)]]
    grid = builder.starting_grid(space, points[0], WORKING_BANDS // len(builder.route.harmonics))
    most = 8 * grid.size
    grid = builder.resolve(grid, points, lambda snr: 0.1 + 1e-4 * snr, most, coverage=0.8)
    return Objective(builder, space, make_summary_data(grid, builder.data), vectors[0])


def _bounded_step(gradient: Floats, matrix: Floats, below: Floats, above: Floats) -> Floats:
    """Newton's step. Parameters that reach a bound stay there, and the rest make up for it."""
    step = np.zeros(len(gradient))
    loose = np.ones(len(gradient), dtype=bool)
    while loose.any():
        pull = gradient[loose] - matrix[np.ix_(loose, ~loose)] @ step[~loose]
        scale = np.sqrt(np.diag(matrix)[loose])
        balanced = matrix[np.ix_(loose, loose)] / np.outer(scale, scale)
        step[loose] = np.linalg.lstsq(balanced, pull / scale, rcond=1e-15)[0] / scale
        beyond = np.maximum(below - step, step - above)
        if beyond.max() <= 0:
            break
        worst = beyond.argmax()
        step[worst] = np.clip(step[worst], below[worst], above[worst])
        loose[worst] = False
    return step


def climb(
    objective: Objective, vector: Floats, free: list[int], iterations: int
) -> tuple[Floats, float]:
    """The best vector found by moving the `free` parameters, and its ln L."""
    space = objective.space
    value = objective.value(vector)
    damping = 30.0
    steps = np.full(len(free), FIRST_STEP)
    width = space.width[free]
    slow = 0
    for _ in range(iterations if free else 0):
        if (found := objective.linearize(vector, free, steps)) is None:
            break
        gradient, fisher, snr = found
        steps = finite_steps(fisher, snr)
        before = value
        below, above = (
            np.where(space.periodic, sign * np.inf, bound - vector)[free] / width
            for sign, bound in ((-1, space.low), (1, space.high))
        )
        for _ in range(12):
            trial = vector.copy()
            matrix = fisher + damping * np.eye(len(free))
            trial[free] += width * _bounded_step(gradient, matrix, below, above)
            trial = space.confine(trial)
            if space.log_prior(trial[np.newaxis])[0] > -np.inf:
                # The valley curves in time, phase and distance, which can be put right at once.
                trials = [trial, objective.align(trial)[0]]
                values = [objective.value(each) for each in trials]
                if max(values) > value:
                    vector = trials[int(np.argmax(values))]
                    value = max(values)
                    damping = max(damping / 4, 0.1)
                    break
            damping *= 6
        slow = slow + 1 if value < before + 0.01 else 0
        if slow == 2 or value == before:
            break
    return vector, value
