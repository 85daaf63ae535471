"""Finding by trial how a waveform model depends on the extrinsic parameters."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._support.types import Complexes, Floats, Integers, Parameters, Point

#: Gives a point's whitened polarizations, (harmonics, values), or None.
Trial: TypeAlias = Callable[[Parameters], Complexes | None]
#: The phases at which a model is tried. No whole multiple of their difference is a turn.
TRIAL_PHASES = (0.3, 2.5)
HIGHEST_ORDER = 8


def relative_miss(found: Complexes | None, expected: Complexes) -> float:
    if found is None:
        return math.inf
    return float(np.linalg.norm(found - expected) / (np.linalg.norm(expected) + 1e-300))


def phase_orders(trial: Trial, points: Sequence[Point], tolerances: Floats) -> Integers | None:
    """The m of each harmonic that goes as exp(1j m phase), or None if one does not.

    `tolerances` are the errors that each point may have, as shares of its norm.
    """
    products: Complexes | float = 0.0
    orders = None
    for point, tolerance in zip(points, tolerances, strict=True):
        point = {key: value for key, value in point.items() if key != "delta_phase"}
        base, *turned = (trial(point | {"phase": phase}) for phase in (0.0, *TRIAL_PHASES))
        if base is None or turned[0] is None:
            continue
        products += np.sum(base.conj() * turned[0], axis=1) / (np.linalg.norm(base) ** 2 + 1e-300)
        orders = np.rint(np.angle(products) / TRIAL_PHASES[0]).astype(np.int64)
        # A slow model should not be called at the other points once it has failed.
        for found, phase in zip(turned, TRIAL_PHASES, strict=True):
            if relative_miss(found, base * np.exp(1j * orders * phase)[:, np.newaxis]) > tolerance:
                return None
    if orders is None or not 0 <= orders.min() <= orders.max() <= HIGHEST_ORDER:
        return None
    return orders


def scales_with_distance(trial: Trial, points: Sequence[Point]) -> bool:
    """Whether the waveform is inversely proportional to `luminosity_distance`."""
    for point in points:
        if (near := trial(point)) is not None:
            far = trial(point | {"luminosity_distance": 1.5 * point["luminosity_distance"]})
            if relative_miss(far, near / 1.5) > 1e-6:
                return False
    return True


def depends_on(trial: Trial, points: Sequence[Point], keys: Sequence[str]) -> bool:
    """Whether the waveform at a given phase changes when a point takes the next one's `keys`."""
    for point, other in zip(points, [*points[1:], points[0]], strict=True):
        if "delta_phase" in point:
            point = {key: value for key, value in point.items() if key != "delta_phase"}
            point["phase"] = 0.0
        before = trial(point)
        if (
            before is not None
            and relative_miss(trial(point | {k: other[k] for k in keys}), before) > 1e-9
        ):
            return True
    return False
