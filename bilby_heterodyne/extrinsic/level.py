"""The extrinsic-marginalized likelihood as a target for importance sampling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from bilby.core.prior import Categorical

from .._support.types import Booleans, Floats, LogLikelihood, Parameters, Point
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.space import Space, make_space
from ..sampler.any_likelihood import NO_WAVEFORM_VALUE, report_failure
from ..sampler.protocol import Estimates, Hints
from ..waveforms.generators import is_refusal
from .likelihood import ExtrinsicLikelihood


@dataclass(frozen=True)
class ExtrinsicTarget:
    """See `protocol.IntegratedTarget`.

    coordinates: of the parameters that stay sampled.
    as_sampled: from a whole point to one as the user's priors have it.
    function: the user's own ln L ratio.
    """

    likelihood: ExtrinsicLikelihood
    coordinates: BinaryCoordinates
    hints: Hints
    as_sampled: Callable[[Parameters], Point]
    function: LogLikelihood
    failures: list[Point] = field(default_factory=list)

    @property
    def periodic(self) -> Booleans:
        return self.coordinates.space.periodic

    @property
    def integrated(self) -> list[str]:
        return list(self.likelihood.priors.stand_ins)

    def log_prior(self, cube: Floats) -> Floats:
        plain, density = self.coordinates.to_priors(cube)
        return np.where(self.coordinates.space.within(plain)[0], density, -np.inf)

    def allowed_draws(self, count: int, rng: np.random.Generator) -> Booleans:
        space = self.coordinates.space
        if not space.priors.constraint_keys:
            return np.ones(count, dtype=bool)
        return space.within(rng.random((count, len(space.keys))))[0]

    def _sampled(self, cube: Floats) -> list[Point]:
        if not len(cube):
            return []
        space = self.coordinates.space
        return list(map(space.point, space.rescale(self.coordinates.to_priors(cube)[0])))

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        values, drawn = np.full(len(cube), NO_WAVEFORM_VALUE), np.zeros((len(cube), 6))
        for row, point in enumerate(self._sampled(cube)):
            try:
                found = self.likelihood.estimate(point, rng, precision, float(typical[row]))
            except RuntimeError as error:
                if not is_refusal(self.likelihood.full.generator, error):
                    raise
                values[row] = math.nan
                report_failure(point, self.failures, f"LAL fails ({error}), so ln L is NaN")
                continue
            if found:
                values[row], drawn[row] = found.value, found.drawn
                if math.isnan(found.value):
                    report_failure(point, self.failures)
        return Estimates(values, drawn)

    def whole_points(self, cube: Floats, drawn: Floats) -> list[Point]:
        return list(map(self.likelihood.priors.point, self._sampled(cube), drawn))

    def points(self, cube: Floats, drawn: Floats) -> list[Point]:
        return list(map(self.as_sampled, self.whole_points(cube, drawn)))

    def ordinary_values(self, points: Sequence[Point]) -> Floats:
        return np.array([self.function(point) for point in points], dtype=float)


def make_extrinsic_target(
    likelihood: ExtrinsicLikelihood, space: Space, known: Sequence[Point],
    as_sampled: Callable[[Parameters], Point], function: LogLikelihood,
) -> ExtrinsicTarget:  # fmt: skip
    """`space` has all the priors, and `known` are any points that spread like the posterior."""
    if likelihood.curves:
        priors = dict(space.priors) | {"recalib_index": Categorical(len(likelihood.curves))}
        space = make_space(priors, space.priors.conversion_function)
    coordinates = BinaryCoordinates(space := space.holding(likelihood.priors.stand_ins))
    calibration = [index for index, key in enumerate(space.keys) if key.startswith("recalib_")]
    near, rng = None, np.random.default_rng(0)
    if len(known) > 1 and space.keys:
        near = coordinates.from_priors(space.to_cube(known, rng))
        near[:, calibration] = rng.random((len(near), len(calibration)))
    hints = Hints(calibration=calibration, near_peak=near, trends=coordinates.trends)
    return ExtrinsicTarget(likelihood, coordinates, hints, as_sampled, function)
