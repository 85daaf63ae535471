"""Telling whether a user has replaced methods of one of Bilby's classes."""

from collections.abc import Sequence


def has_stock_methods(instance: object, base: type, names: Sequence[str]) -> bool:
    """Whether neither a subclass nor the instance has replaced these methods of `base`."""
    methods = (getattr(getattr(instance, name, None), "__func__", None) for name in names)
    return all(
        method is getattr(base, name, None) for method, name in zip(methods, names, strict=True)
    )
