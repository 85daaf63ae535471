"""The first step of set-up: trying the model, and choosing how to reach the strain at the nodes."""

import numpy as np

from .._support.types import DOMAIN_ERRORS, Parameters, Point
from ..detectors.response import site_light_time
from ..detectors.routes import (
    FullRoute,
    Route,
    choose_route,
    count_harmonics,
    is_one_call,
    waveform_range,
)
from ..evaluation.exact import ExactTransient
from ..heterodyne.summary_data import WhitenedData
from ..marginalization.marginalized import Marginalization
from ..noise.data import analysed_band, whiten
from ..parameters.frames import Frame
from ..waveforms.generators import uninterpolated
from ..waveforms.guides import TIME_DOMAIN_COST
from ..waveforms.lal_model import (
    STOCK_MODELS,
    LalModel,
    break_even_bins,
    differs_at_nodes,
    is_time_domain,
    needs_one_call,
)
from .extrinsic_keys import find_extrinsic_keys
from .grid_builder import GridBuilder
from .search_priors import SearchPriors

#: The share of the usual search that is made with a LAL model whose every call is costly.
COSTLY_EFFORT = 0.4
#: A full-grid call on this many bins, over all detectors, takes about a millisecond.
CHEAP_BINS = 8192
#: Seconds. Nodes that follow the beats between harmonics can follow half of this as a delay too,
#: which keeps their table over time small.
ONE_CALL_STEP = 4e-3


class NoWaveformError(ValueError):
    """The model fails all over the priors."""


def _trial_points(
    exact: ExactTransient, search_priors: SearchPriors, rng: np.random.Generator
) -> list[Point]:
    """A few points that have a waveform, from across the prior and at the guess."""
    space, calibration = search_priors.space, search_priors.calibration
    drawn = zip(space.draw(rng, 200), calibration.draw(rng, 200), strict=True)
    candidates = [space.point(vector) | calibration.point(knots) for vector, knots in drawn]
    candidates[0] |= search_priors.guess
    points, failure = [], "it returned None"
    for point in candidates:
        try:
            if exact.waveform_generator.frequency_domain_strain(dict(point)) is not None:
                points.append(point)
        except DOMAIN_ERRORS as error:
            failure = f"{type(error).__name__}: {error}"
        if len(points) == 4:
            break
    if not points:
        raise NoWaveformError(
            f"The source model gave no waveform at 200 points of the priors: {failure}"
        )
    return points


def _band(exact: ExactTransient, points: list[Point]) -> slice:
    band = analysed_band(exact.interferometers, *waveform_range(exact.waveform_generator))
    # On the full grid, several LAL models stop one bin short of their maximum frequency.
    ends = np.any(
        [
            [strain[band][-2:] != 0 for strain in modes.values()]
            for modes in map(exact.waveform_generator.frequency_domain_strain, map(dict, points))
        ],
        axis=(0, 1),
    )
    return slice(band.start, band.stop - 1) if ends[0] and not ends[1] else band


def _full_grid_effort(exact: ExactTransient) -> float:
    """The share of the usual search that a model on the full grid can afford, from its size."""
    generator = exact.waveform_generator
    cost = len(generator.frequency_array) * len(exact.interferometers) / CHEAP_BINS
    cost *= TIME_DOMAIN_COST if is_time_domain(generator) else count_harmonics(generator)
    return float(4.0 ** -np.clip(np.ceil(np.log2(cost) / 2), 0.5, 4))


def _choose(
    full: FullRoute,
    data: WhitenedData,
    cases: list[tuple[Parameters, Parameters]],
    as_released: bool,
    drifting: bool,
) -> tuple[Route, list[str]]:
    # Drifting noise differs from harmonic to harmonic, so those must be kept apart at any cost.
    sparing = not (as_released or drifting)
    if sparing and len(data.frequencies) < break_even_bins(full.generator):
        return full, [
            "the model's cost hardly depends on the number of frequencies, so on data this short "
            "one call on the full grid is the quickest"
        ]
    generator = full.generator
    if generator.frequency_domain_source_model in STOCK_MODELS and is_time_domain(generator):
        return full, ["the model is a time-domain one"]
    if sparing and differs_at_nodes(generator):
        return full, [
            "LAL's SpinTaylor angles for this model differ between the nodes and the full grid"
        ]
    one_call = sparing and needs_one_call(generator)
    route, reasons = choose_route(full, data, cases, one_call)
    if route is full and not as_released and (oracle := uninterpolated(full.generator)):
        # In a corner of the prior, LAL's own interpolation may be what differs. The check against
        # the exact likelihood will judge it over the posterior.
        return choose_route(full, data, cases, one_call, oracle)
    return route, reasons


def make_builder(
    exact: ExactTransient, marginalization: Marginalization, search_priors: SearchPriors,
    rng: np.random.Generator, as_released: bool, drifting: bool = False,
) -> tuple[GridBuilder, list[str]]:  # fmt: skip
    """The grid builder, and the reasons why its route is not the fastest."""
    ifos, frame, times = exact.interferometers, Frame.of(exact), marginalization.times
    points = _trial_points(exact, search_priors, rng)
    data = whiten(ifos, _band(exact, points))
    full = FullRoute(exact.waveform_generator, ifos)
    route, reasons = _choose(
        full, data, [(point, frame.view(point)) for point in points], as_released, drifting
    )
    light_time = max(map(site_light_time, ifos)) * (1 if "geocent" in frame.time_reference else 2)
    step = times.step if times else float(1 / data.frequencies[-1])
    if is_one_call(route) and not times:
        step = max(step, ONE_CALL_STEP)
    window = (times.labels[0], times.labels[-1]) if times and times.trimmed else None
    if isinstance(route, FullRoute):
        effort = _full_grid_effort(exact)
    else:
        effort = COSTLY_EFFORT if isinstance(route.model, LalModel) and route.model.costly else 1.0
    space = search_priors.space
    extrinsic = find_extrinsic_keys(route, frame.view, data, space, points[-2:], frame.time_key)
    builder = GridBuilder(
        data, route, frame.view, marginalization.curves, extrinsic, step, light_time, effort, window
    )
    return builder, reasons
