"""Integrating over the calibration splines at random, with one informed draw for each binary.

The splines change the signal by a few per cent, so ln L is nearly quadratic in their knots. A
quick integral gives a signal, and from its residual follow the gradient and the Fisher matrix. The
knots are drawn from that Gaussian times their prior, and the estimate is divided by the chance of
the draw. So it is unbiased, however loud the signal is.

The extrinsic parameters can make up for some changes of the detectors' amplitudes, phases and
delays, but not for all. So those are part of the Gaussian, as free as the parameters make them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bilby.gw.detector import InterferometerList
from scipy.linalg import lapack
from scipy.special import ndtr

from .._support.types import Complexes, Floats, Integers, Point
from ..detectors.calibration import spline_keys, spline_shapes
from ..parameters.space import Space
from .kernels import ANGLE, DELAY, GAIN

#: Each knot's prior is tabulated at these quantiles of a unit normal.
SCORES = np.linspace(-6, 6, 601)
#: Each amplitude, phase and delay is free by this share of its own error besides, since the
#: extrinsic parameters have other modes than the one about which the Gaussian is made.
SLACK = 0.3
#: A change this large is as good as free. One across a seam of the cube would swamp the rest.
FREEST = 10.0


class Residuals(NamedTuple):
    """A signal h beside the data d, in parts that add up to whole inner products.

    frequencies: (parts,). overlaps: (detectors, parts), of sum(conj(d - h) h). powers: of (h|h).
    freedom: the signal's `extrinsic_freedom`.
    """

    frequencies: Floats
    overlaps: Complexes
    powers: Floats
    freedom: Floats


class Block(NamedTuple):
    """The Gaussian's variables that change one detector's amplitude, or else its phase.

    unit: 1 for the amplitude, and 1j for the phase. variables: their indices.
    shapes: (variables, frequencies), the change for a unit of each.
    """

    detector: int
    unit: complex
    variables: Integers
    shapes: Floats


@dataclass(frozen=True)
class CalibrationDraw:
    """The knots that are integrated over. A knot's score is its quantile, as a unit normal's.

    keys: their names, detector by detector, the amplitudes before the phases.
    tables: (keys, SCORES), their values.
    detectors: the indices of the detectors that they belong to.
    """

    keys: tuple[str, ...]
    tables: Floats
    detectors: tuple[int, ...]

    def knots(self, scores: Floats) -> Point:
        place = np.interp(scores, SCORES, np.arange(len(SCORES)))
        cell = np.minimum(place.astype(int), len(SCORES) - 2)
        below, above = self.tables[np.arange(len(scores)), [cell, cell + 1]]
        return dict(
            zip(self.keys, (below + (place - cell) * (above - below)).tolist(), strict=True)
        )

    def draw(
        self, residuals: Residuals, blocks: list[Block], rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """Scores, and ln of their importance weight.

        The residuals are for scores of zero. `blocks` are from `blocks_at` their frequencies.
        """
        freedom = residuals.freedom.reshape(len(residuals.freedom), -1).clip(-FREEST, FREEST)
        count = len(self.keys)
        size = freedom.shape[1] + count
        fisher = np.zeros((size, size))
        gradient = np.zeros(size)
        for detector, unit, variables, shapes in blocks:
            own = (shapes * residuals.powers[detector]) @ shapes.T
            fisher[variables[:, np.newaxis], variables] = own
            gradient[variables] = shapes @ (unit * residuals.overlaps[detector]).real
        # Each row is what a unit normal does to the variables. The scores come last.
        steps = np.eye(len(freedom) + size, size, -len(freedom))
        steps[:, :-count] *= SLACK / np.sqrt(fisher.diagonal()[:-count] + 1)
        steps[: len(freedom), :-count] = freedom
        # For matrices this small, SciPy's own wrappers would take ten times as long as LAPACK.
        factor = lapack.dpotrf(steps @ fisher @ steps.T + np.eye(len(steps)))[0]
        mean = lapack.dpotrs(factor, steps @ gradient)[0][-count:]
        # The last corner of the factor is that of the scores, with the rest integrated out.
        factor = factor[-count:, -count:]
        noise = rng.standard_normal(count)
        scores = mean + lapack.dtrtrs(factor, noise)[0]
        return scores, (noise @ noise - scores @ scores) / 2 - np.log(factor.diagonal()).sum()

    def blocks_at(self, interferometers: InterferometerList, frequencies: Floats) -> list[Block]:
        """The signal's derivatives by the calibration, in blocks.

        The variables are each detector's gain, angle and delay, and then the scores.
        """
        above = self.knots(np.full(len(self.keys), 0.5))
        below = self.knots(np.full(len(self.keys), -0.5))
        ones = np.ones(len(frequencies))
        blocks = []
        for index, ifo in enumerate(interferometers):
            keys = spline_keys(ifo) if index in self.detectors else ()
            knots = np.zeros((2, 0, len(frequencies)))
            if keys:
                widths = np.array([above[key] - below[key] for key in keys])
                knots = widths.reshape(2, -1, 1) * spline_shapes(ifo, frequencies)
            places = np.array([self.keys.index(key) for key in keys], dtype=int)
            amplitudes, phases = np.split(3 * len(interferometers) + places, 2)
            amplitudes = np.r_[3 * index + GAIN, amplitudes]
            phases = np.r_[3 * index + ANGLE, 3 * index + DELAY, phases]
            blocks.append(Block(index, 1, amplitudes, np.vstack([ones, knots[0]])))
            shapes = np.vstack([ones, -2 * np.pi * frequencies, knots[1]])
            blocks.append(Block(index, 1j, phases, shapes))
        return blocks


def curve_gains(residuals: Residuals, curves: Complexes, detectors: slice) -> Floats:
    """(curves,): about what each of the (detectors, parts, curves) adds to ln of the integral.

    As for the knots, the extrinsic parameters make up for as much as their freedom allows.
    """
    frequencies = residuals.frequencies
    count = len(curves)
    freedom = residuals.freedom.reshape(len(residuals.freedom), -1).clip(-FREEST, FREEST)
    fisher = np.zeros((3 * count, 3 * count))
    gradients = np.zeros((3 * count, curves.shape[2]))
    gains = np.zeros(curves.shape[2])
    # What a unit of a detector's gain, angle and delay adds to ln of its signal.
    shapes = np.array([1, 1j, 0])[:, np.newaxis] + np.outer([0, 0, -2j * np.pi], frequencies)
    for detector in range(count)[detectors]:
        own = slice(3 * detector, 3 * detector + 3)
        power = residuals.powers[detector]
        overlaps = residuals.overlaps[detector]
        changes = np.log(curves[detector])
        gains += (overlaps @ changes).real - power @ abs(changes) ** 2 / 2
        fisher[own, own] = (shapes.conj() * power @ shapes.T).real
        gradients[own] = ((shapes @ overlaps)[:, np.newaxis] - shapes.conj() * power @ changes).real
    pulls = freedom @ gradients
    curvature = freedom @ fisher @ freedom.T + np.eye(len(freedom))
    return gains + np.sum(pulls * np.linalg.solve(curvature, pulls), axis=0) / 2


def calibration_draw(interferometers: InterferometerList, space: Space) -> CalibrationDraw | None:
    """A draw for the detectors whose knots all have smooth priors of their own, if any."""

    def is_free(key: str) -> bool:
        return space.is_independent(key) and space.is_smooth(key)

    detectors = [
        index
        for index, ifo in enumerate(interferometers)
        if (keys := spline_keys(ifo))
        and all(map(is_free, keys))
        and not space.in_constraints(*keys)
    ]
    keys = [key for index in detectors for key in spline_keys(interferometers[index])]
    if not keys:
        return None
    tables = np.array([space.priors[key].rescale(ndtr(SCORES)) for key in keys], dtype=float)
    return CalibrationDraw(tuple(keys), tables, tuple(detectors))
