"""A model's harmonics on the full grid, where each must be projected at its own time."""

import re
from collections.abc import Hashable
from functools import lru_cache

from bilby.gw import WaveformGenerator

from .._support.types import Modes, Parameters
from .generators import NO_MULTIBANDING
from .model import private_arguments
from .source_model import is_plain_generator, own_harmonics

QUADRUPOLE = 2


def harmonic_orders(generator: WaveformGenerator) -> tuple[int, ...]:
    """Each harmonic's m, which is the last digit of its label. A whole model counts as m = 2."""
    labels = own_harmonics(generator) if is_plain_generator(generator) else {}
    digits = (re.findall("[1-9]", label) or [QUADRUPOLE] for label in labels)
    return tuple(int(each[-1]) for each in digits) or (QUADRUPOLE,)


def _weak_harmonics(generator: WaveformGenerator, values: tuple, settings: str) -> list[Modes]:
    """All but the first. `settings` serves only to tell one entry of the cache from another."""
    source = dict(zip(sorted(generator.source_parameter_keys), values, strict=True))
    # Only the change in a weak harmonic's response counts, so LAL may interpolate it.
    given = generator.waveform_arguments
    arguments = source | {key: value for key, value in given.items() if key not in NO_MULTIBANDING}
    _, *models = own_harmonics(generator).values()
    return [
        model(generator.frequency_array, **private_arguments(arguments)) or {} for model in models
    ]


#: Bilby asks for one detector's strain after another.
_latest_weak_harmonics = lru_cache(1)(_weak_harmonics)


def weak_harmonics(generator: WaveformGenerator, parameters: Parameters) -> list[Modes]:
    """The polarizations of each harmonic after the first. The model must have several."""
    converted = generator.parameter_conversion(dict(parameters))[0]
    values = tuple(converted[key] for key in sorted(generator.source_parameter_keys))
    grid = generator.duration, generator.sampling_frequency
    settings = repr((generator.waveform_arguments, generator.frequency_domain_source_model, grid))
    # A conversion may hand its model arrays, which cannot be looked up.
    hashable = all(isinstance(value, Hashable) for value in values)
    return (_latest_weak_harmonics if hashable else _weak_harmonics)(generator, values, settings)
