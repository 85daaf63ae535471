"""From the user's objects to what set-up works with: a space to search, and a workshop."""

import copy
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bilby.core.prior import Constraint
from bilby.gw import source

from ..aliases import Parameters, Point
from ..exact import ExactTransient
from ..marginalization.scheme import Scheme
from ..memory import require_memory
from ..noise.data import analysed_band, whiten
from ..reference.guess import stand_in_prior, translate_guess
from ..reference.roles import find_roles
from ..reference.space import Space, make_space
from ..reference.workshop import DOMAIN_ERRORS, Roles, Workshop
from ..signal.lal_source import LalSource
from ..signal.response import site_light_time
from ..signal.routes import FullRoute, choose_route, count_harmonics, waveform_range

#: bilby_pipe swaps these in for any likelihood whose path contains "relative".
PLAIN_MODELS = {
    source.lal_binary_black_hole_relative_binning: source.lal_binary_black_hole,
    source.lal_binary_neutron_star_relative_binning: source.lal_binary_neutron_star,
}
NODE_MODELS = ("_roq", "_frequency_sequence")


@dataclass(frozen=True)
class Problem:
    """
    space: the parameters to search. Calibration is held there, and drawn from `calibration`.
    guess: what the user's guess gives of them.
    has_priors: whether the user's priors cover every parameter.
    """

    space: Space
    calibration: Space
    guess: Point
    has_priors: bool


def full_grid_generator(generator: Any) -> Any:
    """The generator, or a copy with the ordinary model in place of a relative-binning one."""
    model = generator.frequency_domain_source_model
    name = getattr(model, "__name__", "")
    if getattr(model, "__module__", "") == source.__name__ and name.endswith(NODE_MODELS):
        raise ValueError(
            f"The source model {name} gives no waveform on the full frequency grid. "
            "Use lal_binary_black_hole or lal_binary_neutron_star"
        )
    if model not in PLAIN_MODELS:
        return generator
    plain = copy.copy(generator)
    plain.frequency_domain_source_model = PLAIN_MODELS[model]
    plain.waveform_arguments = {
        key: value
        for key, value in generator.waveform_arguments.items()
        if key not in ("fiducial", "frequency_bin_edges")
    }
    # Anything that a call or a setter changes must not be shared with the caller's.
    plain._cache = {"parameters": None, "waveform": None, "model": None}
    plain._times_and_frequencies = copy.copy(generator._times_and_frequencies)
    return plain


def check_size(interferometers: Any, generator: Any, curves: int) -> None:
    for ifo in interferometers[:1]:
        if ifo.duration and ifo.sampling_frequency:
            harmonics = count_harmonics(full_grid_generator(generator))
            require_memory(
                ifo.duration, ifo.sampling_frequency, len(interferometers), harmonics, curves
            )


def _missing_parameter(exact: ExactTransient, space: Space) -> str | None:
    point = space.point(space.rescale(np.full((1, len(space.keys)), 0.5))[0])
    try:
        exact.inner_products(point)
    except (KeyError, *DOMAIN_ERRORS) as error:
        # The generator has already filed the failed point under its last waveform.
        getattr(exact.waveform_generator, "_cache", {})["parameters"] = None
        return str(error.args[0]) if isinstance(error, KeyError) else None
    return None


def pose_problem(exact: ExactTransient, priors: Any, guess: Point) -> Problem:
    """`priors` are the caller's, in which Bilby has by now fixed what it marginalizes."""
    conversion = getattr(priors, "conversion_function", None)
    given = dict(priors or {})
    given |= {key: exact.priors[key] for key in exact.marginalized_parameters if key in given}
    given.pop("time_jitter", None)
    time_key, convert = (
        f"{exact.time_reference}_time",
        exact.waveform_generator.parameter_conversion,
    )
    space = make_space(given, conversion)
    has_priors = (missing := _missing_parameter(exact, space)) is None
    if not has_priors and guess:
        frame = [time_key] + (
            [] if isinstance(exact.reference_frame, str) else ["zenith", "azimuth"]
        )
        known = guess | translate_guess(guess, frame, convert, time_key, exact.view)
        wanted = [key for key in known if key not in given or isinstance(given[key], Constraint)]
        given |= {key: stand_in_prior(key, known) for key in wanted if key != "recalib_index"}
        given.pop("time_jitter", None)
        space = make_space(given, conversion)
        missing = _missing_parameter(exact, space)
    if missing:
        raise ValueError(
            f"Neither priors nor fiducial_parameters gives {missing}. The heterodyned likelihood "
            "needs priors for every parameter, or else a complete reference point"
        )

    calibration = make_space({key: given[key] for key in space.keys if key.startswith("recalib_")})
    middle = calibration.point(calibration.rescale(np.full((1, len(calibration.keys)), 0.5))[0])
    if middle:
        space = space.holding({key: guess.get(key, value) for key, value in middle.items()})
    known = translate_guess(space.fixed | guess, space.keys, convert, time_key, exact.view)
    return Problem(space, calibration, known, has_priors)


def _trial_points(exact: ExactTransient, problem: Problem, rng: np.random.Generator) -> list[Point]:
    """A few points that have a waveform, from across the prior and at the guess."""
    space, calibration = problem.space, problem.calibration
    drawn = zip(space.draw(rng, 200), calibration.draw(rng, 200), strict=True)
    candidates = [space.point(vector) | calibration.point(knots) for vector, knots in drawn]
    candidates[0] |= problem.guess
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
        raise ValueError(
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


def _effort(exact: ExactTransient, point: Parameters) -> float:
    """How much of the usual search a model that needs the full grid can afford.

    This is the one choice that depends on the clock. It changes no value of the likelihood, which
    on this route is exact.
    """
    began = time.perf_counter()
    exact.inner_products(point)
    return float(
        4.0 ** -np.clip(np.ceil(np.log2((time.perf_counter() - began) / 1.5e-3) / 2), 0.5, 4)
    )


def open_workshop(
    exact: ExactTransient, scheme: Scheme, problem: Problem, rng: np.random.Generator
) -> tuple[Workshop, list[str]]:
    """The workshop, and the reasons why its route is not the fastest."""
    ifos = exact.interferometers
    points = _trial_points(exact, problem, rng)
    data = whiten(ifos, _band(exact, points))
    full = FullRoute(exact.waveform_generator, ifos)
    route, reasons = choose_route(full, data, [(point, exact.view(point)) for point in points])
    light_time = max(map(site_light_time, ifos)) * (1 if "geocent" in exact.time_reference else 2)
    step = scheme.times.step if scheme.times else float(1 / data.frequencies[-1])
    if isinstance(route, FullRoute):
        effort = _effort(exact, points[0])
    else:
        effort = 0.4 if isinstance(route.source, LalSource) and route.source.costly else 1.0
    roles = Roles(None, None, None)
    workshop = Workshop(data, route, exact.view, scheme.curves, roles, step, light_time, effort)
    roles = find_roles(workshop, problem.space, points[-2:], f"{exact.time_reference}_time")
    return replace(workshop, roles=roles), reasons
