"""The adapted proposal: Student's t kernels about good points, shaped by their Fisher matrices.

The Fisher matrix narrows with the SNR just as the integrand does, so the proposal works as well
for a loud signal as for a weak one.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support.compiling import compiled, separate
from .._support.types import Complexes, Floats, Integers
from ..heterodyne.sums import TURN
from .geometry import (
    ARRIVAL,
    LOG_AMPLITUDE,
    LONGITUDE,
    PHASE,
    POLAR,
    PSI,
    TIME,
    Chart,
    Network,
    locate,
)
from .series import Series, orthogonal_parts

#: Of the kernels, whose heavy tails cover the integrand's curved ridges.
DEGREES = 8
#: The peak of that distribution's density in four dimensions.
KERNEL_PEAK = 20 / (DEGREES * math.pi) ** 2
#: The finite difference in the cube: far below any width, and far above rounding.
NUDGE = 1e-7
#: The inverse variance of a uniform side of the cube.
UNIFORM_PRECISION = 12.0
#: Added to the Fisher matrix. It stands for the cube's size, and for how soon a ridge bends.
STIFFNESS = (UNIFORM_PRECISION, 40.0, 60.0, UNIFORM_PRECISION)
#: One kernel in so many has a copy round its ring. Those have this share, and are this much wider.
RING_STRIDE = 3
RING_SHARE = 0.35
RING_WIDENING = 1.3

#: What a change does to a detector's signal, as the last axis of `extrinsic_freedom`.
GAIN, ANGLE, DELAY = range(3)


class Kernels(NamedTuple):
    """A mixture in the cube.

    centres: (4, kernels). shares: (kernels,), which add up to 1.
    factors: (4, 4, kernels), lower Cholesky factors of the inverse scale matrices.
    """

    centres: Floats
    factors: Floats
    shares: Floats


@compiled
def no_kernels() -> Kernels:
    return Kernels(np.zeros((4, 0)), np.zeros((4, 4, 0)), np.zeros(0))


@compiled
def nudged(centres: Floats) -> Floats:
    """(5 kernels, 4): each of the (kernels, 4) centres, and then a step from it along each side."""
    points = np.empty((5 * len(centres), 4))
    for n in range(len(points)):
        for side in range(4):
            points[n, side] = centres[n // 5, side] + (NUDGE if n % 5 == side + 1 else 0.0)
    return points


@compiled
def _cholesky(matrix: Floats, factors: Floats, index: int) -> None:
    for i in range(4):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= factors[i, k, index] * factors[j, k, index]
            factors[i, j, index] = (
                math.sqrt(max(rest, 1.0)) if i == j else rest / factors[j, j, index]
            )


@compiled
def fisher_factors(responses: Floats, amplitudes: Floats, series: Series, bounds: Floats) -> Floats:
    """Find `Kernels.factors`, from the responses at the `nudged` centres and the amplitudes there.

    Each harmonic in each detector is taken to be orthogonal to the rest. A delay both turns
    each of its `orthogonal_parts` and takes that out of itself.
    `bounds` are the `Network`'s.
    """
    parts = orthogonal_parts(series.h_inner_h)
    patterns = parts.shape[2]
    moments = series.moments
    orders = series.orders
    factors = np.zeros((4, 4, len(amplitudes)))
    matrix = np.empty((6, 6))
    slopes = np.empty(6, np.complex128)
    delays = np.empty(4)
    for index in range(len(amplitudes)):
        at = 5 * index
        matrix[:] = 0.0
        for d in range(len(parts)):
            for i in range(4):
                delays[i] = (
                    (responses[d, ARRIVAL, at + i + 1] - responses[d, ARRIVAL, at]) * TURN / NUDGE
                )
            for m in range(len(orders)):
                for part in range(patterns):
                    power = 0.0
                    value = 0j
                    for p in range(part, patterns):
                        share = parts[d, m, part, p]
                        power += share.real**2 + share.imag**2
                        value += share * responses[d, p, at]
                    # A part with no SNR of its own constrains nothing.
                    if power * amplitudes[index] ** 2 < 1:
                        continue
                    for i in range(4):
                        moved = 0j
                        for p in range(part, patterns):
                            moved += parts[d, m, part, p] * responses[d, p, at + i + 1]
                        turned = 1j * moments[d, m, 0] * delays[i] * value
                        slopes[i] = (moved - value) * (1 / NUDGE) - turned
                    slopes[4] = 1j * orders[m] * value
                    slopes[5] = value
                    spread = (value.real**2 + value.imag**2) * moments[d, m, 1] ** 2
                    for i in range(6):
                        for j in range(i + 1):
                            matrix[i, j] += (
                                slopes[i].real * slopes[j].real + slopes[i].imag * slopes[j].imag
                            )
                            matrix[i, j] += spread * delays[i] * delays[j] if i < 4 else 0.0
        # Phase and distance follow the other parameters, as far as their bounds leave them room.
        own = math.log(amplitudes[index])
        room = min(own - bounds[LOG_AMPLITUDE, 0], bounds[LOG_AMPLITUDE, 1] - own)
        matrix[5, 5] += 1 / (amplitudes[index] * max(room, 1e-6)) ** 2
        matrix[4, 4] += 1 / (amplitudes[index] * (bounds[PHASE, 1] - bounds[PHASE, 0] + 1e-6)) ** 2
        for k in (5, 4):
            for i in range(k):
                for j in range(i + 1):
                    matrix[i, j] -= matrix[k, i] * matrix[k, j] / matrix[k, k]
        for i in range(4):
            for j in range(i + 1):
                matrix[i, j] *= amplitudes[index] ** 2
            matrix[i, i] += STIFFNESS[i]
        _cholesky(matrix, factors, index)
    return factors


@compiled
def displacements(factors: Floats, chosen: Integers, steps: Floats) -> Floats:
    """(points, 4): `steps` in units of the widths of the `chosen` kernels, as moves in the cube."""
    moves = np.empty_like(steps)
    for n, index in enumerate(chosen):
        for i in range(3, -1, -1):
            rest = steps[n, i]
            for j in range(i + 1, 4):
                rest -= factors[j, i, index] * moves[n, j]
            moves[n, i] = rest / factors[i, i, index]
    return moves


@separate
def with_rings(kernels: Kernels) -> Kernels:
    """Add copies of some kernels that keep their time and polar angle, but have no other bound.

    Modes that a stage has missed often share the arrival times of those that it has found.
    """
    rows = np.arange(0, len(kernels.shares), RING_STRIDE)
    factors = np.zeros((4, 4, len(rows)))
    precision = np.zeros((4, 4))
    precision[LONGITUDE, LONGITUDE] = precision[PSI, PSI] = UNIFORM_PRECISION
    for n, row in enumerate(rows):
        moves = displacements(kernels.factors, np.full(4, row), RING_WIDENING * np.eye(4))
        time, polar = moves[:, TIME], moves[:, POLAR]
        mixed = np.sum(time * polar)
        determinant = np.sum(time**2) * np.sum(polar**2) - mixed**2
        precision[TIME, TIME] = np.sum(polar**2) / determinant
        precision[POLAR, TIME] = -mixed / determinant
        precision[POLAR, POLAR] = np.sum(time**2) / determinant
        _cholesky(precision, factors, n)
    shares = kernels.shares[rows] * (RING_SHARE / kernels.shares[rows].sum())
    return Kernels(
        np.concatenate((kernels.centres, kernels.centres[:, rows]), axis=1),
        np.concatenate((kernels.factors, factors), axis=2),
        np.concatenate(((1 - RING_SHARE) * kernels.shares, shares)),
    )


@compiled
def draw_near(cube: Floats, kernels: Kernels, rng: np.random.Generator) -> None:
    """Fill `cube` with draws, each kernel in its share."""
    chosen = np.empty(len(cube), np.int64)
    steps = np.empty((len(cube), 4))
    offset = rng.random()
    index = -1
    reached = 0.0
    for n in range(len(cube)):
        while (n + offset) / len(cube) >= reached and index < len(kernels.shares) - 1:
            index += 1
            reached += kernels.shares[index]
        chosen[n] = index
        scale = math.sqrt(DEGREES / rng.chisquare(DEGREES))
        for i in range(4):
            steps[n, i] = scale * rng.standard_normal()
    moves = displacements(kernels.factors, chosen, steps)
    for n in range(len(cube)):
        for i in range(4):
            cube[n, i] = kernels.centres[i, chosen[n]] + moves[n, i]
        # The density counts only the nearest image, so a draw beyond it is sent out of the cube.
        if max(abs(moves[n, LONGITUDE]), abs(moves[n, PSI])) > 0.5:
            cube[n, TIME] = -1.0


@compiled
def kernel_density(cube: Floats, kernels: Kernels) -> Floats:
    """(points,), the mixture's density in the cube, where longitude and psi wrap round."""
    c = kernels.centres
    f = kernels.factors
    density = np.empty(len(cube))
    heights = np.empty(c.shape[1])
    for k in range(len(heights)):
        heights[k] = (
            KERNEL_PEAK * kernels.shares[k] * f[0, 0, k] * f[1, 1, k] * f[2, 2, k] * f[3, 3, k]
        )
    for n in range(len(cube)):
        total = 0.0
        u0 = cube[n, 0]
        u1 = cube[n, 1]
        u2 = cube[n, 2]
        u3 = cube[n, 3]
        for k in range(len(heights)):
            d0 = u0 - c[0, k]
            d1 = u1 - c[1, k]
            d2 = u2 - c[2, k]
            d3 = u3 - c[3, k]
            d2 = d2 - np.rint(d2)
            d3 = d3 - np.rint(d3)
            square = (f[0, 0, k] * d0 + f[1, 0, k] * d1 + f[2, 0, k] * d2 + f[3, 0, k] * d3) ** 2
            square += (f[1, 1, k] * d1 + f[2, 1, k] * d2 + f[3, 1, k] * d3) ** 2
            square += (f[2, 2, k] * d2 + f[3, 2, k] * d3) ** 2 + (f[3, 3, k] * d3) ** 2
            base = 1 / (1 + square / DEGREES)
            total += heights[k] * (base * base * base) ** 2
        density[n] = total
    return density


@separate
def extrinsic_freedom(point: Floats, network: Network, chart: Chart, gram: Complexes) -> Floats:
    """(6, detectors, 3): the changes for a step of one prior standard deviation in each parameter.

    They are in ln amplitude, radians and seconds, and to first order about the cube's (1, 4) point.
    `gram` is `Series.h_inner_h`. The phase is taken to turn the signal as it does a quadrupole.
    """
    responses = locate(nudged(point), network, chart, False)[0]
    bounds = network.bounds
    changes = np.zeros((6, len(gram), 3))
    for d in range(len(gram)):
        # The signal's overlap with itself, and then with itself after each nudge.
        overlaps = np.zeros(5, dtype=np.complex128)
        for n in range(5):
            for m in range(gram.shape[1]):
                for p in range(gram.shape[2]):
                    for q in range(gram.shape[2]):
                        overlaps[n] += responses[d, p, 0] * gram[d, m, p, m, q] * responses[d, q, n]
        for side in range(4):
            slope = (overlaps[side + 1] - overlaps[0]) / (NUDGE * overlaps[0].real + 1e-300)
            delay = responses[d, ARRIVAL, side + 1] - responses[d, ARRIVAL, 0]
            changes[side, d, GAIN] = slope.real
            changes[side, d, ANGLE] = slope.imag
            changes[side, d, DELAY] = delay / NUDGE
        changes[PHASE, d, ANGLE] = 2 * (bounds[PHASE, 1] - bounds[PHASE, 0])
        changes[LOG_AMPLITUDE, d, GAIN] = bounds[LOG_AMPLITUDE, 1] - bounds[LOG_AMPLITUDE, 0]
    return changes / math.sqrt(12)
