"""Numba compilation, cached on disk wherever a cache can be written."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, fastmath: set[str]) -> Function:
    # A callee that is not inlined is linked to one copy when compiled and to another when loaded
    # from the cache, and the two order their sums differently.
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": fastmath, "forceinline": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile with the arithmetic in the order written, as GPS times need."""
    return _compile(function, set())


def vectorized(function: Function) -> Function:
    """Compile with sums free to be reordered. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract", "nsz", "arcp"})
