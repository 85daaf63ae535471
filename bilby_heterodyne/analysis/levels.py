"""The levels through which the sampler reaches the posterior of our likelihood."""

import cmath
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from bilby.core.utils import logger

from .._support.types import DOMAIN_ERRORS, Floats, LogLikelihood, Point
from ..detectors.routes import is_slow
from ..evaluation.evaluator import Evaluator
from ..extrinsic.calibration_draws import calibration_draw
from ..extrinsic.geometry import LONGITUDE, POLAR, TIME
from ..extrinsic.integrability import (
    MODE_ERROR,
    NotIntegrableError,
    describe,
    make_extrinsic_likelihood,
)
from ..extrinsic.level import ExtrinsicLevel, make_level, sampled_coordinates
from ..extrinsic.likelihood import ExtrinsicLikelihood, Nodes, first_nodes
from ..extrinsic.precise import precise_value
from ..extrinsic.priors import ExtrinsicPriors
from ..extrinsic.series import LOG_LIKELIHOOD
from ..marginalization.marginalized import Marginalization
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.space import Space
from ..preparation.grid_builder import GridBuilder
from ..preparation.nodes import SAMPLING_NORM
from ..preparation.route_choice import make_guide
from ..preparation.search.exploring import ROUGH_ERROR, SKY_POINTS, rough_nodes
from ..preparation.search.own_parameters import dephased, own_dephasing
from ..preparation.search.rivals import peak_numbers
from ..preparation.set_up import SetupResult
from ..smc.levels import level_by_peak
from ..smc.protocol import Level, Particles, Samples, Schedule
from ..waveforms.guides import same_phase_convention
from ..waveforms.lal_model import LalModel
from ..waveforms.phase_harmonics import ORDERS, PhaseHarmonics
from ..waveforms.spin_taylor import quadrupole_frequencies
from ..waveforms.symmetries import TRIAL_PHASES, relative_miss, with_phase

#: The last level may err by this many times `max_error`, since its samples are corrected.
LOOSENESS = 4.0
#: About the root mean square of what that correction then finds.
LEVEL_SCATTER = 0.04
#: The squared SNR that may lie at frequencies to which its spins are not evolved.
UNEVOLVED_POWER = 0.1
#: A guide whose peak is this far below the user's model's in ln L would only lead the run astray.
GUIDE_LOSS = 8.0
#: What the correction finds for such a model is measured at this many points of the posterior.
SCATTER_POINTS = 32


@dataclass(frozen=True)
class UserSamples:
    """Turns points of the last level into samples of the user's likelihood.

    is_coarser: whether the level's grid, angles or response are coarser than the likelihood's own.
    plain: the likelihood with nothing marginalized. marginalization: the user's.
    function: the user's own ln L ratio, and `held` the values at which that holds parameters.
    """

    level: ExtrinsicLevel
    is_coarser: bool
    plain: Evaluator
    marginalization: Marginalization
    function: LogLikelihood
    held: Point

    def _own_products(self, point: Point) -> Floats:
        """The likelihood's at a whole point, in the conventions of the user's marginalizations."""
        turn = 1 + 0j
        if self.marginalization.phase:
            turn = cmath.exp(2j * point["phase"])
            point = point | {"phase": 0.0}
        if self.marginalization.times and "ra" in point:
            point = point | {"ra": point["ra"] + self.marginalization.turn(point)}
        if (found := self.plain.inner_products(point)) is None:
            return np.tile([-np.inf, 0.0, 0.0], (len(self.plain.exact.interferometers), 1))
        overlaps = turn * found[0]
        return np.column_stack([overlaps.real, overlaps.imag, found[1]])

    def scatter(self, points: Sequence[Point]) -> float:
        """The root mean square of the samples' ln weights, by trial at these points."""
        likelihood = self.level.likelihood
        rng = np.random.default_rng(0)
        gains = []
        for point in points:
            point = point | ({"recalib_index": 0} if likelihood.curves else {})
            with contextlib.suppress(*DOMAIN_ERRORS):
                if found := likelihood.estimate(point, rng, 10):
                    own = self._own_products(likelihood.point(point, found.drawn))
                    gains.append((own - found.products).sum(axis=0) @ LOG_LIKELIHOOD)
        return float(np.std([each for each in gains if np.isfinite(each)] or 0.0))

    def __call__(self, cube: Floats, drawn: Floats) -> Samples:
        marginalization = self.marginalization
        level = self.level
        wholes = level.whole_points(cube, drawn)
        points = [marginalization.as_sampled(each, earth_held=True) | self.held for each in wholes]
        products = level.products(drawn)
        # An old checkpoint does not have the products.
        if self.is_coarser or np.isnan(products).any():
            products = np.array(list(map(self._own_products, wholes)))
        totals = products.sum(axis=1)
        gains = np.nan_to_num(totals @ LOG_LIKELIHOOD - level.drawn_values(drawn), neginf=-np.inf)
        if marginalization.times or marginalization.curves or self.held:
            values = list(map(self.function, points))
            products = products[:, :0]
        else:
            values = list(map(marginalization.value, totals, wholes))
        samples = Samples.of(points, np.array(values), wholes)
        return replace(samples, log_weights=gains, products=products)


def _with_rough_angles(nodes: Nodes, model: LalModel) -> Nodes:
    """The nodes, with spins that are not evolved to where the harmonics are too weak to show it."""
    frequencies = quadrupole_frequencies(model.groups, nodes.grid.harmonic_frequencies)
    order = np.argsort(frequencies)
    power = np.cumsum(nodes.grid.node_power.sum(axis=0)[order])
    lowest = float(frequencies[order][np.argmax(power > UNEVOLVED_POWER)])
    return replace(nodes, route=replace(nodes.route, model=replace(model, rough_from=lowest)))


def _nodes(evaluator: Evaluator, setup: SetupResult) -> Nodes | None:
    """A cheaper way to the waveform than the likelihood's own, if there is one."""
    if not ((hierarchy := evaluator.hierarchy) and setup.placement):
        return None
    nodes = first_nodes(hierarchy)
    if not nodes.halvable or nodes.budget.max_error is None:
        return nodes
    nodes = replace(nodes, budget=nodes.budget.times(LOOSENESS))
    if isinstance(model := nodes.route.model, LalModel) and model.is_twisted:
        return _with_rough_angles(nodes, model)
    # The PSDs may have been updated since set-up.
    grid = replace(setup.placement.sampling_grid(nodes.grid.size), carriers=nodes.grid.carriers)
    return replace(nodes, grid=grid)


def _with_phase_harmonics(
    likelihood: ExtrinsicLikelihood, setup: SetupResult
) -> ExtrinsicLikelihood:
    """A whole waveform's likelihood with its `PhaseHarmonics`, if those are right and quick."""
    nodes = likelihood.nodes
    if not (nodes and setup.placement and len(nodes.grid.bands) == 1 and nodes.halvable):
        return likelihood
    whole = replace(setup.placement.builder, data=nodes.data)
    route = replace(nodes.route, model=PhaseHarmonics(nodes.route.model))
    parted = replace(whole, route=route)
    snr = likelihood.full.snr
    # Each harmonic is turned to a phase at which the model was not called.
    turns = np.exp(1j * ORDERS * TRIAL_PHASES[-1])
    frequencies = nodes.data.frequencies[nodes.grid.bands[0].nodes]
    sample = parted.sampler([frequencies] * len(ORDERS))
    own = whole.sampler([frequencies])
    weights = nodes.data.pilot_weights(nodes.grid.bands[0].nodes)
    for point in map(with_phase, setup.known_points[:6]):
        parts = sample(point)
        expected = own(point | {"phase": point["phase"] + TRIAL_PHASES[-1]})
        if parts and expected:
            found = turns @ parts[0].reshape(len(weights), len(ORDERS), -1)
            if relative_miss(found * weights, expected[0] * weights) * snr > MODE_ERROR:
                return likelihood
    accuracy = SAMPLING_NORM / snr
    grid = rough_nodes(parted, setup.search_priors.space, setup.known_points, accuracy).grid
    if len(np.unique(grid.frequencies)) > nodes.grid.size / 2:
        return likelihood
    nodes = replace(nodes, route=route, grid=grid, residual=0 * nodes.residual)
    return replace(likelihood, nodes=nodes, orders=ORDERS)


def _own_likelihood(
    evaluator: Evaluator, setup: SetupResult, space: Space, known: Sequence[Point]
) -> ExtrinsicLikelihood:
    """The user's model, with its extrinsic parameters integrated out.

    Raises a `NotIntegrableError` if too little can be integrated out.
    """
    nodes = _nodes(evaluator, setup)
    likelihood = make_extrinsic_likelihood(evaluator.exact, nodes, space, known, whole_phase=True)
    priors = likelihood.priors
    if lost := set(setup.marginalization.stand_ins) - set(priors.stand_ins):
        raise NotIntegrableError(f"only Bilby's own integral can take {', '.join(lost)}")
    if not {TIME, POLAR, LONGITUDE} & set(priors.integrated):
        raise NotIntegrableError(describe(priors.reasons) or "the time and the sky are fixed")
    if len(priors.integrated) == len(space.keys):
        raise NotIntegrableError("nothing else is sampled")
    if likelihood.needs_drawn_phase:
        likelihood = _with_phase_harmonics(likelihood, setup)
    draw = calibration_draw(likelihood.interferometers, space)
    if draw and len(priors.integrated) + len(draw.keys) < len(space.keys):
        return replace(likelihood, calibration=draw)
    return likelihood


def _by_peak(
    level: ExtrinsicLevel,
    builder: GridBuilder | None,
    setup: SetupResult,
    particle_sets: list[Particles],
) -> Level:
    """The level, with a grid of its own for each peak that its first grid was not made for.

    On a grid that cannot follow it, a template fits nothing, and so its error seems not to matter.
    """
    findings = setup.findings
    if not (builder and (nodes := level.likelihood.nodes)):
        return level
    builder = replace(builder, data=nodes.data, route=nodes.route)
    levels: dict[int, Level] = {}
    for peak in dict.fromkeys(each.peak for each in particle_sets):
        top = findings.peaks[peak]
        levels[peak] = level
        if peak_numbers(builder, [setup.reference, top])[1]:
            spread = next(each for each in findings.named_sets if each.peak == peak)
            accuracy = (
                ROUGH_ERROR
                / level.likelihood.full.snr
                / (LOOSENESS if nodes.budget.max_error else 1)
            )
            points = [top, *spread.points]
            grid = rough_nodes(builder, setup.search_priors.space, points, accuracy).grid
            own = replace(nodes, grid=grid, residual=0 * nodes.residual)
            levels[peak] = level.on(own, points[:SKY_POINTS])
    return level_by_peak(levels, particle_sets, level.coordinates) if levels else level


def _guide_level(
    evaluator: Evaluator,
    setup: SetupResult,
    space: Space,
    own: ExtrinsicPriors,
    coordinates: BinaryCoordinates,
    known: list[Point],
    approximant: str | None,
) -> tuple[ExtrinsicLevel, GridBuilder] | tuple[None, None]:
    """The guide model's level, and the builder of its grids.

    By default the priors suggest the `approximant`. None, with a reason logged, if it fails.
    """
    snr = max(setup.summary.reference_snr, 10.0)
    try:
        exact, builder = make_guide(evaluator.exact, setup.search_priors, approximant)
        generator = evaluator.exact.waveform_generator
        dephasing = own_dephasing(generator, builder, setup.search_priors.space, setup.reference)
        builder = dephased(builder, dephasing)
        probes = [setup.reference, *setup.pilot_points]
        nodes = rough_nodes(builder, setup.search_priors.space, probes, ROUGH_ERROR / snr)
        likelihood = make_extrinsic_likelihood(exact, nodes, space, known[:1], True, snr, own)
    except NotIntegrableError as error:
        (logger.warning if approximant else logger.info)(f"heterodyne_mcmc has no guide: {error}")
        return None, None
    level = make_level(likelihood, coordinates, known)
    # Its failures are no concern of the user's.
    return replace(level, dephasing=dephasing, failures=[{}]), builder


def make_schedule(
    evaluator: Evaluator,
    plain: Evaluator,
    setup: SetupResult,
    space: Space,
    extrinsic: ExtrinsicLikelihood | None,
    guide: str | None,
) -> Schedule:
    """List the levels: a guide if one is wanted, and then the user's model.

    It raises a `NotIntegrableError` if too little can be integrated out.
    `plain` is `evaluator` with nothing marginalized. `space` has all the priors. `extrinsic` is the
    user's own marginalization over the extrinsic parameters, if any.
    """
    evaluator = evaluator.near()
    hierarchy = evaluator.hierarchy
    known = setup.known_points
    likelihood = _own_likelihood(evaluator, setup, space, known)
    names = ", ".join(likelihood.priors.stand_ins)
    logger.info(f"heterodyne_mcmc integrates out {names}. {describe(likelihood.priors.reasons)}")
    coordinates = sampled_coordinates(likelihood, space)

    generator = evaluator.exact.waveform_generator
    first = guide_builder = phase_guide = None
    if guide and (guide != "auto" or hierarchy is None or is_slow(hierarchy.signals.route)):
        named = None if guide == "auto" else guide
        first, guide_builder = _guide_level(
            evaluator, setup, space, likelihood.priors, coordinates, known, named
        )
    if first and not first.phases and same_phase_convention(generator, first.name):
        phase_guide = first.likelihood
    last = make_level(likelihood, coordinates, known, phase_guide)
    last = replace(last, dephasing=first.dephasing) if first else last
    if first and guide == "auto" and last.likelihood.peak > first.likelihood.peak + GUIDE_LOSS:
        first = None

    error = setup.verdict.comparison.mean_error if hierarchy and setup.verdict else 0.0
    nodes = likelihood.nodes
    own = hierarchy and first_nodes(hierarchy)
    is_rough = bool(nodes and own and nodes.route is not own.route) or bool(likelihood.response)
    is_coarser = is_rough or bool(nodes and own and nodes.grid is not own.grid)
    samples = UserSamples(
        level=last,
        is_coarser=is_coarser,
        plain=plain,
        marginalization=setup.marginalization,
        function=partial(precise_value, extrinsic) if extrinsic else evaluator.log_likelihood_ratio,
        held=extrinsic.priors.stand_ins if extrinsic else {},
    )
    scatter = LEVEL_SCATTER * is_coarser
    if is_rough:
        scatter = max(scatter, samples.scatter(setup.pilot_points[:SCATTER_POINTS]))
    evaluated = setup.findings.evaluated
    particle_sets = [each.in_cube(coordinates.cube_of) for each in setup.findings.named_sets]
    levels = [
        _by_peak(last, setup.placement.builder if setup.placement else None, setup, particle_sets)
    ]
    if first:
        logger.info(f"heterodyne_mcmc explores with {first.name}, and corrects to your model")
        levels.insert(0, _by_peak(first, guide_builder, setup, particle_sets))
    return Schedule(
        domain=coordinates,
        levels=levels,
        particle_sets=particle_sets,
        samples=samples,
        examples=evaluated.examples(first or last) if evaluated else None,
        integrated=list(likelihood.priors.stand_ins),
        scatter=float(np.hypot(scatter, 1.25 * error)),
    )
