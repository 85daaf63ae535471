"""Finding which extrinsic parameters can be integrated out, and making that likelihood."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Parameters, Point
from ..detectors.response import is_stock_detector
from ..detectors.routes import waveform_range
from ..evaluation.exact import ExactTransient
from ..heterodyne.sums import TURN
from ..marginalization.marginalized import read_curves
from ..noise.data import analysed_band, whiten
from ..parameters.guess import Frame, unknown_keys
from ..parameters.space import Space
from ..waveforms.coprecessing import ORDERS
from ..waveforms.lal_model import stock_traits
from ..waveforms.symmetries import (
    TRIAL_PHASES,
    Trial,
    depends_on,
    phase_orders,
    relative_miss,
    scales_with_distance,
)
from ..waveforms.time_domain import ModeWaveform, mode_waveforms
from .full_series import FullSeries, make_full_series
from .geometry import LOG_AMPLITUDE, PHASE
from .likelihood import ExtrinsicLikelihood, Nodes
from .priors import (
    ExtrinsicPriors,
    extrinsic_keys,
    is_isotropic,
    is_whole_turn,
    read_extrinsic_priors,
)

#: The error in ln L that a model's departure from pure harmonics may cause.
HARMONIC_ERROR = 0.02
#: As shares of the norm: LAL's own rounding in that, and the departure allowed far from the peak.
ROUNDING = 3e-4
FAR_DEPARTURE = 0.01
#: The error that a sum of harmonics may cause in the sampler, whose last check corrects for it.
MODE_ERROR = 0.3
#: The model is tried at this many corners of the priors.
CORNERS = 16
#: The reference's spectrum is found in at most so many bins.
POWER_BINS = 2000


class NotIntegrableError(ValueError):
    """No extrinsic parameter can be integrated out. The text says why."""


def check_detectors(exact: ExactTransient) -> None:
    """Raise a `NotIntegrableError` unless their response is the one that the integral assumes."""
    for ifo in exact.interferometers:
        if not is_stock_detector(ifo) or ifo.reference_time is not None:
            raise NotIntegrableError(f"{ifo.name} has its own response or a reference_time")


def _trial_at_nodes(nodes: Nodes) -> Trial:
    grid = nodes.grid
    waveform = nodes.route.model.at(grid.harmonic_frequencies)
    scale = grid.inverse_carrier * np.sqrt(grid.node_power.sum(axis=0))
    by_harmonic = np.repeat(np.eye(len(grid.bands)), np.diff(grid.offsets), axis=1) * scale

    def trial(point: Parameters) -> Complexes | None:
        if (found := waveform(point)) is None:
            return None
        modes, factors = found
        return np.hstack([by_harmonic * modes[name] * factors[name] for name in ("plus", "cross")])

    return trial


def _trial_on_full_grid(full: FullSeries) -> Trial:
    def trial(point: Parameters) -> Complexes | None:
        with contextlib.suppress(*DOMAIN_ERRORS):
            if (whole := full.whitened(point)) is not None:
                return whole.reshape(1, -1)
        return None

    return trial


def _reference_power(
    exact: ExactTransient, nodes: Nodes | None, pilot: Floats, reference: Point
) -> Floats:
    """(detectors, pilot), about the square of its strain."""
    route = nodes.route if nodes else exact.full_route
    by_harmonic = nodes.grid.harmonic_frequencies if nodes else [pilot]
    waveform, respond = route.parts_at(by_harmonic)
    polarizations = waveform(reference)
    if not polarizations or set(polarizations[0]) != {"plus", "cross"}:
        raise NotIntegrableError("the model gives no waveform of plus and cross alone")
    squares = abs(respond(polarizations, Frame.of(exact).view(reference))[0]) ** 2
    harmonics = np.split(squares, np.cumsum([len(each) for each in by_harmonic])[:-1], axis=1)
    power = np.zeros((len(squares), len(pilot)))
    for frequencies, harmonic in zip(by_harmonic, harmonics, strict=True):
        power += [np.interp(pilot, frequencies, own) for own in harmonic]
    return power


def full_series(
    exact: ExactTransient, nodes: Nodes | None, reference: Point, snr: float | None = None
) -> FullSeries:
    """Prepare the integral's input on the full grid.

    `snr` is the signal's, if the reference's distance has not been fitted.
    """
    if nodes:
        data = nodes.data
    else:
        ifos = exact.stationary().interferometers
        data = whiten(ifos, analysed_band(ifos, *waveform_range(exact.waveform_generator)))
    bins = data.pilot(POWER_BINS)
    pilot = data.frequencies[bins]
    squares = _reference_power(exact, nodes, pilot, reference)
    power = np.sum(squares * data.pilot_weights(bins) ** 2, axis=0) + 1e-300
    power *= max(snr or math.sqrt(power.sum()), 10.0) ** 2 / power.sum()
    return make_full_series(exact.waveform_generator, data, pilot, power)


def _gives_phases(
    modes: ModeWaveform, full: FullSeries, space: Space, points: Sequence[Point]
) -> bool:
    """Whether they give the model's waveform at these points, in views that are equally likely."""
    phase = TRIAL_PHASES[-1]
    for point in points:
        point = {key: value for key, value in point.items() if key != "delta_phase"}
        if (harmonics := modes.harmonics(point)) is None:
            return False
        angles = modes.angles(point, phase)
        if angles and not is_isotropic(space):
            return False
        expected = _trial_on_full_grid(full)(point | angles | {"phase": phase})
        found = (np.exp(1j * ORDERS * phase) @ harmonics)[:, np.newaxis, full.band]
        miss = relative_miss(expected, (found * full.data.whitening).reshape(1, -1))
        if miss * full.snr > MODE_ERROR:
            return False
    return True


def _modes(full: FullSeries, space: Space, points: Sequence[Point]) -> ModeWaveform | None:
    kinds = mode_waveforms(full.generator)
    return next((each for each in kinds if _gives_phases(each, full, space, points)), None)


def make_extrinsic_likelihood(
    exact: ExactTransient,
    nodes: Nodes | None,
    space: Space,
    points: Sequence[Point],
    whole_phase: bool,
    snr: float | None = None,
    like: ExtrinsicPriors | None = None,
) -> ExtrinsicLikelihood:
    """Make the integrated likelihood for `space`, in which Bilby has replaced no prior.

    `points` are the reference and others of the posterior. The exact likelihood's own conventions
    are kept where it marginalizes: the Earth at its `earth_time`, and a pure quadrupole.
    With `whole_phase`, the phase counts as integrated even if it must be drawn: see `DrawnPhase`.
    `snr` is the signal's, if the reference's distance has not been fitted.
    With `like`, it integrates over nothing that those priors leave sampled.
    """
    check_detectors(exact)
    reference = points[0]
    ifos = exact.interferometers
    frame = Frame.of(exact).taking(space.priors)
    full = full_series(exact, nodes, reference, snr)
    snr = full.snr

    # What holds at the reference may fail elsewhere, and most often in a corner of the priors.
    trial = _trial_at_nodes(nodes) if nodes else _trial_on_full_grid(full)
    vectors = np.r_[space.draw(np.random.default_rng(0), 3), space.corners(CORNERS)]
    # The reference's own parameters may be in another basis, which must not be mixed with these.
    others = {key: reference[key] for key in unknown_keys(reference)}
    tried = [*points[:2], *(others | space.point(each) for each in vectors)]
    count = len(nodes.grid.bands) if nodes else 1
    orders = np.full(count, 2) if exact.phase_marginalization else None
    if orders is None and {"phase", "delta_phase"} & set(space.keys):
        tolerances = np.full(len(tried), FAR_DEPARTURE)
        error = MODE_ERROR if whole_phase else HARMONIC_ERROR
        tolerances[: len(points[:2])] = error / snr + ROUNDING
        orders = phase_orders(trial, tried, tolerances)
    obstacles = {like.keys.index(key): why for key, why in like.reasons.items()} if like else {}
    if orders is None or len(set(orders)) not in (1, count):
        orders = None
        prior = space.priors.get("delta_phase") or space.priors.get("phase")
        if not (whole_phase and is_whole_turn(prior, TURN)):
            obstacles[PHASE] = "the model does not give its harmonics one by one"
    if "luminosity_distance" in space.keys and not scales_with_distance(trial, tried[:7]):
        obstacles[LOG_AMPLITUDE] = "the waveform does not simply scale with it"
    seen = dict(enumerate(extrinsic_keys(space, frame)[:PHASE]))
    seen = {row: key for row, key in seen.items() if key in space.keys}
    if depends_on(trial, tried[:7], list(seen.values())):
        for row, key in seen.items():
            if depends_on(trial, tried[:7], [key]):
                obstacles[row] = "the waveform itself depends on it"

    response = exact.dynamic_response
    if not whole_phase:  # A value that stands by itself gets no weight from a drawn point.
        if response and len(response.orders) > count:
            raise NotIntegrableError("earth_rotation needs the harmonics one by one at the nodes")
        mapped = (
            row for row, key in enumerate(extrinsic_keys(space, frame)) if space.is_mapped(key)
        )
        obstacles |= dict.fromkeys(mapped, "its prior is a sky map")
        if stock_traits(exact.waveform_generator).evolves_spins and not exact.phase_marginalization:
            obstacles[PHASE] = "LAL's evolution of the spins has noise that changes with it"
    time = exact.earth_time if exact.time_marginalization else frame.view(reference)["geocent_time"]
    priors = read_extrinsic_priors(space, frame, ifos, float(time), obstacles)
    if not priors.integrated:
        raise NotIntegrableError(describe(priors.reasons) or "none of them is sampled")
    if orders is None and PHASE in priors.integrated and (modes := _modes(full, space, points[:6])):
        full = replace(full, modes=modes)
        orders = ORDERS
    if orders is None or PHASE not in priors.integrated:
        orders = np.zeros(count, dtype=np.int64)
    curves = read_curves(exact)
    return ExtrinsicLikelihood(
        priors, full, ifos, reference, nodes, orders, curves, response, is_corrected=whole_phase
    )


def describe(reasons: Mapping[str, str]) -> str:
    return "; ".join(f"{key} stays sampled, because {why}" for key, why in reasons.items())
