"""The steps of set-up, in order."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from bilby.core.prior import PriorDict
from bilby.core.utils import logger

from .._support.types import Floats, Point
from ..detectors.routes import FullRoute, count_harmonics
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..evaluation.integrability import NotIntegrableError
from ..evaluation.level import Anchor
from ..marginalization.marginalized import Marginalization, read_marginalization
from ..parameters.frames import Frame
from ..parameters.space import make_space
from .checking import RefinementInputs, checked_hierarchy
from .drifting import Drifts, whitened_along_reference, whitened_for_search
from .extrinsic_keys import ExtrinsicKeys
from .grid_builder import GridBuilder
from .integrated_search import Found, can_search, integrated_search
from .pilot import better_of, explore, find_peaks
from .probes import fisher_probes
from .route_choice import make_builder
from .search_priors import SearchPriors, read_search_priors
from .settings import Settings
from .summary import SetupSummary


@dataclass(frozen=True)
class SetupResult:
    """What set-up found out about the problem, apart from the grids.

    fisher: the Fisher matrix at the reference, in units of the widths of the priors.
    probes: the paper's, along the Fisher eigendirections.
    pilot_points: points that spread like the posterior, but are not samples of it.
    """

    summary: SetupSummary
    search_priors: SearchPriors
    marginalization: Marginalization
    extrinsic: ExtrinsicKeys
    reference: Point
    fisher: Floats
    probes: list[Point]
    pilot_points: list[Point]
    guess: Point = field(default_factory=dict)


def _reference(exact: ExactTransient, point: Point) -> tuple[Anchor, float]:
    """The point with its exact ln L, and its SNR."""
    if (products := exact.inner_products(point)) is None:
        raise ValueError(f"The source model gives no waveform at fiducial_parameters, {point}")
    d_inner_h, h_inner_h = products
    anchor = Anchor(point, Frame.of(exact).view(point), d_inner_h.real - h_inner_h / 2)
    return anchor, float(np.sqrt(h_inner_h.sum()))


def _search(
    builder: GridBuilder,
    exact: ExactTransient,
    search_priors: SearchPriors,
    marginalization: Marginalization,
    update: bool,
    plain: bool,
    rng: np.random.Generator,
) -> Found:
    """By the marginalized likelihood where that is better, unless `plain`."""
    climbed = partial(find_peaks, builder, search_priors, marginalization, update, rng)
    if not plain and can_search(builder, exact, search_priors):
        kept = None if update else search_priors.space.point(climbed()[0])
        with contextlib.suppress(NotIntegrableError):
            return integrated_search(builder, exact, search_priors, kept, rng)
    return Found(climbed(), [], None)


def set_up(
    exact: ExactTransient, priors: PriorDict | None, guess: Point, settings: Settings,
    drifts: Drifts, obstacles: list[str], as_released: bool = False,
) -> tuple[Evaluator, SetupResult]:  # fmt: skip
    """Find the reference, and make and check the grids.

    `obstacles` are the reasons, if any are known already, why the exact route must be taken.
    `as_released` repeats the choices of release 0.1, on whose reference its checkpoints depend.
    """
    rng = np.random.default_rng(settings.seed)
    marginalization, search_priors = (
        read_marginalization(exact),
        read_search_priors(exact, priors, guess),
    )
    space = search_priors.space
    if drifts:
        exact = whitened_for_search(exact, drifts, space)
    builder, reasons = make_builder(exact, marginalization, search_priors, rng, as_released)
    if marginalization.phase and count_harmonics(exact.waveform_generator) > 1:
        logger.warning(
            "Phase marginalization is not valid for a waveform with higher harmonics. The values "
            "are Bilby's, but the posterior will be biased: set phase_marginalization=False"
        )
    route = builder.route
    update = search_priors.has_priors and (
        settings.update_fiducial_parameters or not search_priors.guess
    )
    plain = as_released or bool(drifts or obstacles)
    found = _search(builder, exact, search_priors, marginalization, update, plain, rng)
    peaks = found.peaks
    if drifts:
        exact, builder = whitened_along_reference(
            exact, drifts, builder, space, space.point(peaks[0])
        )
    hierarchy, errors, probes, pilot_points = None, np.zeros(0), [], found.points
    fisher = np.zeros((len(space.keys), len(space.keys)))
    if isinstance(route, FullRoute) or obstacles:
        point = space.point(peaks[0])
        reference, snr = _reference(
            exact, better_of(exact, search_priors, point) if update else point
        )
    else:
        pilot = found.pilot or explore(builder, exact, search_priors, peaks, update, rng)
        reference, snr = _reference(exact, pilot.reference)
        vector = space.vector(reference.point)
        fisher = pilot.objective.fisher(vector)
        probes = list(
            map(space.point, fisher_probes(pilot.objective, vector, fisher, settings.chi_squared))
        )
        pilot_points = list(
            map(space.point, np.concatenate(pilot.chain[:: -max(len(pilot.chain) // 7, 1)]))
        )
        inputs = RefinementInputs(
            exact, builder, route, search_priors, marginalization, settings, pilot, rng
        )
        hierarchy, errors, obstacles = checked_hierarchy(inputs, reference, probes)
    if obstacles:
        hierarchy, errors, reasons = None, np.zeros(0), obstacles
        route = FullRoute(exact.waveform_generator, exact.interferometers)

    jitter = {"time_jitter": 0.0} if marginalization.times and marginalization.times.jitter else {}
    summary = SetupSummary(
        route=route.name,
        route_description=route.description,
        fallback_reasons=reasons,
        dynamic_spectra=list(drifts),
        harmonics=list(route.harmonics),
        fiducial_parameters={
            key: float(value) for key, value in (reference.point | jitter).items()
        },
        reference_snr=snr,
        reference_log_likelihood_ratio=float(reference.values.sum()),
        frequency_bins=len(builder.data.frequencies),
        nodes=[level.grid.size for level in hierarchy.levels] if hierarchy else [],
        checked_points=len(errors),
        mean_error=float(errors.mean()) if hierarchy else 0.0,
        max_error=float(errors.max(initial=0.0)),
        settings=replace(settings, update_fiducial_parameters=update),
    )
    result = SetupResult(
        summary, search_priors, marginalization, builder.extrinsic, reference.point, fisher, probes,
        pilot_points, guess,
    )  # fmt: skip
    return Evaluator(exact, hierarchy), result


def skipped_set_up(
    exact: ExactTransient, priors: PriorDict | None, guess: Point, settings: Settings, reason: str
) -> SetupResult:
    """With no reference, for a subclass whose parameters Bilby's own methods cannot use."""
    given = dict(priors or {}) | {
        key: exact.priors[key] for key in exact.marginalized_parameters if key in exact.priors
    }
    given.pop("time_jitter", None)
    search_priors = SearchPriors(make_space(given), make_space({}), guess, bool(given))
    summary = SetupSummary(
        FullRoute.name, FullRoute.description, [reason], [], list(FullRoute.harmonics), guess,
        np.nan, np.nan, len(exact.interferometers.frequency_array), [], 0, 0.0, 0.0, settings,
    )  # fmt: skip
    return SetupResult(
        summary, search_priors, read_marginalization(exact), ExtrinsicKeys(None, None, None), guess,
        np.zeros((0, 0)), [], [],
    )  # fmt: skip
