"""Stepping in when Bilby turns a sampler's samples into a result's posterior."""

from collections.abc import Callable
from functools import partial

from bilby.core.result import Result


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
