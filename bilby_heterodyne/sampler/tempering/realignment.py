"""Resuming a run whose time and phase were measured from another reference.

Set-up's reference differs from one machine or release to the next. That turns each aligned column
of the cube by a constant, which the stored walkers and their ln L give away.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from ..._support.types import Floats
from ..checkpoint import SAME_VALUE, check_values
from ..values import evaluate
from .ensemble import COLD, parameter_blocks
from .run import Worker
from .state import TemperingState

#: The unit of a sampled PSD is fitted to the reference's residual, and may move by this share.
NOISE_UNIT_ERROR = 0.02


def _turned(cube: Floats, shift: Floats) -> Floats:
    return np.where(shift != 0, (cube + shift) % 1, cube)


def _circular_mean(cube: Floats, repeats: Floats) -> Floats:
    return np.angle(np.exp(2j * np.pi * cube * repeats).mean(axis=0)) / (2 * np.pi * repeats)


def _shifted(state: TemperingState, worker: Worker, shift: Floats) -> TemperingState:
    tuning = state.tuning
    blocks = parameter_blocks(worker.target)
    mixtures = [
        replace(each, offset=each.offset + shift[block] * each.repeats)
        for each, block in zip(tuning.mixtures, blocks, strict=True)
    ]
    ensembles = []
    for each in state.ensembles:
        cube = _turned(each.cube, shift)
        ensembles.append(replace(each, cube=cube, values=evaluate(worker.under(each.noise), cube)))
    return replace(
        state,
        tuning=replace(tuning, archive=_turned(tuning.archive, shift), mixtures=mixtures),
        ensembles=ensembles,
        records=[
            replace(each, cold=_turned(each.cold, shift), thinned=_turned(each.thinned, shift))
            for each in state.records
        ],
    )


def realigned(state: TemperingState, worker: Worker, tolerance: float) -> TemperingState:
    """The state in today's coordinates. Raises an `OtherProblemError` if no turn makes it fit."""
    hints = worker.target.hints
    stored = np.concatenate([each.values[:COLD] for each in state.ensembles])
    targets = [(worker.under(each.noise), each.cube[:COLD]) for each in state.ensembles]
    shift = np.zeros(len(state.tuning.repeats))

    def values(turns: Floats) -> Floats:
        shift[hints.aligned] = turns
        return np.concatenate([evaluate(own, _turned(cube, shift)) for own, cube in targets])

    found = values(shift[hints.aligned])
    if np.allclose(found, stored, rtol=1e-9, atol=SAME_VALUE):
        return state
    if hints.aligned and hints.near_peak is not None:
        # Half a turn of the phase hardly changes ln L, so its mean is known only up to that.
        repeats = np.full(len(shift), 2.0)
        walkers = np.concatenate([cube for _, cube in targets])
        gap = _circular_mean(hints.near_peak, repeats) - _circular_mean(walkers, repeats)
        fits = [
            least_squares(
                lambda turns: np.maximum(values(turns) - stored, -1e6),
                gap[hints.aligned] + halves + 1,
                loss="soft_l1",
                diff_step=2e-5,
            )
            for halves in product((0, 0.5), repeat=len(hints.aligned))
        ]
        found = values(min(fits, key=lambda fit: fit.cost).x)
    if worker.noise:
        tolerance += NOISE_UNIT_ERROR * abs(stored).max()
    check_values(stored, found, tolerance)
    return _shifted(state, worker, shift)
