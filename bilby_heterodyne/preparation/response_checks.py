"""Whether the response that the user chose suits the signal and the data.

Two responses are compared by the *loss*: half the squared norm of the difference between their
signals. It is the mean fall in ln L at the truth, if the data have one and the template the other.
"""

import contextlib

import numpy as np
from bilby.core.utils import logger
from bilby.gw import WaveformGenerator

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Integers, Modes, Parameters
from ..detectors.dynamic import UNSCALED, DynamicResponse
from ..detectors.injection import injected_response
from ..detectors.response import EARTH_ROTATION, has_stock_response
from ..detectors.routes import is_slow
from ..evaluation.exact import ExactTransient
from ..heterodyne.summary_data import WhitenedData
from ..waveforms.harmonic_times import quadrupole_roots
from .findings import Findings
from .grid_builder import GridBuilder
from .settings import DEFAULT_MAX_ERROR, Settings

#: Signals are compared in so many bins.
PILOT = 400
#: The effect of an option that is off is the median over so many points of the posterior.
TYPICAL_POINTS = 5


def _pilot(data: WhitenedData) -> tuple[Integers, Floats]:
    """Bins of the full grid, and the (detectors, bins) weights of a norm over them."""
    bins = data.pilot(PILOT)[:-1]
    return bins + data.origin, data.whitening[:, bins] * np.sqrt(np.gradient(bins))


def _projected(
    response: DynamicResponse,
    modes: Modes,
    view: Parameters,
    frequencies: Floats,
    angles: Floats,
) -> Complexes:
    sites = response.sites
    return response.project(sites, (dict(modes), UNSCALED), frequencies, angles, view)[0]


def _pilot_modes(builder: GridBuilder, generator: WaveformGenerator, view: Parameters) -> Modes:
    """The polarizations in the `_pilot` bins. It may raise whatever the model does."""
    bins, _ = _pilot(builder.data)
    if is_slow(route := builder.route):
        modes = generator.frequency_domain_strain(dict(view)) or {}
        return {name: strain[bins] for name, strain in modes.items()}
    waveform, _ = route.parts_at([generator.frequency_array[bins]] * len(route.harmonics))
    modes, factors = waveform(view) or ({}, {})
    return {name: factors[name] * modes[name].reshape(-1, len(bins)).sum(axis=0) for name in modes}


def _loss(
    one: DynamicResponse, two: DynamicResponse, builder: GridBuilder, view: Parameters
) -> float:
    """The loss in ln L between two responses, with the signal taken for a quadrupole.

    It may raise whatever the model does.
    """
    modes = _pilot_modes(builder, one.generator, view)
    one.check(view, modes)
    bins, weights = _pilot(builder.data)
    frequencies = one.generator.frequency_array[bins]
    roots = quadrupole_roots(frequencies, 2)
    first, second = (
        _projected(each, modes, view, frequencies, each.angles(roots, view)) for each in (one, two)
    )
    return float(np.linalg.norm((first - second) * weights) ** 2 / 2)


def _timing_loss(response: DynamicResponse, data: WhitenedData, view: Parameters) -> float:
    """The loss from projecting each harmonic at the post-Newtonian time, and not at its own.

    A waveform's time is the slope of its phase. The step from one bin to the next also shows any
    harmonic that the model does not give apart.
    """
    modes = response.generator.frequency_domain_strain(dict(view))
    bins, weights = _pilot(data)
    frequencies = response.generator.frequency_array[bins]
    width = data.frequencies[1] - data.frequencies[0]
    harmonics = (response.harmonics(modes, view, each) for each in (bins, bins + 1))
    squares = 0.0
    for order, (here, _), (after, _) in zip(response.orders, *harmonics, strict=True):
        angles = response.angles(quadrupole_roots(frequencies + width / 2, order), view)
        step = np.exp(-2j * np.pi * width * angles / EARTH_ROTATION)
        # The waveform, times the seconds by which it is early or late.
        late = {
            name: np.where(here[name] * after[name] != 0, after[name] * step - here[name], 0)
            / (2 * np.pi * width)
            for name in here
        }
        now, earlier = (
            _projected(response, late, view, frequencies, angles + each)
            for each in (0.0, EARTH_ROTATION)
        )
        squares += np.linalg.norm((now - earlier) * weights) ** 2
    return float(squares / 2)


def _chosen(exact: ExactTransient) -> DynamicResponse:
    """The likelihood's response, which with both options off is the static one."""
    generator = exact.waveform_generator
    return DynamicResponse(
        exact.interferometers, generator, exact.earth_rotation, exact.finite_arms
    )


def check_injection(exact: ExactTransient, builder: GridBuilder, settings: Settings) -> None:
    """Raise a ValueError if the data hold a simulated signal that lacks an effect which is on."""
    chosen = _chosen(exact)
    for ifo in exact.interferometers:
        injected = injected_response(ifo) or chosen.options
        if not (lacked := [key for key in injected if chosen.options[key] > injected[key]]):
            continue
        without = chosen.with_options(dict.fromkeys(lacked, False))
        loss = np.inf
        with contextlib.suppress(KeyError, *DOMAIN_ERRORS):
            loss = _loss(chosen, without, builder, ifo.meta_data["parameters"])
        if loss > (settings.max_error or DEFAULT_MAX_ERROR):
            raise ValueError(
                f"{ifo.name} holds a signal that was injected without {' and '.join(lacked)}, as "
                "Bilby's own are, so it would be analysed with the wrong response. Inject it with "
                "bilby_heterodyne.inject_signal, or leave that off in the likelihood"
            )


def check_response(
    exact: ExactTransient, builder: GridBuilder, findings: Findings, settings: Settings
) -> None:
    """Warn of an effect that matters and is off. Raise a ValueError if one that is on would err."""
    allowed = settings.max_error or DEFAULT_MAX_ERROR
    if not all(map(has_stock_response, exact.interferometers)):
        return
    chosen = _chosen(exact)
    view = builder.view(findings.reference)
    if chosen.earth_rotation and (loss := _timing_loss(chosen, builder.data, view)) > allowed:
        raise ValueError(
            f"earth_rotation would err by about {loss:.2g} in ln L, because the source model does "
            "not pass each frequency when a circular binary of its masses would. If it has several "
            "harmonics, give it the attribute harmonics, with labels that end in each one's m"
        )
    # The reference may lie where the detectors are nearly blind, and the loss is then untypical.
    typical = [] if is_slow(builder.route) else findings.pilot_points[:TYPICAL_POINTS]
    views = list(map(builder.view, typical)) or [view]
    losses = {}
    for key in (key for key, is_on in chosen.options.items() if not is_on):
        # The option cannot be used with some models.
        with contextlib.suppress(*DOMAIN_ERRORS):
            with_it = chosen.with_options({key: True})
            losses[key] = np.median([_loss(with_it, chosen, builder, each) for each in views])
    if sum(losses.values()) > allowed:
        named = [f"{key}=True" for key, loss in losses.items() if loss > allowed / len(losses)]
        logger.warning(
            f"Heterodyned likelihood: Bilby's static response changes this signal's ln L by about "
            f"{sum(losses.values()):.2g}. For real data, set {' and '.join(named)}"
        )
