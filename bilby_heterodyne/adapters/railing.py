"""Noticing that a posterior piles up against a bound of its prior."""

import re
from collections.abc import Sequence

import numpy as np

from .._support.types import Point
from ..parameters.space import Space

#: The parameters whose bounds are the user's choice, and those of their bounds that are physical.
WATCHED = re.compile(r"chirp_mass(_source)?|mass_ratio|luminosity_distance|(geocent|[A-Z]\d)_time")
PHYSICAL_BOUNDS = {("mass_ratio", 1.0), ("mass_ratio", 0.0), ("luminosity_distance", 0.0)}
#: A posterior rails if more than the second share of it lies within the first share of its width
#: from the bound. A flat one has 9% there, and a Gaussian that is cut at 1.5 sigma has 5%.
NEAR = 0.1
PILED = 0.05
#: Fewer samples than this near the bound could be chance.
FEWEST = 10


def railing(space: Space, points: Sequence[Point]) -> list[str]:
    """A warning for each bound against which these samples pile up."""
    warnings = []
    for key in filter(WATCHED.fullmatch, filter(space.is_independent, space.keys)):
        values = np.array([point[key] for point in points])
        prior = space.priors[key]
        for side, bound in (("lower", prior.minimum), ("upper", prior.maximum)):
            if not np.isfinite(bound) or (key, bound) in PHYSICAL_BOUNDS:
                continue
            gaps = abs(values - bound)
            near = gaps < NEAR * np.quantile(gaps, 0.9)
            if near.mean() > PILED and near.sum() >= FEWEST:
                warnings.append(
                    f"The posterior of {key} piles up against its {side} bound, {bound:.12g}. "
                    "Unless you meant that, widen the prior and run again"
                )
    return warnings
