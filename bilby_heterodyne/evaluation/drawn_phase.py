"""Integrating over phase at random, for a model that does not give its harmonics one by one.

Each estimate takes the waveform at one phase and divides by the chance of that phase, which is
unbiased. Time, polarization and sky position make up for most of a wrong phase, so at the SNR of
a typical event a uniform draw does well. For a loud signal, a first waveform is treated as a pure
quadrupole to find the likely phases, and a second is made at one of them.
"""

import math

import numpy as np
from scipy.special import softmax

from ..marginalization.extrinsic.integral import Stage
from ..marginalization.extrinsic.integrand import DRAWN_PHASE

#: Above this SNR the second waveform gains more than it costs.
LOUD = 23.0
#: The likely phases are counted in this many cells of half a turn, and smoothed over three.
PHASE_CELLS = 32
#: The share of draws that are uniform, since the model's other harmonics move the likely phases.
UNIFORM_SHARE = 0.2


def likely_phase(stage: Stage, rng: np.random.Generator) -> tuple[float, float]:
    """A change of phase from a quadrupole's integral, and ln of its importance weight."""
    cells = (stage.draws[:, DRAWN_PHASE] / math.pi % 1 * PHASE_CELLS).astype(int)
    counts = np.bincount(cells, softmax(np.maximum(stage.log_weights, -1e300)), PHASE_CELLS)
    chances = (counts + np.roll(counts, 1) + np.roll(counts, -1)) / 3
    chances = (1 - UNIFORM_SHARE) * chances + UNIFORM_SHARE / PHASE_CELLS
    cell = rng.choice(PHASE_CELLS, p=chances)
    change = math.pi * ((cell + rng.random()) / PHASE_CELLS + rng.integers(2))
    return float(change), -math.log(chances[cell] * PHASE_CELLS)
