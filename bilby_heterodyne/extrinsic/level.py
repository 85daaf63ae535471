"""The likelihood with its extrinsic parameters integrated out, as a level of the engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from bilby.core.prior import Categorical

from .._support.types import Floats, Point
from ..detectors.routes import is_slow
from ..parameters.anomaly import Anomaly
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.guess import PHYSICAL
from ..parameters.space import Space
from ..smc.proposal import to_normal
from ..smc.protocol import Estimates
from ..smc.weights import NO_WAVEFORM_VALUE, report_failure
from ..waveforms.dephasing import Dephasing
from ..waveforms.generators import is_refusal
from ..waveforms.guides import choose_guide, is_gwsignal
from ..waveforms.lal_model import with_defaults
from .drawn_phase import DrawnPhase, drawn_phase
from .features import TemplateFeatures, template_features
from .likelihood import ExtrinsicLikelihood, Nodes
from .series import LOG_LIKELIHOOD

#: Until the engine knows better, points this far below the best known one get less precision.
FIRST_DEPTH = 10.0
#: The microseconds of a call at the nodes: at least, for each harmonic, and for each node of a
#: model with several harmonics. The last is those of a point's features. Only their ratios count.
CALL_COST = 300
HARMONIC_COST = 55
NODE_COST = 2.2
FEATURE_COST = 120
#: A slow model's call costs about this many times a point's features.
SLOW_COST = 90.0
#: The precision that the engine asks for suits a call of this cost. The best goes as its root.
USUAL_COST = 9.0
#: The way to draw the phase is chosen at this many points.
PHASE_TRIALS = 12
#: The features of a circle of views are the mean over this many.
VIEWS = 4


@dataclass(frozen=True)
class ExtrinsicLevel:
    """The integrated likelihood as a `Level` of the engine.

    A row of its draws is `ExtrinsicEstimate.drawn`, and then its products.
    coordinates: of the parameters that stay sampled.
    phases: how the phase is drawn, if it cannot be integrated over otherwise.
    dephasing: what the model's own parameters do to the templates of its features.
    """

    name: str
    cost: float
    likelihood: ExtrinsicLikelihood
    coordinates: BinaryCoordinates
    phases: DrawnPhase | None
    dephasing: Dephasing | None = None
    failures: list[Point] = field(default_factory=list)

    batch = 25

    @cached_property
    def _templates(self) -> TemplateFeatures | None:
        likelihood = self.likelihood
        if choose_guide(likelihood.full.generator, self.coordinates.space) is None:
            return None
        times = likelihood.priors.times
        return template_features(likelihood.full, likelihood.reference, times, self.dephasing)

    def _views(self, cube: Floats) -> list[list[Point]]:
        """The points, as seen from a few directions if each stands for a circle of them."""
        points = list(map(self.likelihood.priors.for_waveform, self.coordinates.points(cube)))
        if not (modes := self.likelihood.full.modes) or modes.coprecessing:
            return [points]
        phases = np.linspace(0, 2 * np.pi, VIEWS, endpoint=False).tolist()
        return [[p | modes.angles(p, phase) | {"phase": phase} for p in points] for phase in phases]

    def features(self, cube: Floats) -> Floats:
        space = self.coordinates.space
        others = np.ones(len(space.keys), dtype=bool)
        parts = [self.coordinates.propagation(cube)]
        if self._templates:
            parts.append(np.mean(list(map(self._templates, self._views(cube))), axis=0))
            seen = self.likelihood.priors.keys
            others = np.array([key in seen or not PHYSICAL.fullmatch(key) for key in space.keys])
        turns = 2 * np.pi * cube[:, others & space.periodic]
        parts += [np.cos(turns), np.sin(turns), to_normal(cube[:, others & ~space.periodic], 0.0)]
        return np.hstack(parts)

    def estimate(
        self, cube: Floats, typical: Floats, precision: float, rng: np.random.Generator
    ) -> Estimates:
        likelihood = self.likelihood
        estimate = (self.phases or likelihood).estimate
        typical = np.where(typical > -np.inf, typical, likelihood.peak - FIRST_DEPTH)
        precision *= max(math.sqrt(self.cost / USUAL_COST), 1.0)
        knots = len(likelihood.calibration.keys) if likelihood.calibration else 0
        values = np.full(len(cube), NO_WAVEFORM_VALUE)
        drawn = np.zeros((len(cube), 6 + knots + self._product_columns))
        for row, point in enumerate(self.coordinates.points(cube)):
            try:
                found = estimate(point, rng, precision, typical[row])
            except (RuntimeError, FloatingPointError) as error:
                if isinstance(error, RuntimeError) and not is_refusal(
                    likelihood.full.generator, error
                ):
                    raise
                values[row] = math.nan
                report_failure(point, self.failures, f"The model fails ({error}), so ln L is NaN")
                continue
            if found:
                values[row] = max(found.value, NO_WAVEFORM_VALUE)
                drawn[row] = np.concatenate([found.drawn, found.products.ravel()])
        if (space := self.coordinates.space).sky_map:
            # The weight at one point that is drawn from the integrand leaves the estimate unbiased.
            (rows,) = np.nonzero(values > NO_WAVEFORM_VALUE)
            values[rows] += space.log_weights(self.whole_points(cube[rows], drawn[rows]))
        return Estimates(values, drawn)

    def on(self, nodes: Nodes, known: Sequence[Point]) -> "ExtrinsicLevel":
        """The same level for another peak, which has these nodes and points."""
        likelihood = replace(self.likelihood, nodes=nodes).learnt_from(known)
        phases = self.phases and drawn_phase(likelihood, None, [])
        return replace(self, likelihood=likelihood, phases=phases)

    def whole_points(self, cube: Floats, drawn: Floats) -> list[Point]:
        """The points with the parameters that were integrated out as they were drawn."""
        own = drawn[:, : -self._product_columns]
        return list(map(self.likelihood.point, self.coordinates.points(cube), own))

    @property
    def _product_columns(self) -> int:
        return 3 * len(self.likelihood.interferometers)

    def products(self, drawn: Floats) -> Floats:
        """(points, detectors, 3), the `inner_products` at the drawn points."""
        return drawn[:, -self._product_columns :].reshape(len(drawn), -1, 3)

    def drawn_values(self, drawn: Floats) -> Floats:
        """ln L at the drawn points."""
        return self.products(drawn).sum(axis=1) @ LOG_LIKELIHOOD


def sampled_coordinates(likelihood: ExtrinsicLikelihood, space: Space) -> BinaryCoordinates:
    """The coordinates for what the likelihood leaves of `space`, which has all the priors."""
    if likelihood.curves:
        space = space.with_priors({"recalib_index": Categorical(len(likelihood.curves))})
    knots = likelihood.calibration.keys if likelihood.calibration else ()
    sampled = space.holding(likelihood.priors.stand_ins | dict.fromkeys(knots, 0.0))
    generator = likelihood.full.generator
    start = with_defaults(generator.waveform_arguments, generator)["minimum_frequency"]
    return BinaryCoordinates(sampled, anomaly=Anomaly(float(start), is_gwsignal(generator)))


def _cost(likelihood: ExtrinsicLikelihood) -> float:
    if likelihood.nodes is None or is_slow(likelihood.nodes.route):
        return SLOW_COST
    grid = likelihood.nodes.grid
    per_node = NODE_COST if len(grid.bands) > 1 else NODE_COST / 4
    return (CALL_COST + HARMONIC_COST * len(grid.bands) + per_node * grid.size) / FEATURE_COST


def make_level(
    likelihood: ExtrinsicLikelihood,
    coordinates: BinaryCoordinates,
    known: Sequence[Point],
    phase_guide: ExtrinsicLikelihood | None = None,
) -> ExtrinsicLevel:
    """Make a level of the integrated likelihood.

    `known` are points of the posterior. For `phase_guide`, see `drawn_phase`.
    """
    generator = likelihood.full.generator
    name = str(generator.waveform_arguments.get("waveform_approximant", "your model"))
    likelihood = likelihood.learnt_from(known)
    phases = None
    if likelihood.needs_drawn_phase:
        phases = drawn_phase(likelihood, phase_guide, known[:PHASE_TRIALS])
    return ExtrinsicLevel(name, _cost(likelihood), likelihood, coordinates, phases)
