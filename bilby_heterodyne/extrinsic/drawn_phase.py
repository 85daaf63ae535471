"""Drawing the phase of a model that does not give its harmonics one by one.

The integral cannot sum over such a model's phase. Each estimate takes the waveform at one phase and
divides by the chance of that phase, which is unbiased. The chances come from a *finder*: a rougher
likelihood whose harmonics the integral can sum over. Time, polarization and sky position make up
for most of a wrong phase, so a weak signal needs no finder.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from .._support.types import Floats, Parameters, Point
from ..heterodyne.sums import TURN
from ..waveforms.phase_harmonics import ORDERS
from .geometry import PHASE
from .integral import ExtrinsicEstimate
from .likelihood import NEGLIGIBLE_DROP, ExtrinsicLikelihood

#: Above this SNR a first waveform of the model's own gains more than it costs.
LOUD = 23.0
#: Above this SNR the likely phases are too narrow for another model to predict.
TOO_LOUD_FOR_A_GUIDE = 45.0
#: Effective points asked of the finder's integral.
PHASE_PRECISION = 50.0
#: They are counted in this many cells of a turn.
CELLS = 128
#: They are smoothed over this many radians divided by the SNR, but at least the second number.
SMOOTHING = 2.2
LEAST_SMOOTHING = 0.08
#: The share of draws that are uniform, since the model's own likely phases may lie elsewhere.
UNIFORM_SHARE = 0.3
#: At one phase the integrand is a thin ridge in polarization. Its first points then look more even
#: than they are, so this many times the effective points must be asked for.
FIXED_PHASE_EFFORT = 2.1
#: Waveforms at four phases are worth their cost where a uniform draw would lose this factor.
WORTH_FOUR = 3.5


def _found(
    finder: ExtrinsicLikelihood,
    parameters: Parameters,
    start: float,
    rng: np.random.Generator,
    typical: float,
) -> ExtrinsicEstimate | None:
    """The finder's integral, whose phases count from `start`."""
    point = finder.calibrated(finder.priors.for_waveform(parameters)) | {"phase": start}
    network = finder.priors.network_at(parameters)
    return finder.estimate_at(point, network, rng, PHASE_PRECISION, typical)


def _chances(found: ExtrinsicEstimate, snr: float) -> Floats:
    """(CELLS,), the smoothed distribution of an integral's phases."""
    cells = (found.phases / TURN * CELLS // 1).astype(int) % CELLS
    counts = np.bincount(cells, softmax(np.maximum(found.log_weights, -1e300)), CELLS)
    width = max(SMOOTHING / snr, LEAST_SMOOTHING) / TURN * CELLS
    return gaussian_filter1d(counts, width, mode="wrap")


@dataclass(frozen=True)
class DrawnPhase:
    """A likelihood whose waveform is taken whole. With no `finder`, its phase is uniform."""

    likelihood: ExtrinsicLikelihood
    finder: ExtrinsicLikelihood | None

    def estimate(
        self,
        parameters: Parameters,
        rng: np.random.Generator,
        wanted: float,
        typical: float = -math.inf,
    ) -> ExtrinsicEstimate | None:
        """Draw a phase, and estimate the integral as `ExtrinsicLikelihood.estimate` does."""
        own = self.likelihood
        # A waveform that is taken for a quadrupole favours its own phase, so that must be random.
        phase = TURN * rng.random()
        first = self.finder and _found(self.finder, parameters, phase, rng, typical)
        chances = np.full(CELLS, 1 / CELLS)
        if first and first.value > typical - NEGLIGIBLE_DROP - 4:
            chances = (1 - UNIFORM_SHARE) * _chances(first, own.full.snr) + UNIFORM_SHARE * chances
        cell = rng.choice(CELLS, p=chances)
        phase += TURN * (cell + rng.random()) / CELLS
        gain = -math.log(chances[cell] * CELLS)

        point = own.priors.for_waveform(parameters) | {"phase": phase}
        network = own.priors.network_at(parameters)
        network.bounds[PHASE] = 0.0
        wanted *= FIXED_PHASE_EFFORT
        if not (found := own.estimate_at(point, network, rng, wanted, typical - gain)):
            return None
        low = own.priors.network.bounds[PHASE, 0]
        found.drawn[PHASE] = low + (phase - low) % TURN
        return found._replace(value=found.value + gain)


def _uniform_loss(finder: ExtrinsicLikelihood, points: Sequence[Point]) -> float:
    """The factor by which a uniform draw cuts the effective samples, at the likelier points."""
    rng = np.random.default_rng(0)
    found = [_found(finder, {"recalib_index": 0} | each, 0.0, rng, -math.inf) for each in points]
    ranked = sorted(filter(None, found), key=lambda each: -each.value)
    chances = [_chances(each, finder.full.snr) for each in ranked[: len(ranked) // 2 + 1]]
    return float(np.mean([CELLS * each @ each for each in chances] or 1.0))


def drawn_phase(
    likelihood: ExtrinsicLikelihood, guide: ExtrinsicLikelihood | None, points: Sequence[Point]
) -> DrawnPhase:
    """Choose the cheapest good finder, by a trial at these points of the posterior.

    It is the `guide`, which is a cheap model whose phase means the same. Or it is the model itself:
    from its waveforms at four phases, or from one that is taken for a quadrupole.
    """
    if guide and likelihood.full.snr < TOO_LOUD_FOR_A_GUIDE:
        return DrawnPhase(likelihood, guide)
    # Calibration hardly moves the likely phases.
    own = replace(likelihood, calibration=None)
    from_four = replace(own, nodes=None, orders=ORDERS[:4])
    if len(own.orders) == 1 and _uniform_loss(from_four, points) > WORTH_FOUR:
        return DrawnPhase(likelihood, from_four)
    quadrupole = replace(own, orders=own.orders + 2)
    return DrawnPhase(likelihood, quadrupole if own.full.snr > LOUD else None)
