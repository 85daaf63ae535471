"""Finding by trial how a waveform model depends on the extrinsic parameters."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._support.types import Complexes, Integers, Parameters, Point

#: Gives a point's whitened polarizations, (harmonics, values), or None.
Trial: TypeAlias = Callable[[Parameters], Complexes | None]
#: The phases at which a model is tried. No whole multiple of their difference is a turn.
TRIAL_PHASES = (0.3, 2.5)
HIGHEST_ORDER = 8


def _miss(found: Complexes | None, expected: Complexes) -> float:
    return (
        math.inf
        if found is None
        else float(np.linalg.norm(found - expected) / (np.linalg.norm(expected) + 1e-300))
    )


def phase_orders(trial: Trial, points: Sequence[Point], tolerance: float) -> Integers | None:
    """The m of each harmonic that goes as exp(1j m phase), or None if one does not."""
    cases: list[tuple[Complexes, list[Complexes | None]]] = []
    for point in points:
        point = {key: value for key, value in point.items() if key != "delta_phase"}
        base, *turned = (trial(point | {"phase": phase}) for phase in (0.0, *TRIAL_PHASES))
        if base is not None and turned[0] is not None:
            cases.append((base, turned))
    if not cases:
        return None
    products = sum(
        np.sum(base.conj() * turned[0], axis=1) / (np.linalg.norm(base) ** 2 + 1e-300)
        for base, turned in cases
        if turned[0] is not None
    )
    orders = np.rint(np.angle(products) / TRIAL_PHASES[0]).astype(np.int64)
    misses = [
        _miss(found, base * np.exp(1j * orders * phase)[:, np.newaxis])
        for base, turned in cases
        for found, phase in zip(turned, TRIAL_PHASES, strict=True)
    ]
    usable = max(misses) <= tolerance and 0 <= orders.min() <= orders.max() <= HIGHEST_ORDER
    return orders if usable else None


def scales_with_distance(trial: Trial, points: Sequence[Point]) -> bool:
    """Whether the waveform is inversely proportional to `luminosity_distance`."""
    for point in points:
        if (near := trial(point)) is not None:
            far = trial(point | {"luminosity_distance": 1.5 * point["luminosity_distance"]})
            if _miss(far, near / 1.5) > 1e-6:
                return False
    return True


def depends_on(trial: Trial, point: Point, key: str, value: float) -> bool:
    """Whether the waveform at a given phase changes when `key` takes this other value."""
    if "delta_phase" in point:
        point = {name: each for name, each in point.items() if name != "delta_phase"} | {
            "phase": 0.0
        }
    before = trial(point)
    return before is not None and _miss(trial(point | {key: value}), before) > 1e-9
