"""Comparing the heterodyned ln L with the exact one.

Set-up, the sampler's last check and the accuracy report all make this one comparison. They differ
only in their points, and in what they do about the errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from .._support.progress import progress
from .._support.types import Floats, LogLikelihood, Point
from .call import allowed_error


@dataclass(frozen=True, eq=False)
class Comparison:
    """The exact ln L ratio at some points, (points,), and the heterodyned one less that."""

    exact: Floats
    errors: Floats

    @property
    def mean_error(self) -> float:
        """The mean of the absolute errors in ln L."""
        return float(abs(self.errors).sum() / max(len(self.errors), 1))

    @property
    def max_error(self) -> float:
        """The largest absolute error in ln L."""
        return float(abs(self.errors).max(initial=0.0))

    @property
    def reweighting_efficiency(self) -> float:
        """The effective share of the samples that is left after reweighting to the exact ln L."""
        ratio = 2 * logsumexp(-self.errors) - logsumexp(-2 * self.errors)
        return float(min(np.exp(ratio) / len(self.errors), 1.0))

    @property
    def log_evidence_shift(self) -> float:
        """The exact ln Z less the heterodyned one."""
        return float(logsumexp(-self.errors) - np.log(len(self.errors)))

    def shares(self, max_error: float, peak: float) -> Floats:
        """Each error as a share of what is allowed so far below the `peak`. NaN counts as none."""
        allowed = [allowed_error(peak - value, max_error) for value in self.exact]
        return np.nan_to_num(self.errors / allowed)


def compare(
    points: Sequence[Point], heterodyned: Sequence[float] | Floats, exact: LogLikelihood
) -> Comparison:
    """Call the exact likelihood at points whose `heterodyned` values are known."""
    values = np.array([exact(dict(each)) for each in progress(points, "Exact ln L")], dtype=float)
    with np.errstate(invalid="ignore"):
        return Comparison(values, heterodyned - values)
