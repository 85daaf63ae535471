"""The times over which Bilby sums when it marginalizes over time."""

from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Prior, Uniform

from .._support.types import Floats

#: Times at which the prior is this far below its peak in ln are left out: 9 sigma for a Gaussian.
#: Set-up's check against Bilby's own sum catches a signal that is loud enough to count there.
PRIOR_DEPTH = 40.0


@dataclass(frozen=True)
class TimeWindow:
    """The part of Bilby's FFT that the prior can reach.

    Entry k shifts the signal by ``(first + k) * step``. Bilby weights it by the prior at
    `labels[k]`, which is one step later, and so do we.
    """

    prior: Prior
    step: float
    first: int
    labels: Floats
    jitter: bool

    @property
    def trimmed(self) -> bool:
        """Whether the prior's stated bounds lie beyond the window."""
        spare = 2 * self.step
        return bool(
            self.prior.minimum < self.labels[0] - spare
            or self.prior.maximum > self.labels[-1] + spare
        )

    def weights(self, jitter: float) -> Floats:
        """The prior mass of each entry."""
        times = self.labels + jitter
        inside = (times >= self.prior.minimum) & (times <= self.prior.maximum)
        if type(self.prior) is Uniform:
            return inside * (self.step / (self.prior.maximum - self.prior.minimum))
        return np.where(inside, self.prior.prob(times) * self.step, 0.0)


def time_window(
    prior: Prior, start: float, duration: float, sampling_frequency: float, jitter: bool
) -> TimeWindow:
    step = 2 / sampling_frequency
    labels = start + np.linspace(0, duration, int(duration / 2 * sampling_frequency + 1))[1:]
    # Two steps to spare: one for the jitter, and one for the labels' offset.
    (reached,) = np.nonzero(
        (labels >= prior.minimum - 2 * step) & (labels <= prior.maximum + 2 * step)
    )
    if len(reached) > 4:
        density = np.asarray(prior.prob(labels[reached]), dtype=float)
        (likely,) = np.nonzero(density >= density.max() * np.exp(-PRIOR_DEPTH))
        reached = reached[max(likely[0] - 3, 0) : likely[-1] + 4]
    if not len(reached):
        raise ValueError(
            f"The geocent_time prior, {prior.minimum} to {prior.maximum}, is outside the data, "
            f"which run from {start} to {start + duration}"
        )
    return TimeWindow(prior, step, int(reached[0]), labels[reached], jitter)
