"""A level's values and the prior's volume, in the form in which the engine uses them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from bilby.core.utils import logger

from .._support.types import Booleans, Floats, Point

#: Stands for ln L where the model has no waveform, and keeps products with it finite.
HOPELESS = -1e150
#: What Bilby's likelihoods give there.
NO_WAVEFORM_VALUE = float(np.nan_to_num(-np.inf))
#: A value and its error.
Estimate: TypeAlias = tuple[float, float]


def usable(values: Floats) -> Floats:
    """With NaN and the lowest values as HOPELESS. Points that are not allowed stay at -inf."""
    return np.where((values > HOPELESS) | (values == -np.inf), values, HOPELESS)


def report_failure(point: Point, failures: list[Point], what: str = "ln L is NaN") -> None:
    """Warn of a NaN, unless `failures` shows that this has been done."""
    if not failures:
        failures.append(point)
        logger.warning(f"{what} at {point}. Such points get no weight")


def log_allowed_share(draw_allowed: Callable[[int], Booleans]) -> Estimate:
    """Of the prior, by its constraints. `draw_allowed` says of so many draws which meet them."""
    kept = drawn = 0
    while kept < 20_000 and drawn < 1e6:
        allowed = draw_allowed(20_000)
        kept = kept + int(allowed.sum())
        drawn = drawn + len(allowed)
    kept = max(kept, 1)
    return float(np.log(kept / drawn)), float(np.sqrt(1 / kept - 1 / drawn))
