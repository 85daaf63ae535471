"""Integrating over phase at random, for a model that does not give its harmonics one by one.

Each estimate takes the waveform at one phase and divides by the chance of that phase, which is
unbiased. Time, polarization and sky position make up for most of a wrong phase, so at the SNR of
a typical event a uniform draw loses only half of the effective samples. Most of that is won back
if a guide model with the same conventions says which phases are likely. For a loud signal with no
such guide, a first waveform is treated as a pure quadrupole to find them. For an inclined binary
with strong harmonics, neither will do, and waveforms at four phases give the harmonics well enough.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from .._support.types import Floats
from ..heterodyne.sums import TURN
from .integral import Stage
from .integrand import DRAWN_PHASE

#: Above this SNR a first waveform of the model's own gains more than it costs.
LOUD = 23.0
#: Above this SNR the likely phases are too narrow for another model to predict.
TOO_LOUD_FOR_A_GUIDE = 45.0
#: Effective points asked of the integral that finds the likely phases.
PHASE_PRECISION = 50.0
#: They are counted in this many cells of a turn.
PHASE_CELLS = 128
#: They are smoothed over this many radians divided by the SNR, but at least the second number.
SMOOTHING, LEAST_SMOOTHING = 2.2, 0.08
#: The share of draws that are uniform, since the model's own likely phases may lie elsewhere.
UNIFORM_SHARE = 0.2
#: The multiples of the phase that four waveforms tell apart, the strongest first.
FOUR_ORDERS = np.array([2, 3, 1, 4])
#: They are worth their cost where a uniform draw would lose this factor, even after smoothing.
WORTH_FOUR = 3.5


def _chances(stage: Stage, snr: float) -> Floats:
    """(PHASE_CELLS,), the smoothed distribution of an integral's phases."""
    cells = (stage.draws[:, DRAWN_PHASE] / TURN * PHASE_CELLS // 1).astype(int) % PHASE_CELLS
    counts = np.bincount(cells, softmax(np.maximum(stage.log_weights, -1e300)), PHASE_CELLS)
    width = max(SMOOTHING / snr, LEAST_SMOOTHING) / TURN * PHASE_CELLS
    return gaussian_filter1d(counts, width, mode="wrap")


def uniform_loss(stage: Stage, snr: float) -> float:
    """The factor by which a uniform draw of the phase would cut the effective samples."""
    return float(PHASE_CELLS * np.sum(_chances(stage, snr) ** 2))


def likely_phase(stage: Stage, snr: float, rng: np.random.Generator) -> tuple[float, float]:
    """A phase like those of an integral's points, and ln of its importance weight."""
    chances = (1 - UNIFORM_SHARE) * _chances(stage, snr) + UNIFORM_SHARE / PHASE_CELLS
    cell = rng.choice(PHASE_CELLS, p=chances)
    return TURN * (cell + rng.random()) / PHASE_CELLS, -math.log(chances[cell] * PHASE_CELLS)
