"""The compiled path of a call, from the strain at the nodes to ln L, and the error it may have."""

import math
from dataclasses import dataclass

import numpy as np

from .._support.compiling import compiled
from .._support.types import Complexes, Floats, Integers
from ..detectors.response import project
from ..heterodyne.sums import dot, error_norm, norm, slow_terms
from ..marginalization.averages import marginalize_times
from ..marginalization.marginalized import curve_norms

#: The posterior is taken to reach this far below the peak in ln L. Beyond it, the error allowed
#: grows in proportion to the drop: 1% of it for the default `max_error`.
POSTERIOR_DEPTH = 10.0

#: Stand for `last_bin` and `curves` where a marginalization has no need of them.
NO_LAST_BIN = np.zeros((0, 0), dtype=complex)
NO_CURVES = np.zeros((0, 0, 0), dtype=complex)


def allowed_error(drop: float, max_error: float) -> float:
    return max_error * max(drop / POSTERIOR_DEPTH, 1.0)


def allowed_norm(drop: float, max_error: float) -> float:
    """The norm that the waveform's error may have, `drop` below the peak.

    The error in ln L is its product with the noise, of which we allow three sigma, and with the
    signal that the template misses, of norm sqrt(2 drop), which it never lines up with fully.
    """
    if drop <= 0:
        return max_error / 3
    return allowed_error(drop, max_error) / (3 + math.sqrt(drop / 2))


@dataclass(frozen=True)
class Budget:
    """The user's `max_error`, and the highest ln L known, from which drops are measured."""

    max_error: float | None
    peak: float

    def allows(self, value: float, squared_norm: float) -> bool:
        """Whether a waveform with this ln L may have an error of this squared norm."""
        if self.max_error is None:
            return squared_norm < math.inf
        return squared_norm <= allowed_norm(self.peak - value, self.max_error) ** 2

    def times(self, factor: float) -> "Budget":
        return Budget(self.max_error and factor * self.max_error, self.peak)

    @property
    def anywhere(self) -> float:
        """The squared norm that is allowed at every drop."""
        return allowed_norm(POSTERIOR_DEPTH, self.max_error or 0.0) ** 2


@compiled
def inner_products(
    slow: Complexes,
    rows: Integers,
    count: int,
    d_h_weights: Complexes,
    pairs: Integers,
    h_h_weights: Complexes,
    last_bin: Complexes,
    curves: Complexes | None,
) -> tuple[Complexes, Floats]:
    """(d|h), (curves, count), and (h|h), (curves,), summed over the detectors.

    slow: (detectors, nodes). rows: (detectors,), the first of `count` successive time shifts.
    last_bin, curves: see `Binning`. None stands for one curve with no calibration error, and
        spares compiling the rest.
    """
    size = 1 if curves is None else curves.shape[2]
    d_inner_h = np.zeros((size, count), dtype=np.complex128)
    h_inner_h = np.zeros(size)
    for detector in range(len(rows)):
        terms = slow[detector]
        first = rows[detector]
        if curves is not None:
            weighted = np.empty((len(terms), count), dtype=np.complex128)
            for node in range(len(terms)):
                left_out = last_bin[detector, node] if len(last_bin) else 0j
                for row in range(count):
                    weight = d_h_weights[detector, first + row, node] - left_out
                    weighted[node, row] = weight * terms[node]
            product = np.dot(curves[detector].T, weighted)
            own = curve_norms(terms, curves[detector], pairs, h_h_weights[detector])
            for curve in range(size):
                h_inner_h[curve] += own[curve]
                for row in range(count):
                    d_inner_h[curve, row] += product[curve, row]
            continue
        left_out = dot(last_bin[detector], terms) if len(last_bin) else 0j
        h_inner_h[0] += norm(terms, pairs, h_h_weights[detector])
        for row in range(count):
            d_inner_h[0, row] += dot(d_h_weights[detector, first + row], terms) - left_out
    return d_inner_h, h_inner_h


@compiled
def curve_average(values: Floats) -> float:
    """ln of the mean of the likelihoods of the calibration curves."""
    top = values[0] if len(values) == 1 else values.max()
    total = 0.0
    if len(values) == 1 or not math.isfinite(top):
        return top
    for value in values:
        total += math.exp(value - top)
    return top + math.log(total / len(values))


@compiled
def log_likelihood_ratio(
    demodulation: tuple,
    weights: tuple,
    stencils: tuple,
    residual: float,
    phase: bool,
    tree: Floats,
    strain: Complexes,
    arrival: Floats,
    time_weights: Floats,
    distance: float,
) -> tuple[float, float]:
    """ln L, and the squared norm of the waveform's error, which is infinite outside the table.

    demodulation, stencils: the `FrequencyGrid`'s. weights: the last arguments of `inner_products`.
    time_weights: (times,), the prior mass of each successive time shift from `arrival`.
    distance: that at which `strain` was made, if distance is marginalized, or else 1.
    """
    slow, rows, inside = slow_terms(strain, arrival, len(time_weights), *demodulation)
    if not inside:
        return math.nan, math.inf
    d_inner_h, h_inner_h = inner_products(slow, rows, len(time_weights), *weights)
    values, gain = marginalize_times(d_inner_h, h_inner_h, time_weights, phase, tree, distance)
    return curve_average(values) + residual, error_norm(slow, *stencils) * gain


@compiled
def projected_log_likelihood_ratio(
    fixed: tuple,
    geometry: Floats,
    plus: Complexes,
    cross: Complexes,
    plus_factor: complex,
    cross_factor: complex,
    ra: float,
    dec: float,
    psi: float,
    time: float,
    delay: float,
    time_weights: Floats,
    distance: float,
) -> tuple[float, float]:
    """Run `project` and then `log_likelihood_ratio`, in one trip from Python."""
    strain, arrival = project(geometry, plus, cross, plus_factor, cross_factor, ra, dec, psi, time)
    for detector in range(len(arrival)):
        arrival[detector] += delay
    arguments = fixed + (strain, arrival, time_weights, distance)  # noqa: RUF005 (Numba needs it)
    return log_likelihood_ratio(*arguments)
