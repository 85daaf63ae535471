"""Integrating over phase at random, for a model that does not give its harmonics one by one.

Each estimate takes the waveform at one phase and divides by the chance of that phase, which is
unbiased. Time, polarization and sky position make up for most of a wrong phase, so at the SNR of
a typical event a uniform draw loses only half of the effective samples. Most of that is won back
if a guide model with the same conventions says which phases are likely. For a loud signal with no
such guide, a first waveform is treated as a pure quadrupole to find them. For an inclined binary
with strong harmonics, neither will do, and waveforms at four phases give the harmonics well enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from .._support.types import Floats, Integers, Parameters, Point
from ..heterodyne.sums import TURN
from .integral import ExtrinsicEstimate
from .likelihood import NEGLIGIBLE_DROP, ExtrinsicLikelihood
from .tables import PHASE

#: Above this SNR a first waveform of the model's own gains more than it costs.
LOUD = 23.0
#: Above this SNR the likely phases are too narrow for another model to predict.
TOO_LOUD_FOR_A_GUIDE = 45.0
#: Effective points asked of the integral that finds the likely phases.
PHASE_PRECISION = 50.0
#: They are counted in this many cells of a turn.
PHASE_CELLS = 128
#: They are smoothed over this many radians divided by the SNR, but at least the second number.
SMOOTHING = 2.2
LEAST_SMOOTHING = 0.08
#: The share of draws that are uniform, since the model's own likely phases may lie elsewhere.
UNIFORM_SHARE = 0.3
#: At one phase the integrand is a thin ridge in polarization. Its first points then look more even
#: than they are, so this many times the effective points must be asked for.
FIXED_PHASE_EFFORT = 2.1
#: The multiples of the phase that four waveforms tell apart, the strongest first.
FOUR_ORDERS = np.array([2, 3, 1, 4])
#: They are worth their cost where a uniform draw would lose this factor, even after smoothing.
WORTH_FOUR = 3.5


def _chances(found: ExtrinsicEstimate, snr: float) -> Floats:
    """(PHASE_CELLS,), the smoothed distribution of an integral's phases."""
    cells = (found.phases / TURN * PHASE_CELLS // 1).astype(int) % PHASE_CELLS
    counts = np.bincount(cells, softmax(np.maximum(found.log_weights, -1e300)), PHASE_CELLS)
    width = max(SMOOTHING / snr, LEAST_SMOOTHING) / TURN * PHASE_CELLS
    return gaussian_filter1d(counts, width, mode="wrap")


@dataclass(frozen=True)
class DrawnPhase:
    """`likelihood`, whose waveform is taken whole, with the phase drawn for each estimate.

    finder, orders: the likelihood that finds the likely phases, and the multiples of the phase that
        it takes its harmonics to have. With no `finder`, the phase is drawn uniformly.
    """

    likelihood: ExtrinsicLikelihood
    finder: ExtrinsicLikelihood | None = None
    orders: Integers | None = None

    @cached_property
    def _finder(self) -> ExtrinsicLikelihood | None:
        """Calibration hardly moves the likely phases."""
        return self.finder and replace(self.finder, calibration=None)

    def _likely(
        self, parameters: Parameters, start: float, rng: np.random.Generator, typical: float
    ) -> ExtrinsicEstimate | None:
        """The finder's integral, whose phases count from `start`."""
        if self._finder is None or self.orders is None:
            return None
        priors = self._finder.priors
        point = self._finder.calibrated(priors.for_waveform(parameters)) | {"phase": start}
        network = priors.network_at(parameters)
        return self._finder.estimate_at(point, network, self.orders, rng, PHASE_PRECISION, typical)

    def estimate(
        self,
        parameters: Parameters,
        rng: np.random.Generator,
        wanted: float,
        typical: float = -math.inf,
    ) -> ExtrinsicEstimate | None:
        """See `ExtrinsicLikelihood.estimate`."""
        own = self.likelihood
        # A waveform that is taken for a quadrupole favours its own phase, so that must be random.
        quadrupole = self.orders is not None and np.ptp(self.orders) == 0
        phase = TURN * rng.random() if quadrupole else 0.0
        first = self._likely(parameters, phase, rng, typical)
        chances = np.full(PHASE_CELLS, 1 / PHASE_CELLS)
        if first and first.value > typical - NEGLIGIBLE_DROP - 4:
            chances = (1 - UNIFORM_SHARE) * _chances(first, own.full.snr) + UNIFORM_SHARE * chances
        cell = rng.choice(PHASE_CELLS, p=chances)
        phase += TURN * (cell + rng.random()) / PHASE_CELLS
        gain = -math.log(chances[cell] * PHASE_CELLS)

        point = own.priors.for_waveform(parameters) | {"phase": phase}
        network = own.priors.network_at(parameters)
        network.bounds[PHASE] = 0.0
        wanted *= FIXED_PHASE_EFFORT
        if not (found := own.estimate_at(point, network, own.orders, rng, wanted, typical - gain)):
            return None
        low = own.priors.network.bounds[PHASE, 0]
        found.drawn[PHASE] = low + (phase - low) % TURN
        return found._replace(value=found.value + gain)

    def uniform_loss(self, points: Sequence[Point]) -> float:
        """The factor by which a uniform draw would cut the effective samples, at the likelier half
        of these points."""
        rng = np.random.default_rng(0)
        found = [self._likely({"recalib_index": 0} | each, 0.0, rng, -math.inf) for each in points]
        ranked = sorted((each for each in found if each), key=lambda each: -each.value)
        chances = [
            _chances(each, self.likelihood.full.snr) for each in ranked[: len(ranked) // 2 + 1]
        ]
        return float(np.mean([PHASE_CELLS * each @ each for each in chances] or 1.0))


def draw_phase(
    likelihood: ExtrinsicLikelihood, guide: ExtrinsicLikelihood | None, points: Sequence[Point]
) -> DrawnPhase:
    """The cheapest good way to draw the phase, as a trial at these points of the posterior shows.

    `guide` is a cheap model's likelihood, if there is one whose phase means the same.
    """
    if guide and likelihood.full.snr < TOO_LOUD_FOR_A_GUIDE:
        return DrawnPhase(likelihood, guide, guide.orders)
    from_four = DrawnPhase(likelihood, likelihood, FOUR_ORDERS)
    if len(likelihood.orders) == 1 and from_four.uniform_loss(points) > WORTH_FOUR:
        return from_four
    if likelihood.full.snr > LOUD:
        return DrawnPhase(likelihood, likelihood, likelihood.orders + 2)
    return DrawnPhase(likelihood)
