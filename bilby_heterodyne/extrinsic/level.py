"""The likelihood with its extrinsic parameters integrated out, as a level of the engine.

Some models do not give their harmonics one by one, so the integral cannot sum over their phase.
Each estimate then takes the waveform at one phase and divides by the chance of that phase, which is
unbiased. Time, polarization and sky position make up for most of a wrong phase, so at the SNR of
a typical event a uniform draw loses only half of the effective samples. Most of that is won back
if a guide model with the same conventions says which phases are likely. For a loud signal with no
such guide, a first waveform is treated as a pure quadrupole to find them. For an inclined binary
with strong harmonics, neither will do, and waveforms at four phases give the harmonics well enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from bilby.core.prior import Categorical
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from .._support.types import Floats, Integers, Parameters, Point
from ..detectors.routes import is_slow
from ..heterodyne.sums import TURN
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.guess import PHYSICAL
from ..parameters.space import Space
from ..smc.proposal import to_normal
from ..smc.protocol import Estimates
from ..smc.weights import NO_WAVEFORM_VALUE, report_failure
from ..waveforms.generators import is_refusal
from ..waveforms.guides import choose_guide
from .features import TemplateFilter, make_template_filter
from .geometry import PHASE
from .integral import ExtrinsicEstimate
from .likelihood import NEGLIGIBLE_DROP, ExtrinsicLikelihood, Nodes
from .series import LOG_LIKELIHOOD

#: Above this SNR a first waveform of the model's own gains more than it costs.
LOUD = 23.0
#: Above this SNR the likely phases are too narrow for another model to predict.
TOO_LOUD_FOR_A_GUIDE = 45.0
#: Effective points asked of the integral that finds the likely phases.
PHASE_PRECISION = 50.0
#: They are counted in this many cells of a turn.
PHASE_CELLS = 128
#: They are smoothed over this many radians divided by the SNR, but at least the second number.
SMOOTHING = 2.2
LEAST_SMOOTHING = 0.08
#: The share of draws that are uniform, since the model's own likely phases may lie elsewhere.
UNIFORM_SHARE = 0.3
#: At one phase the integrand is a thin ridge in polarization. Its first points then look more even
#: than they are, so this many times the effective points must be asked for.
FIXED_PHASE_EFFORT = 2.1
#: The multiples of the phase that four waveforms tell apart, the strongest first.
FOUR_ORDERS = np.array([2, 3, 1, 4])
#: They are worth their cost where a uniform draw would lose this factor, even after smoothing.
WORTH_FOUR = 3.5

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
#: The features of a circle of views are the mean over this many.
VIEWS = 4


def _chances(found: ExtrinsicEstimate, snr: float) -> Floats:
    """(PHASE_CELLS,), the smoothed distribution of an integral's phases."""
    cells = (found.phases / TURN * PHASE_CELLS // 1).astype(int) % PHASE_CELLS
    counts = np.bincount(cells, softmax(np.maximum(found.log_weights, -1e300)), PHASE_CELLS)
    width = max(SMOOTHING / snr, LEAST_SMOOTHING) / TURN * PHASE_CELLS
    return gaussian_filter1d(counts, width, mode="wrap")


@dataclass(frozen=True)
class DrawnPhase:
    """A likelihood whose waveform is taken whole, with the phase drawn for each estimate.

    finder, orders: the likelihood that finds the likely phases, and the multiples of the phase that
        it takes its harmonics to have. With no `finder`, the phase is drawn uniformly.
    """

    likelihood: ExtrinsicLikelihood
    finder: ExtrinsicLikelihood | None = None
    orders: Integers | None = None

    @cached_property
    def _finder(self) -> ExtrinsicLikelihood | None:
        """Calibration hardly moves the likely phases."""
        return self.finder and replace(self.finder, calibration=None)

    def _likely(
        self, parameters: Parameters, start: float, rng: np.random.Generator, typical: float
    ) -> ExtrinsicEstimate | None:
        """The finder's integral, whose phases count from `start`."""
        if self._finder is None or self.orders is None:
            return None
        priors = self._finder.priors
        point = self._finder.calibrated(priors.for_waveform(parameters)) | {"phase": start}
        network = priors.network_at(parameters)
        return self._finder.estimate_at(point, network, self.orders, rng, PHASE_PRECISION, typical)

    def estimate(
        self,
        parameters: Parameters,
        rng: np.random.Generator,
        wanted: float,
        typical: float = -math.inf,
    ) -> ExtrinsicEstimate | None:
        """Draw a phase, and estimate the integral as `ExtrinsicLikelihood.estimate` does."""
        own = self.likelihood
        # A waveform that is taken for a quadrupole favours its own phase, so that must be random.
        quadrupole = self.orders is not None and np.ptp(self.orders) == 0
        phase = TURN * rng.random() if quadrupole else 0.0
        first = self._likely(parameters, phase, rng, typical)
        chances = np.full(PHASE_CELLS, 1 / PHASE_CELLS)
        if first and first.value > typical - NEGLIGIBLE_DROP - 4:
            chances = (1 - UNIFORM_SHARE) * _chances(first, own.full.snr) + UNIFORM_SHARE * chances
        cell = rng.choice(PHASE_CELLS, p=chances)
        phase += TURN * (cell + rng.random()) / PHASE_CELLS
        gain = -math.log(chances[cell] * PHASE_CELLS)

        point = own.priors.for_waveform(parameters) | {"phase": phase}
        network = own.priors.network_at(parameters)
        network.bounds[PHASE] = 0.0
        wanted *= FIXED_PHASE_EFFORT
        if not (found := own.estimate_at(point, network, own.orders, rng, wanted, typical - gain)):
            return None
        low = own.priors.network.bounds[PHASE, 0]
        found.drawn[PHASE] = low + (phase - low) % TURN
        return found._replace(value=found.value + gain)

    def uniform_loss(self, points: Sequence[Point]) -> float:
        """The factor by which a uniform draw would cut the effective samples, at the likelier half
        of these points."""
        rng = np.random.default_rng(0)
        found = [self._likely({"recalib_index": 0} | each, 0.0, rng, -math.inf) for each in points]
        ranked = sorted((each for each in found if each), key=lambda each: -each.value)
        chances = [
            _chances(each, self.likelihood.full.snr) for each in ranked[: len(ranked) // 2 + 1]
        ]
        return float(np.mean([PHASE_CELLS * each @ each for each in chances] or 1.0))


def draw_phase(
    likelihood: ExtrinsicLikelihood, guide: ExtrinsicLikelihood | None, points: Sequence[Point]
) -> DrawnPhase:
    """The cheapest good way to draw the phase, as a trial at these points of the posterior shows.

    `guide` is a cheap model's likelihood, if there is one whose phase means the same.
    """
    if guide and likelihood.full.snr < TOO_LOUD_FOR_A_GUIDE:
        return DrawnPhase(likelihood, guide, guide.orders)
    from_four = DrawnPhase(likelihood, likelihood, FOUR_ORDERS)
    if len(likelihood.orders) == 1 and from_four.uniform_loss(points) > WORTH_FOUR:
        return from_four
    if likelihood.full.snr > LOUD:
        return DrawnPhase(likelihood, likelihood, likelihood.orders + 2)
    return DrawnPhase(likelihood)


@dataclass(frozen=True)
class ExtrinsicLevel:
    """The integrated likelihood as a `Level` of the engine.

    A row of its draws is `ExtrinsicEstimate.drawn`, and then its products.
    coordinates: of the parameters that stay sampled.
    phases: how the phase is drawn, if it cannot be integrated over otherwise.
    peak: about the highest value.
    """

    name: str
    cost: float
    likelihood: ExtrinsicLikelihood
    coordinates: BinaryCoordinates
    phases: DrawnPhase | None
    peak: float
    failures: list[Point] = field(default_factory=list)

    batch = 25

    @cached_property
    def _filter(self) -> TemplateFilter | None:
        likelihood = self.likelihood
        if choose_guide(likelihood.full.generator, self.coordinates.space) is None:
            return None
        return make_template_filter(likelihood.full, likelihood.reference, likelihood.priors.times)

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
        parts = []
        if self._filter:
            parts.append(np.mean(list(map(self._filter, self._views(cube))), axis=0))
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
        typical = np.where(typical > -np.inf, typical, self.peak - FIRST_DEPTH)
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

    def on(self, nodes: Nodes) -> "ExtrinsicLevel":
        """The same level on other nodes. Any guide to the phase is left out."""
        likelihood = replace(self.likelihood, nodes=nodes)
        phases = self.phases and draw_phase(likelihood, None, [])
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
    return BinaryCoordinates(space.holding(likelihood.priors.stand_ins | dict.fromkeys(knots, 0.0)))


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
    peak: float,
    phase_guide: ExtrinsicLikelihood | None = None,
) -> ExtrinsicLevel:
    """Make a level of the integrated likelihood.

    `known` are points of the posterior. For `phase_guide`, see `draw_phase`.
    """
    generator = likelihood.full.generator
    name = str(generator.waveform_arguments.get("waveform_approximant", "your model"))
    phases = None
    if PHASE in likelihood.priors.integrated and not likelihood.orders.any():
        phases = draw_phase(likelihood, phase_guide, known)
    return ExtrinsicLevel(name, _cost(likelihood), likelihood, coordinates, phases, peak)


def measured_level(
    likelihood: ExtrinsicLikelihood,
    coordinates: BinaryCoordinates,
    known: Sequence[Point],
    phase_guide: ExtrinsicLikelihood | None = None,
) -> ExtrinsicLevel:
    """The same, with its peak and its budget of error set by its values at the `known` points."""
    peak = likelihood.highest(known)
    return make_level(likelihood.with_peak(peak), coordinates, known, peak, phase_guide)
