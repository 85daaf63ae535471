"""The first step of set-up: trying the model and its stand-ins, and choosing a route for each."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._support.types import DOMAIN_ERRORS, Modes, Parameters, Point
from ..detectors.response import CompiledResponse, site_light_time
from ..detectors.routes import (
    AGREEMENT,
    FullRoute,
    Route,
    SparseRoute,
    choose_route,
    count_harmonics,
    is_one_call,
    is_slow,
    route_for,
    waveform_range,
)
from ..evaluation.exact import ExactTransient, affordable_calls, for_trials
from ..extrinsic.integrability import NotIntegrableError
from ..heterodyne.summary_data import WhitenedData
from ..marginalization.marginalized import NOTHING_MARGINALIZED, Marginalization
from ..noise.data import analysed_band, whiten
from ..parameters.guess import Frame, unknown_keys
from ..parameters.space import Space
from ..waveforms.generators import uninterpolated
from ..waveforms.guides import SEARCH_MODEL, choose_guide, guide_generator, is_stock_model
from ..waveforms.lal_calls import break_even
from ..waveforms.lal_model import LalModel, stock_traits
from ..waveforms.symmetries import unexplained
from .grid_builder import ExtrinsicKeys, GridBuilder
from .search_priors import SearchPriors

#: A parameter has a role if that role explains all but this fraction of its effect.
UNEXPLAINED = 0.3

#: The share of the usual search that is made with a LAL model whose every call is costly.
COSTLY_EFFORT = 0.4
#: A full-grid call on this many bins, over all detectors, takes about a millisecond.
CHEAP_BINS = 8192
#: A time-domain model costs as much as this many harmonics on the full grid.
TIME_DOMAIN_HARMONICS = 8
#: Seconds. Nodes that follow the beats between harmonics can follow half of this as a delay too,
#: which keeps their table over time small.
ONE_CALL_STEP = 4e-3
#: The model is tried in this many corners of the priors.
CORNERS = 4
#: A guess is moved by this share of each prior's width, if it must be.
BESIDE = 1e-9


def _misfits(builder: GridBuilder, space: Space, point: Point, key: str) -> list[float]:
    """How badly a small step in `key` is explained as one in time, in phase and in distance."""
    pilot = builder.data.pilot(200)
    moved = point[key] + 1e-5 * space.width[space.keys.index(key)]
    step = moved - point[key]
    miss = partial(unexplained, builder.trial(pilot), point, {key: moved})
    delaying = miss(np.exp(-2j * np.pi * step * builder.data.frequencies[pilot]))
    turning = min(miss(np.exp(1j * winding * step)) for winding in (-2, -1, 1, 2))
    return [delaying, turning, miss(point[key] / moved) if point[key] > 0 else np.inf]


def find_extrinsic_keys(
    builder: GridBuilder,
    space: Space,
    points: Sequence[Point],
    time_key: str,
) -> ExtrinsicKeys:
    """Find which parameters only shift, turn or scale the signal.

    `points` have waveforms. Only names that Bilby does not know are tried.
    """
    names = [(time_key, "geocent_time"), ("delta_phase", "phase"), ("luminosity_distance",)]
    found = [next((key for key in keys if key in space.keys), None) for keys in names]
    unknown = unknown_keys(space.keys)
    if None in found and unknown:
        misfits = np.array(
            [np.max([_misfits(builder, space, p, key) for p in points], axis=0) for key in unknown]
        )
        misfits[~space.periodic[space.indices(unknown)], 1] = np.inf
        for role, column in enumerate(misfits.T):
            if found[role] is None and column.min() < UNEXPLAINED:
                found[role] = unknown[int(column.argmin())]
    return ExtrinsicKeys(*found)


class NoWaveformError(ValueError):
    """The model fails all over the priors."""


def _trial_points(
    exact: ExactTransient, search_priors: SearchPriors, rng: np.random.Generator
) -> list[tuple[Point, Modes]]:
    """Points that have a waveform, with that: in the prior's corners, inside, and the guess."""
    space = search_priors.space
    calibration = search_priors.calibration
    wanted = affordable_calls(exact, CORNERS + 2)
    corners = space.corners(CORNERS)[: wanted - 1]
    vectors = np.r_[corners, space.draw(rng, 200)]
    drawn = zip(vectors, calibration.draw(rng, len(vectors)), strict=True)
    candidates = [space.point(vector) | calibration.point(knots) for vector, knots in drawn]
    candidates[len(corners)] |= search_priors.guess
    cases = []
    failure = "it returned None"
    for index, point in enumerate(candidates):
        try:
            if (modes := exact.waveform_generator.frequency_domain_strain(dict(point))) is not None:
                cases.append((point, modes))
        except DOMAIN_ERRORS as error:
            failure = f"{type(error).__name__}: {error}"
        if len(cases) >= min(wanted, CORNERS) and index >= wanted - 1:
            break
    if not cases:
        raise NoWaveformError(
            f"The source model gave no waveform at 200 points of the priors: {failure}"
        )
    return cases


def _band(exact: ExactTransient) -> slice:
    return analysed_band(exact.interferometers, *waveform_range(exact.waveform_generator))


def _stops_short(band: slice, waveforms: list[Modes]) -> bool:
    """Whether the model lacks the band's last bin.

    On the full grid, several LAL models stop one bin short of their maximum frequency.
    """
    ends = [strain[band][-2:] != 0 for modes in waveforms for strain in modes.values()]
    before, last = np.any(ends, axis=0)
    return bool(before and not last)


def _full_grid_effort(exact: ExactTransient) -> float:
    """The share of the usual search that a model on the full grid can afford, from its size."""
    generator = exact.waveform_generator
    cost = len(generator.frequency_array) * len(exact.interferometers) / CHEAP_BINS
    cost *= (
        TIME_DOMAIN_HARMONICS if stock_traits(generator).time_domain else count_harmonics(generator)
    )
    return float(4.0 ** -np.clip(np.ceil(np.log2(cost) / 2), 0.5, 4))


def _choose(
    full: FullRoute,
    data: WhitenedData,
    cases: Sequence[tuple[Parameters, Parameters, Modes]],
) -> tuple[Route, list[str]]:
    traits = stock_traits(full.generator)
    one_call = traits.one_call
    if traits.time_domain:
        return full, ["the model is a time-domain one"]
    if traits.costly and len(data.frequencies) < break_even(traits):
        return full, [
            "the model's cost hardly depends on the number of frequencies, so on data this short "
            "one call on the full grid is the quickest"
        ]
    if one_call and not traits.matches:
        return full, [
            "LAL's SpinTaylor angles for this model differ between the nodes and the full grid"
        ]
    route, reasons = choose_route(full, data, cases, one_call)
    if route is full and (oracle := uninterpolated(full.generator)):
        # In a corner of the prior, LAL's own interpolation may be what differs. The check against
        # the exact likelihood will judge it over the posterior.
        cases = [(p, view, oracle.frequency_domain_strain(dict(p))) for p, view, _ in cases]
        return choose_route(full, data, cases, one_call)
    return route, reasons


def _check_unchanged(exact: ExactTransient, point: Parameters, before: Modes) -> None:
    """Raise a ValueError if the trials have changed what the user's own model gives at a point."""
    if is_stock_model(generator := exact.waveform_generator):
        return
    after = generator.frequency_domain_strain(dict(point)) or {}
    for mode, strain in before.items():
        if np.linalg.norm(after.get(mode, 0) - strain) > AGREEMENT * np.linalg.norm(strain):
            raise ValueError(
                "The source model gives another waveform for the same parameters than it did "
                "before set-up tried it. If it keeps a LAL dictionary of its own, give that as the "
                "waveform argument lal_waveform_dictionary, or make a new one in each call"
            )


def make_builder(
    exact: ExactTransient,
    marginalization: Marginalization,
    search_priors: SearchPriors,
    rng: np.random.Generator,
) -> tuple[GridBuilder, list[str]]:
    """The grid builder, and the reasons why its route is not the fastest."""
    ifos = exact.interferometers
    frame = Frame.of(exact)
    times = marginalization.times
    tried = for_trials(exact)
    cases = [(p, frame.view(p), modes) for p, modes in _trial_points(tried, search_priors, rng)]
    if response := tried.dynamic_response:
        response.check(*cases[0][::2])
    left_out = _stops_short(_band(tried), [modes for *_, modes in cases])

    def whitened(own: ExactTransient) -> WhitenedData:
        band = _band(own)
        return whiten(own.interferometers, slice(band.start, band.stop - left_out))

    route, reasons = _choose(tried.full_route, whitened(tried), cases)
    _check_unchanged(tried, *cases[0][::2])
    route = route_for(exact.full_route, route)
    data = whitened(exact)
    light_time = max(map(site_light_time, ifos)) * (1 if "geocent" in frame.time_reference else 2)
    step = times.step if times else float(1 / data.frequencies[-1])
    if is_one_call(route) and not times:
        step = max(step, ONE_CALL_STEP)
    window = (times.labels[0], times.labels[-1]) if times and times.trimmed else None
    if isinstance(route, FullRoute):
        effort = _full_grid_effort(exact)
    else:
        effort = COSTLY_EFFORT if is_slow(route) else 1.0
    builder = GridBuilder(
        data, route, frame.view, None, ExtrinsicKeys(), step, light_time, effort, window
    )
    points = [point for point, *_ in cases[-2:]]
    extrinsic = find_extrinsic_keys(builder, search_priors.space, points, frame.time_key)
    return replace(builder, curves=marginalization.curves, extrinsic=extrinsic), reasons


def guess_on_route(builder: GridBuilder, search_priors: SearchPriors) -> Point | None:
    """The guess, or one just beside it, at which the route has a waveform. None if neither has.

    LAL gives some binaries only on the full grid, such as one with exactly equal masses.
    """
    space = search_priors.space
    guess = search_priors.guess
    drawn = list(map(space.point, space.draw(np.random.default_rng(0), CORNERS)))
    beside = space.point(space.beside(space.vector(drawn[0] | guess), BESIDE))
    for each in (guess, {key: beside[key] for key in guess}):
        if any(builder.with_waveforms([point | each]) for point in drawn):
            return each
    return None


def make_guide(
    exact: ExactTransient, search_priors: SearchPriors, approximant: str | None
) -> tuple[ExactTransient, GridBuilder]:
    """The exact likelihood and the builder for a guide, which by default the priors suggest."""
    generator = exact.waveform_generator
    if not (suggested := choose_guide(generator, search_priors.space)):
        raise NotIntegrableError("the parameters are not those of a compact binary")
    name = approximant or suggested
    guided = exact.without_overrides().stationary().with_generator(guide_generator(generator, name))
    rng = np.random.default_rng(0)
    try:
        builder, reasons = make_builder(guided, NOTHING_MARGINALIZED, search_priors, rng)
    except NoWaveformError:
        raise NotIntegrableError(f"{name} has no waveform for these priors") from None
    if not isinstance(builder.route, SparseRoute):
        raise NotIntegrableError(f"{name} is no quicker: {'; '.join(reasons)}")
    if is_one_call(builder.route):
        raise NotIntegrableError(f"{name} is a slow model itself")
    return guided, builder


@dataclass(frozen=True)
class Models:
    """The models that set-up works with, from the truest to the cheapest.

    None of the exact likelihoods marginalizes anything.
    exact, builder: the user's own.
    explorer: the same two for the model that explores, which is a guide if the user's is slow.
    searcher: the builder for the matched filter's model.
    """

    search_priors: SearchPriors
    exact: ExactTransient
    builder: GridBuilder
    explorer: tuple[ExactTransient, GridBuilder]
    searcher: GridBuilder

    @property
    def is_guided(self) -> bool:
        return self.explorer[1] is not self.builder


def choose_models(exact: ExactTransient, builder: GridBuilder, priors: SearchPriors) -> Models:
    exact = exact.unmarginalized()
    builder = replace(builder, curves=None)
    explorer = exact, builder
    if is_slow(builder.route) and priors.has_priors:
        with contextlib.suppress(NotIntegrableError):
            explorer = make_guide(exact, priors, None)
    searcher = explorer[1]
    if isinstance(route := searcher.route, SparseRoute):
        model = route.model.dominant()
        generator = explorer[0].waveform_generator
        if is_stock_model(generator):
            model = LalModel(guide_generator(generator, SEARCH_MODEL), {}, True, aligned=True)
        # The filter holds the sky at one place, where a dynamic response would be no nearer.
        response = (
            CompiledResponse(exact.interferometers) if exact.dynamic_response else route.response
        )
        searcher = replace(searcher, route=SparseRoute(model, response))
    return Models(priors, exact, builder, explorer, searcher)
