"""Copies of a user's waveform generator with something changed."""

import copy
from collections.abc import Callable

from bilby.gw import WaveformGenerator

from .._support.types import Stored
from .harmonics import mode_groups
from .lal_model import STOCK_MODELS, stock_arguments, stock_traits


def changed_generator(
    generator: WaveformGenerator, arguments: Stored, model: Callable | None = None
) -> WaveformGenerator:
    """A copy with these waveform arguments, and perhaps another frequency-domain source model."""
    twin = copy.copy(generator)
    twin.waveform_arguments = arguments
    twin.frequency_domain_source_model = model or generator.frequency_domain_source_model
    # Anything that a call or a setter changes must not be shared with the caller's.
    twin._cache = {"parameters": None, "waveform": None, "model": None}
    twin._times_and_frequencies = copy.copy(generator._times_and_frequencies)
    return twin


def uninterpolated(generator: WaveformGenerator) -> WaveformGenerator | None:
    """The generator without LAL's multibanding of the IMRPhenomX models, if it has that."""
    if generator.frequency_domain_source_model not in STOCK_MODELS:
        return None
    arguments = stock_arguments(generator)
    if not (stock_traits(generator).phenom_x and mode_groups(arguments)):
        return None
    off = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
    return changed_generator(generator, generator.waveform_arguments | off)


def is_refusal(generator: WaveformGenerator, error: RuntimeError) -> bool:
    """Whether it is a failure of LAL's, and the user has asked for those to be caught.

    Bilby catches only those that LAL calls domain errors. IMRPhenomTPHM gives no such name to its
    refusal of a binary that merges below the reference frequency.
    """
    catching = generator.waveform_arguments.get("catch_waveform_errors")
    return bool(catching) and str(error).startswith("Internal function call failed")
