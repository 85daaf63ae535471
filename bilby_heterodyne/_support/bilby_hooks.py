"""Where we step into Bilby's own objects: their methods, set-up and post-processing."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.gw.detector import InterferometerList


def has_stock_methods(instance: object, base: type, names: Sequence[str]) -> bool:
    """Whether neither a subclass nor the instance has replaced these methods of `base`."""
    methods = (getattr(getattr(instance, name, None), "__func__", None) for name in names)
    return all(
        method is getattr(base, name, None) for method, name in zip(methods, names, strict=True)
    )


@contextlib.contextmanager
def restoring(priors: PriorDict | None, interferometers: InterferometerList) -> Iterator[None]:
    """On an error, undo what Bilby's set-up did to the caller's objects."""
    priors = {} if priors is None else priors
    old = dict(priors)
    models = [getattr(ifo, "calibration_model", None) for ifo in interferometers]
    try:
        yield
    except BaseException:
        for key in set(priors) - set(old):
            del priors[key]
        for key, prior in old.items():
            priors[key] = prior
        for ifo, model in zip(interferometers, models, strict=True):
            if model is not None:
                ifo.calibration_model = model
        raise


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
