"""How far the extrinsic parameters can change each detector's amplitude, phase and arrival time."""

import math

import numpy as np

from .._support.compiling import separate
from .._support.types import Complexes, Floats
from .geometry import ARRIVAL, Chart, Network, locate
from .kernels import NUDGE, nudged
from .tables import LOG_AMPLITUDE, PHASE

#: What a change does to a detector's signal, as the last axis of `extrinsic_freedom`.
GAIN, ANGLE, DELAY = range(3)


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
