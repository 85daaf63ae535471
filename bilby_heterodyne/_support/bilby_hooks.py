"""Noticing users' overrides of Bilby's methods, and stepping into its post-processing."""

from collections.abc import Callable, Sequence
from functools import partial

from bilby.core.result import Result


def has_stock_methods(instance: object, base: type, names: Sequence[str]) -> bool:
    """Whether neither a subclass nor the instance has replaced these methods of `base`."""
    methods = (getattr(getattr(instance, name, None), "__func__", None) for name in names)
    return all(
        method is getattr(base, name, None) for method, name in zip(methods, names, strict=True)
    )


def around_post_processing(result: Result, wrapper: Callable[..., None]) -> None:
    """The result's next `samples_to_posterior` calls `wrapper(post_process, **options)` instead."""
    stock = partial(type(result).samples_to_posterior, result)
    inner = vars(result).get("samples_to_posterior", stock)
    result.samples_to_posterior = partial(_once, result, wrapper, inner)


def _once(
    result: Result, wrapper: Callable[..., None], inner: Callable[..., None], **options: object
) -> None:
    vars(result).pop("samples_to_posterior", None)
    wrapper(inner, **options)
