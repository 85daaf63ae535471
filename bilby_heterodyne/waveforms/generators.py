"""Copies of a user's waveform generator with something changed."""

import copy
from collections.abc import Callable

from bilby.gw import WaveformGenerator

from .._support.types import Stored
from .harmonics import mode_groups
from .lal_model import STOCK_MODELS
from .model import private_arguments
from .traits import names_approximant, traits_of

NO_MULTIBANDING = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


def changed_generator(
    generator: WaveformGenerator, arguments: Stored, model: Callable | None = None
) -> WaveformGenerator:
    """A copy with these waveform arguments, and perhaps another frequency-domain source model."""
    twin = copy.copy(generator)
    twin.waveform_arguments = private_arguments(arguments)
    twin.frequency_domain_source_model = model or generator.frequency_domain_source_model
    # Anything that a call or a setter changes must not be shared with the caller's.
    twin._cache = {"parameters": None, "waveform": None, "model": None}
    twin._times_and_frequencies = copy.copy(generator._times_and_frequencies)
    return twin


def interpolates(generator: WaveformGenerator) -> bool:
    """Whether it names one of the IMRPhenomX models that LAL multibands, and leaves that on."""
    arguments = generator.waveform_arguments
    if not (names_approximant(arguments) and traits_of(arguments).phenom_x):
        return False
    return bool(mode_groups(arguments)) and arguments != arguments | NO_MULTIBANDING


def uninterpolated(generator: WaveformGenerator) -> WaveformGenerator | None:
    """A stock model's generator without LAL's multibanding, if it has that."""
    if generator.frequency_domain_source_model in STOCK_MODELS and interpolates(generator):
        return changed_generator(generator, generator.waveform_arguments | NO_MULTIBANDING)
    return None


def is_refusal(generator: WaveformGenerator, error: RuntimeError) -> bool:
    """Whether it is a failure of LAL's, and the user has asked for those to be caught.

    Bilby catches only those that LAL calls domain errors. IMRPhenomTPHM gives no such name to its
    refusal of a binary that merges below the reference frequency.
    """
    catching = generator.waveform_arguments.get("catch_waveform_errors")
    return bool(catching) and str(error).startswith("Internal function call failed")
