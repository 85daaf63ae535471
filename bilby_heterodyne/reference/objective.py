"""The plain likelihood on a working grid, with its derivatives and its analytic maxima."""

import cmath

import numpy as np

from ..aliases import Complexes, Floats, Integers
from ..compiling import compiled
from ..quadrature.grid import Grid
from ..quadrature.sums import TURN, phasor
from .space import Space
from .workshop import Workshop


@compiled
def _peak_of_envelope(
    weighted: Complexes, frequencies: Floats, earliest: float, latest: float
) -> tuple[float, complex]:
    """Newton's method for the delay that maximizes |sum(weighted exp(-2j pi f t))|, and the sum."""
    delay, value = 0.0, 0j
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

    def __init__(self, workshop: Workshop, space: Space, grid: Grid, anchor: Floats) -> None:
        """`anchor` is a vector that fits the data, whose loudest detector keeps the time."""
        self.space, self.grid, self.layout = space, grid, grid.layout
        self._sample = workshop.sampler(self.layout.harmonic_frequencies)
        roles = workshop.roles
        self._time, self._phase, self._distance = (
            next(iter(space.indices([key])), None)
            for key in (roles.time, roles.phase, roles.distance)
        )
        self.aligned_keys = space.indices([roles.time, roles.phase, roles.distance])
        power = self.layout.node_power
        if (found := self.terms(anchor)) is not None:
            power = power * abs(found[0]) ** 2 + 1e-300
        self.loudest = int(power.sum(axis=1).argmax())
        frequencies, spectrum = self.layout.frequencies, power.sum(axis=0)
        self._frequency = np.average(frequencies, weights=spectrum)
        bandwidth = np.sqrt(np.average((frequencies - self._frequency) ** 2, weights=spectrum))
        self._reach = min(1.5 / (TURN * bandwidth + 1e-300), 64 * workshop.step) + 4 * workshop.step
        self._winding = self._phase_winding(anchor)

    def _phase_winding(self, vector: Floats) -> float:
        """Radians of signal phase for each radian of the phase parameter."""
        if self._phase is None or (found := self.terms(vector)) is None:
            return 0.0
        turned = vector.copy()
        turned[self._phase] += 0.1
        if (other := self.terms_at(turned, found[1])) is None:
            return 0.0
        return round(cmath.phase(np.sum(self.layout.node_power * found[0].conj() * other)) / 0.1)

    def value(self, vector: Floats) -> float:
        if (signal := self._sample(self.space.point(vector))) is None:
            return -np.inf
        overlap, power, error = self.grid.totals(signal)
        return overlap.real - power / 2 if error < np.inf else -np.inf

    def terms(self, vector: Floats) -> tuple[Complexes, Integers] | None:
        if (signal := self._sample(self.space.point(vector))) is None:
            return None
        terms, rows, inside = self.layout.slow_terms(signal)
        return (terms, rows) if inside else None

    def terms_at(self, vector: Floats, rows: Integers) -> Complexes | None:
        signal = self._sample(self.space.point(vector))
        return None if signal is None else self.layout.slow_terms_at(signal, rows)

    def align(self, vector: Floats) -> tuple[Floats, float]:
        """The vector at its best time, phase and distance, and the ln L predicted there."""
        space, layout, step = self.space, self.layout, self.layout.rows.step
        if (signal := self._sample(space.point(vector))) is None:
            return vector, -np.inf
        earliest = latest = 0.0
        if self._time is not None:
            earliest = space.low[self._time] - vector[self._time]
            latest = space.high[self._time] - vector[self._time]
        centre = -step * (layout.slow_terms(signal)[1][self.loudest] + layout.rows.first)
        centre = min(max(centre, earliest), latest)
        start = max(centre - self._reach, earliest)
        count = int((min(centre + self._reach, latest) - start) / step) + 1
        terms, rows, inside = layout.slow_terms((signal[0], signal[1] + start), count)
        if not inside:
            return vector, -np.inf
        overlaps, norms = self.grid.series(terms, rows, count)
        row, power = int(abs(overlaps.sum(axis=0)).argmax()), norms.sum()
        shift = start + row * step
        weighted = (self.grid.row_weights(rows + row) * terms).sum(axis=0)
        bounds = max(earliest - shift, -step), min(latest - shift, step)
        delay, overlap = _peak_of_envelope(weighted, layout.frequencies, *bounds)

        vector = vector.copy()
        if self._winding:
            vector[self._phase] -= cmath.phase(overlap) / self._winding
            overlap = complex(abs(overlap))
        elif self._time is not None:  # Move to the nearest fringe.
            delay += cmath.phase(overlap) / (TURN * self._frequency)
            overlap = complex(abs(overlap))
        if self._time is not None:
            vector[self._time] += shift + delay
        scale = 1.0
        if self._distance is not None and power > 0:
            old, index = vector[self._distance], self._distance
            wanted = old * power / max(overlap.real, 1e-6 * power)
            vector[index] = min(max(wanted, space.low[index]), space.high[index])
            scale = old / vector[index]
        return space.confine(vector), scale * overlap.real - scale**2 * power / 2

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
            width, value = self.space.width[index], vector[index]
            # A GPS time is coarse, so divide by the step that it could really take.
            step = max(step * width, 4 * np.spacing(abs(value)))
            moved = vector.copy()
            moved[index] += step if value + step < self.space.high[index] else -step
            if (other := self.terms_at(moved, rows)) is not None:
                derivative[:] = (other - terms) * (width / (moved[index] - value))
        products = self.grid.inner_products(stack)
        with_data = np.einsum("pdn,dn->p", stack[:-1], self.grid.row_weights(rows)).real
        return with_data - products[-1, :-1], products[:-1, :-1], np.sqrt(max(products[-1, -1], 0))

    def fisher(self, vector: Floats) -> Floats:
        """The Fisher matrix of all parameters, in units of the priors' widths."""
        free = list(range(len(vector)))
        steps, matrix = np.full(len(free), FIRST_STEP), np.zeros((len(free), len(free)))
        for _ in range(2):
            if (found := self.linearize(vector, free, steps)) is not None:
                matrix, steps = found[1], finite_steps(*found[1:])
        return matrix


FIRST_STEP = 1e-6


def finite_steps(fisher: Floats, snr: float) -> Floats:
    """Steps that change the waveform by a part in 1e4: above its jitter, and still linear."""
    return np.clip(1e-4 * snr / np.sqrt(np.maximum(np.diag(fisher), 1e-300)), 1e-12, 1e-3)
