"""Which models are slow, and which cheap one can explore in their place."""

import math
from functools import partial

import lalsimulation
import numpy as np
from bilby.gw import WaveformGenerator, source
from bilby.gw.waveform_generator import GWSignalWaveformGenerator

from .._support.types import Conversion, Point, Stored
from ..parameters.space import Space
from .lal_model import STOCK_MODELS, stock_arguments, stock_traits
from .lal_parameters import NO_SPINS, PRECESSING, TIDES
from .model import mode_groups
from .source_model import is_plain_generator
from .traits import traits_of

#: A guide by whether the spins precess, and then for tides, for a quadrupole, and for harmonics.
GUIDES = {
    False: ("IMRPhenomD_NRTidalv2", "IMRPhenomXAS", "IMRPhenomXHM"),
    True: ("IMRPhenomPv2_NRTidalv2", "IMRPhenomXP", "IMRPhenomXPHM"),
}
#: The model of the search's matched filter.
SEARCH_MODEL = "IMRPhenomXAS"
#: What every guide needs of the user's parameter conversion.
BINARY_KEYS = {"mass_1", "mass_2", "luminosity_distance", "theta_jn", "phase"}


def is_gwsignal(generator: WaveformGenerator) -> bool:
    """Whether it takes one of Bilby's two ways to gwsignal: a source model, or a generator."""
    if generator.frequency_domain_source_model is source.gwsignal_binary_black_hole:
        return is_plain_generator(generator)
    return type(generator) is GWSignalWaveformGenerator


def is_stock_model(generator: WaveformGenerator) -> bool:
    """Whether it is one of LAL's or gwsignal's binaries, which a guide is sure to resemble."""
    return is_gwsignal(generator) or (
        generator.frequency_domain_source_model in STOCK_MODELS and is_plain_generator(generator)
    )


def same_phase_convention(generator: WaveformGenerator, guide: str) -> bool:
    """Whether the model's likely phases are near the guide's, as among the IMRPhenomX models."""
    return stock_traits(generator).phenom_x and traits_of({"waveform_approximant": guide}).phenom_x


def choose_guide(generator: WaveformGenerator, space: Space) -> str | None:
    """Choose a guide model for these priors. None if they are not those of a compact binary."""
    point = space.point(space.rescale(np.full((1, len(space.keys)), 0.4))[0])
    p = NO_SPINS | generator.parameter_conversion(point)[0]
    if not set(p) >= BINARY_KEYS:
        return None
    guides = GUIDES[any(abs(p[f"a_{n}"] * math.sin(p[f"tilt_{n}"])) > 1e-9 for n in "12")]
    if any(p.get(key) for key in TIDES & generator.source_parameter_keys):
        return guides[0]
    stock = generator.frequency_domain_source_model in STOCK_MODELS
    known = stock and not stock_traits(generator).time_domain
    return guides[1 if known and not mode_groups(stock_arguments(generator)) else 2]


def guide_arguments(generator: WaveformGenerator, approximant: str) -> Stored:
    """The waveform arguments of this approximant, with the user's frequencies."""
    shared = "reference_frequency", "minimum_frequency", "maximum_frequency"
    arguments = {key: value for key, value in generator.waveform_arguments.items() if key in shared}
    return arguments | {"waveform_approximant": approximant, "catch_waveform_errors": True}


def _with_spins(convert: Conversion, parameters: Point) -> tuple[Point, list[str]]:
    """Convert the parameters, and set to zero the spins that they lack."""
    converted, added = convert(parameters)
    return NO_SPINS | converted, added


def guide_generator(generator: WaveformGenerator, approximant: str) -> WaveformGenerator:
    """A generator of this approximant, with the user's frequencies and parameter conversion."""
    try:
        lalsimulation.GetApproximantFromString(approximant)
    except (RuntimeError, TypeError):
        raise ValueError(f"guide must be one of LAL's approximants, not {approximant!r}") from None
    # Bilby's model of black holes sets the tides to zero, which suits a user's model without them.
    tidal = "Tidal" in approximant or "NSBH" in approximant
    tidal &= generator.source_parameter_keys >= TIDES
    convert = generator.parameter_conversion
    is_spinning = generator.source_parameter_keys >= PRECESSING
    return WaveformGenerator(
        generator.duration,
        generator.sampling_frequency,
        generator.start_time,
        source.lal_binary_neutron_star if tidal else source.lal_binary_black_hole,
        parameter_conversion=convert if is_spinning else partial(_with_spins, convert),
        waveform_arguments=guide_arguments(generator, approximant),
    )
