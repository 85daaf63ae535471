"""Leaving the caller's objects as they were when set-up fails."""

import contextlib
from collections.abc import Iterator

from bilby.core.prior import PriorDict
from bilby.gw.detector import InterferometerList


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
