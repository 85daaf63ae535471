"""The user's settings, checked by name. An ini delivers them as strings or lists of strings."""

import math

import numpy as np


def unwrap(value: object) -> object:
    """`value` out of a one-item list and out of quotes, with the word None read as None."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, str):
        value = value.strip().strip("'\"")
        if value.lower() == "none":
            return None
    return value


def read_number(name: str, value: object) -> float:
    """A finite number."""
    try:
        number = math.nan if isinstance(value, bool) else float(unwrap(value))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return number


def read_positive(name: str, value: object, default: float) -> float:
    number = default if unwrap(value) is None else read_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(number)


def read_integer(name: str, value: object, default: int, minimum: int) -> int:
    number = default if unwrap(value) is None else read_number(name, value)
    if number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def read_flag(name: str, value: object, default: bool) -> bool:
    word = unwrap(value)
    if word is None:
        return default
    if isinstance(word, str | int | np.bool_) and str(word).lower() in ("true", "false", "1", "0"):
        return str(word).lower() in ("true", "1")
    raise ValueError(f"{name} must be True or False, not {value!r}")
