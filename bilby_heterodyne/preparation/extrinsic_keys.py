"""Which parameters only shift, turn or scale the signal: by Bilby's names, or else by trial."""

from collections.abc import Sequence

import numpy as np

from .._support.types import Floats, Point
from ..parameters.guess import unknown_keys
from ..parameters.space import Space
from .grid_builder import ExtrinsicKeys, GridBuilder

#: A parameter has a role if that role explains all but this fraction of its effect.
UNEXPLAINED = 0.3


def _misfits(builder: GridBuilder, space: Space, point: Point, key: str) -> Floats:
    """How badly the derivative by `key` fits that by a time, by a phase and by a distance."""
    data = builder.data
    pilot = data.pilot(200)
    nodes = data.frequencies[pilot]
    count = len(builder.route.harmonics)
    frequencies = np.tile(nodes, count)
    weights = np.tile(data.whitening[:, pilot] * np.sqrt(np.gradient(nodes)), count)
    moved = point[key] + 1e-5 * space.width[space.keys.index(key)]
    signals = list(map(builder.sampler([nodes] * count), [point, point | {key: moved}]))
    if signals[0] is None or signals[1] is None:
        return np.full(3, np.inf)
    delay = np.exp(-2j * np.pi * np.outer(signals[1][1] - signals[0][1], frequencies))
    strain = weights * signals[0][0]
    derivative = (weights * signals[1][0] * delay - strain) / (moved - point[key])

    def misfit(expected: np.ndarray) -> float:
        return float(np.linalg.norm(derivative - expected) / (np.linalg.norm(expected) + 1e-300))

    turning = min(misfit(1j * winding * strain) for winding in (-2, -1, 1, 2))
    scaling = misfit(-strain / point[key]) if point[key] > 0 else np.inf
    return np.array([misfit(-2j * np.pi * frequencies * strain), turning, scaling])


def find_extrinsic_keys(
    builder: GridBuilder,
    space: Space,
    points: Sequence[Point],
    time_key: str,
) -> ExtrinsicKeys:
    """`points` have waveforms. Only names that Bilby does not know are tried."""
    names = [(time_key, "geocent_time"), ("delta_phase", "phase"), ("luminosity_distance",)]
    found = [next((key for key in keys if key in space.keys), None) for keys in names]
    unknown = unknown_keys(space.keys)
    if None in found and unknown:
        misfits = np.array(
            [np.max([_misfits(builder, space, p, key) for p in points], axis=0) for key in unknown]
        )
        misfits[~space.periodic[space.indices(unknown)], 1] = np.inf
        for role, column in enumerate(misfits.T):
            if found[role] is None and column.min() < UNEXPLAINED:
                found[role] = unknown[int(column.argmin())]
    return ExtrinsicKeys(*found)
