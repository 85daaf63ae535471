"""Numba compilation, with a disk cache whose failures cost a compilation and no more.

Numba's own cache looks only at the file of the function that is called, so it would serve old
code after an upgrade that changed a callee elsewhere. It also trusts what it reads.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., object])
Returned = TypeVar("Returned")


def source_digest(function: FunctionType) -> str:
    """A hash of the files of `function` and all that it calls, and of the constants they use."""
    files = {__file__}
    constants = set()
    waiting = [function]
    seen = set()
    while waiting:
        if (current := waiting.pop()) in seen:
            continue
        seen.add(current)
        files.add(current.__code__.co_filename)
        for name in current.__code__.co_names:
            value = current.__globals__.get(name)
            if isinstance(value, Dispatcher):
                waiting.append(value.py_func)
            elif isinstance(value, int | float | tuple):
                constants.add(f"{name}={value}".encode())
    contents = [Path(name).read_bytes() for name in files]
    return hashlib.sha256(b"".join(sorted([*contents, *constants]))).hexdigest()


class _CheckedFiles(IndexDataCacheFile):
    """Numba's index and data files, with each entry's key and checksum stored beside it."""

    def save(self, key: Hashable, data: object) -> None:
        payload = dumps((key, self._source_stamp, data))
        super().save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Hashable) -> object:
        if (entry := super().load(key)) is None or hashlib.sha256(entry[1]).digest() != entry[0]:
            return None
        # Two processes that save at once can leave an index that names the other's entry.
        *identity, data = pickle.loads(entry[1])
        return data if identity == [key, self._source_stamp] else None


class _SafeCache(FunctionCache):
    """A cache that misses where Numba's would be stale or would raise."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            # Not before now are all the function's callees defined.
            stamp = source_digest(self._py_func)
            self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)
            return super().load_overload(signature, context)
        except Exception:  # A damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, data: object) -> None:
        with contextlib.suppress(Exception):  # The disk is full, or the index is damaged.
            super().save_overload(signature, data)


def _compile(function: Function, fastmath: set[str], inline: bool = True) -> Function:
    # A callee that is not inlined is linked to one copy when compiled and to another when loaded
    # from the cache, and the two order their sums differently.
    dispatcher = numba.njit(error_model="numpy", fastmath=fastmath, forceinline=inline)(function)
    with contextlib.suppress(RuntimeError, OSError):  # There is no folder to write to.
        dispatcher._cache = _SafeCache(function)  # type: ignore[attr-defined]
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile with the arithmetic in the order written, as GPS times need."""
    return _compile(function, set())


def separate(function: Function) -> Function:
    """Compile a function that is so large that inlining it would slow the compiler.

    It must call nothing that is `vectorized`, or its two copies would round differently.
    """
    return _compile(function, set(), inline=False)


def vectorized(function: Function) -> Function:
    """Compile with sums free to be reordered. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract", "nsz", "arcp"})


def bound(
    function: Callable[..., Returned], fixed: tuple[object, ...], example: tuple[object, ...]
) -> Callable[..., Returned]:
    """A compiled function with its first arguments `fixed`, and the rest typed like `example`.

    This saves the microseconds in which Numba would find the types at each call. Nothing checks
    them any more, so arrays must have the example's element type and be contiguous.
    """
    if isinstance(function, Dispatcher):
        function = function.compile(tuple(map(numba.typeof, (*fixed, *example))))
    return partial(function, *fixed)
