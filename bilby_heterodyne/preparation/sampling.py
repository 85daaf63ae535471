"""The strain at points that set-up tries, many of which lie outside the model's domain."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._support.types import DOMAIN_ERRORS, Floats, Parameters, Signal, View
from ..detectors.routes import Route
from ..marginalization.calibration import Curves, signal_with_curves

SignalOfPoint: TypeAlias = Callable[[Parameters], Signal | None]


def signal_sampler(
    route: Route, view: View, curves: Curves | None, frequencies: Sequence[Floats]
) -> SignalOfPoint:
    """The signal at these nodes, or None wherever the model fails."""
    signal_at = signal_with_curves(route, curves, frequencies)

    def sample(point: Parameters) -> Signal | None:
        try:
            signal = signal_at(point, view(point))
        except DOMAIN_ERRORS:
            return None
        return signal if signal is not None and np.isfinite(signal[0].sum()) else None

    return sample
