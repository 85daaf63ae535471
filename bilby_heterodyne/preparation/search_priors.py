"""From the user's priors and guess to the space that set-up searches."""

from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Constraint, PriorDict

from .._support.types import DOMAIN_ERRORS, Point
from ..detectors.calibration import calibration_keys
from ..evaluation.exact import ExactTransient, for_trials
from ..marginalization.marginalized import Marginalization
from ..parameters.guess import Frame, stand_in_prior, translate_guess
from ..parameters.space import Space, make_space


class MissingParameterError(ValueError):
    """The likelihood needs a parameter that has neither a prior nor a value."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key

    def __str__(self) -> str:
        return (
            f"Neither priors nor fiducial_parameters gives {self.key}. The heterodyned likelihood "
            "needs priors for every parameter, or else a complete reference point"
        )


@dataclass(frozen=True)
class SearchPriors:
    """Where to look for the signal.

    space: the parameters to search. Calibration is held there, and drawn from `calibration`.
    guess: what the user's guess gives of them.
    has_priors: whether the user's priors cover every parameter.
    """

    space: Space
    calibration: Space
    guess: Point
    has_priors: bool


def _key_error(exact: ExactTransient, point: Point) -> KeyError | None:
    try:
        exact.inner_products(point)
    except (KeyError, *DOMAIN_ERRORS) as error:
        # The generator has already filed the failed point under its last waveform.
        getattr(exact.waveform_generator, "_cache", {})["parameters"] = None
        return error if isinstance(error, KeyError) else None
    return None


def _missing_parameter(exact: ExactTransient, space: Space) -> str | None:
    """A parameter that the likelihood needs and `space` lacks."""
    exact = for_trials(exact)
    point = space.point(space.rescale(np.full((1, len(space.keys)), 0.5))[0])
    for ifo in exact.interferometers:
        if lacking := [key for key in calibration_keys(ifo) if key not in point]:
            return lacking[0]
    if (error := _key_error(exact, point)) is None:
        return None
    key = str(error.args[0]) if error.args else ""
    # If giving the parameter does not help, the fault is in the user's own code.
    if (again := _key_error(exact, point | {key: 1.0})) and again.args == error.args:
        raise error
    return key


def read_search_priors(
    exact: ExactTransient, priors: PriorDict | None, guess: Point, marginalization: Marginalization
) -> SearchPriors:
    """Make the space that set-up searches.

    `priors` are the caller's, in which Bilby has by now fixed what it marginalizes.
    """
    given = exact.with_marginalized_priors(priors or {})
    time_key = f"{exact.time_reference}_time"
    convert = exact.waveform_generator.parameter_conversion
    space = make_space(given, priors)
    has_priors = (missing := _missing_parameter(exact, space)) is None
    if not has_priors and guess:
        frame = [time_key] + (
            [] if isinstance(exact.reference_frame, str) else ["zenith", "azimuth"]
        )
        known = guess | translate_guess(guess, frame, convert, time_key, Frame.of(exact).view)
        wanted = [key for key in known if key not in given or isinstance(given[key], Constraint)]
        given |= {key: stand_in_prior(key, known) for key in wanted if key != "recalib_index"}
        given.pop("time_jitter", None)
        space = make_space(given, priors)
        missing = _missing_parameter(exact, space)
    if missing:
        raise MissingParameterError(missing)

    calibration = make_space({key: given[key] for key in space.keys if key.startswith("recalib_")})
    middle = calibration.point(calibration.rescale(np.full((1, len(calibration.keys)), 0.5))[0])
    if middle:
        space = space.holding({key: guess.get(key, value) for key, value in middle.items()})
    known = translate_guess(
        space.fixed | guess, space.keys, convert, time_key, Frame.of(exact).view
    )
    stand_ins = marginalization.stand_ins
    if marginalization.times and known.get("geocent_time") == stand_ins["geocent_time"]:
        # These are the stand-ins of a marginalized sample, and not a fit.
        known = {key: value for key, value in known.items() if key not in stand_ins}
    return SearchPriors(space, calibration, known, has_priors)
