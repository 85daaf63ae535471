"""Integrating over the calibration splines at random, with one informed draw for each binary.

The splines change the signal by a few per cent, so ln L is nearly quadratic in their knots. A
quick integral gives a signal, and from its residual follow the gradient and the Fisher matrix. The
knots are drawn from that Gaussian times their prior, and the estimate is divided by the chance of
the draw. So it is unbiased, however loud the signal is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bilby.gw.detector import InterferometerList
from scipy.linalg import lapack
from scipy.special import ndtr

from .._support.types import Complexes, Floats, Point
from ..detectors.calibration import spline_keys, spline_shapes
from ..parameters.space import Space

#: Each knot's prior is tabulated at these quantiles of a unit normal.
SCORES = np.linspace(-6, 6, 601)


class Residuals(NamedTuple):
    """A signal h beside the data d, in parts that add up to whole inner products.

    frequencies: (parts,). overlaps: (detectors, parts), of sum(conj(d - h) h). powers: of (h|h).
    """

    frequencies: Floats
    overlaps: Complexes
    powers: Floats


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
        self, residuals: Residuals, shapes: list[Floats], rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """Scores, and ln of their importance weight.

        The residuals are for scores of zero. `shapes` are from `shapes_at` their frequencies.
        """
        scores = []
        log_weight = 0.0
        for detector, shape in zip(self.detectors, shapes, strict=True):
            overlaps = residuals.overlaps[detector]
            power = residuals.powers[detector]
            # The integral can make up for a detector's overall amplitude, phase and delay.
            free = np.array([np.ones(len(power)), residuals.frequencies])
            for own, pull, count in ((shape[0], overlaps.real, 1), (shape[1], -overlaps.imag, 2)):
                drawn, gain = _draw_block(_across(own, free[:count], power), pull, power, rng)
                scores.append(drawn)
                log_weight += gain
        return np.concatenate(scores), log_weight

    def shapes_at(self, interferometers: InterferometerList, frequencies: Floats) -> list[Floats]:
        """By detector, (2, knots, frequencies): the amplitude and the phase for a unit score."""
        unit = self.knots(np.full(len(self.keys), 0.5))
        below = self.knots(np.full(len(self.keys), -0.5))
        shapes = []
        for ifo in (interferometers[index] for index in self.detectors):
            widths = np.array([unit[key] - below[key] for key in spline_keys(ifo)])
            shapes.append(widths.reshape(2, -1, 1) * spline_shapes(ifo, frequencies))
        return shapes


def _across(shapes: Floats, free: Floats, power: Floats) -> Floats:
    """The shapes less their best fit by the `free` ones."""
    weighted = free * power
    gram = weighted @ free.T + 1e-100 * np.eye(len(free))
    return shapes - lapack.dgesv(gram, weighted @ shapes.T)[2].T @ free


def curve_gains(residuals: Residuals, curves: Complexes) -> Floats:
    """(detectors, curves): about what each of the (detectors, parts, curves) adds to ln L."""
    gains = []
    free = np.array([np.ones(len(residuals.frequencies)), residuals.frequencies])
    for overlaps, power, own in zip(residuals.overlaps, residuals.powers, curves, strict=True):
        amplitude = _across(abs(own.T) - 1, free[:1], power)
        phase = _across(np.angle(own.T), free, power)
        linear = amplitude @ overlaps.real - phase @ overlaps.imag
        gains.append(linear - (amplitude**2 + phase**2) @ power / 2)
    return np.array(gains)


def _draw_block(
    shapes: Floats, pull: Floats, power: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    # For matrices this small, SciPy's own wrappers would take ten times as long as LAPACK.
    factor = lapack.dpotrf((shapes * power) @ shapes.T + np.eye(len(shapes)))[0]
    mean = lapack.dpotrs(factor, shapes @ pull)[0]
    noise = rng.standard_normal(len(mean))
    scores = mean + lapack.dtrtrs(factor, noise)[0]
    return scores, (noise @ noise - scores @ scores) / 2 - np.log(factor.diagonal()).sum()


def calibration_draw(interferometers: InterferometerList, space: Space) -> CalibrationDraw | None:
    """For the detectors whose knots all have smooth priors of their own, if there are any."""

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
