"""Finding by trial how a waveform depends on the extrinsic parameters."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._support.types import Complexes, Floats, Integers, Parameters, Point

#: Gives a point's signal, (harmonics or detectors, values), or None.
Trial: TypeAlias = Callable[[Parameters], Complexes | None]
#: The phases at which a model is tried. No whole multiple of their difference is a turn.
TRIAL_PHASES = (0.3, 2.5)
HIGHEST_ORDER = 8
#: A symmetry holds if it errs by no more than this share of the norm.
EXACTNESS = 1e-6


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
        point = with_phase(point)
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


def unexplained(trial: Trial, point: Point, change: Point, factor: complex | Complexes) -> float:
    """The share of the effect of this change that is not that of multiplying by `factor`."""
    before, after = trial(point), trial(point | change)
    if before is None or after is None:
        return math.inf
    return relative_miss(after - before, (factor - 1) * before)


def is_symmetry(
    trial: Trial, points: Sequence[Point], changes: Sequence[Point], factor: complex
) -> bool:
    """Whether giving each point its `changes` only multiplies its signal by this factor."""
    for point, change in zip(points, changes, strict=True):
        before = trial(point)
        if before is not None and relative_miss(trial(point | change), factor * before) > EXACTNESS:
            return False
    return True


def scales_with_distance(trial: Trial, points: Sequence[Point]) -> bool:
    """Whether the signal is inversely proportional to `luminosity_distance`."""
    further = [{"luminosity_distance": 1.5 * each["luminosity_distance"]} for each in points]
    return is_symmetry(trial, points, further, 1 / 1.5)


def with_phase(point: Point) -> Point:
    """The point with a phase of its own in place of a `delta_phase`, which `psi` would shift."""
    if "delta_phase" not in point:
        return point
    return {key: value for key, value in point.items() if key != "delta_phase"} | {"phase": 0.0}


def depends_on(trial: Trial, points: Sequence[Point], keys: Sequence[str]) -> bool:
    """Whether the signal at a given phase changes when a point takes the next one's `keys`."""
    others = [{key: each[key] for key in keys} for each in [*points[1:], points[0]]]
    return not is_symmetry(trial, list(map(with_phase, points)), others, 1.0)
