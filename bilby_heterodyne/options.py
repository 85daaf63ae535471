"""The user's settings, checked by name. An ini delivers them as strings or lists of strings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Settings:
    """The options of the likelihood that are not Bilby's. `docs/options.md` describes them."""

    update_fiducial_parameters: bool
    order: int
    tolerance: float
    chi_squared: float
    samples_per_band: int
    max_error: float | None
    seed: int


DEFAULT_ORDER, DEFAULT_TOLERANCE, DEFAULT_CHI_SQUARED = 2, 0.01, 50
DEFAULT_MAX_ERROR, DEFAULT_SEED = 0.1, 2021


def unwrap(value: Any) -> Any:
    """`value` out of a one-item list and out of quotes, with the word None read as None."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, str):
        value = value.strip().strip("'\"")
        if value.lower() == "none":
            return None
    return value


def read_number(name: str, value: Any) -> float:
    """A finite number."""
    try:
        number = math.nan if isinstance(value, bool) else float(unwrap(value))
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return number


def read_positive(name: str, value: Any, default: float) -> float:
    number = default if unwrap(value) is None else read_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(number)


def read_integer(name: str, value: Any, default: int, minimum: int) -> int:
    number = default if unwrap(value) is None else read_number(name, value)
    if number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def read_flag(name: str, value: Any, default: bool) -> bool:
    word = unwrap(value)
    if word is None:
        return default
    if isinstance(word, str | int | np.bool_) and str(word).lower() in ("true", "false", "1", "0"):
        return str(word).lower() in ("true", "1")
    raise ValueError(f"{name} must be True or False, not {value!r}")


def read_settings(
    update_fiducial_parameters: Any,
    order: Any,
    tolerance: Any,
    chi_squared: Any,
    samples_per_band: Any,
    max_error: Any,
    seed: Any,
) -> Settings:
    """None stands for the default, except for `max_error`, where it turns the control off."""
    order = read_integer("order", order, DEFAULT_ORDER, minimum=1)
    controlled = unwrap(max_error) is not None
    return Settings(
        read_flag("update_fiducial_parameters", update_fiducial_parameters, True),
        order,
        read_positive("tolerance", tolerance, DEFAULT_TOLERANCE),
        read_positive("chi_squared", chi_squared, DEFAULT_CHI_SQUARED),
        read_integer("samples_per_band", samples_per_band, order + 1, minimum=order + 1),
        read_positive("max_error", max_error, DEFAULT_MAX_ERROR) if controlled else None,
        read_integer("seed", seed, DEFAULT_SEED, minimum=0),
    )
