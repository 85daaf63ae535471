"""Copies of a user's waveform generator, with other arguments or with deferred waveforms.

Bilby's post-processing asks the likelihood's generator for a waveform, only to hand it straight
back to the likelihood. For a long signal that one call would be nearly all of the cost.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

from bilby.gw import WaveformGenerator

from .._support.types import Complexes, Parameters, Stored
from .lal_model import STOCK_MODELS
from .model import mode_groups, private_arguments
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


class DeferredPolarizations(MutableMapping[str, Complexes]):
    """The generator's dictionary for `parameters`, filled on first use."""

    def __init__(
        self, make: Callable[[Parameters], dict[str, Complexes]], parameters: Parameters
    ) -> None:
        self._make = make
        self.parameters = dict(parameters)
        self._made: dict[str, Complexes] | None = None

    @property
    def untouched(self) -> bool:
        """Whether it is still certain to be the waveform of `parameters`."""
        return self._made is None

    def made(self) -> dict[str, Complexes]:
        if self._made is None:
            self._made = self._make(self.parameters)
        return self._made

    def copy(self) -> dict[str, Complexes]:
        return self.made().copy()

    def __getitem__(self, mode: str) -> Complexes:
        return self.made()[mode]

    def __setitem__(self, mode: str, strain: Complexes) -> None:
        self.made()[mode] = strain

    def __delitem__(self, mode: str) -> None:
        del self.made()[mode]

    def __iter__(self) -> Iterator[str]:
        return iter(self.made())

    def __len__(self) -> int:
        return len(self.made())

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (self.made(),)


class DeferringGenerator:
    """Stands for the user's generator in every way, but defers `frequency_domain_strain`."""

    wrapped_generator: WaveformGenerator
    _make: Callable[..., dict[str, Complexes]]
    _exists: Callable[[Parameters], bool]

    def __init__(self, generator: WaveformGenerator, exists: Callable[[Parameters], bool]) -> None:
        """`exists` says cheaply whether the model certainly has a waveform at a point."""
        # Taken now, so that a user's replacement of the method can call this one.
        make = generator.frequency_domain_strain
        vars(self).update(wrapped_generator=generator, _make=make, _exists=exists)

    def frequency_domain_strain(
        self, parameters: Parameters | None = None
    ) -> Mapping[str, Complexes] | None:
        if parameters is not None and self._exists(parameters):
            return DeferredPolarizations(self._make, parameters)
        return self._make(parameters)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.wrapped_generator)

    def __getattr__(self, name: str) -> object:
        return getattr(self.wrapped_generator, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.wrapped_generator, name, value)

    def __repr__(self) -> str:
        return repr(self.wrapped_generator)

    def __reduce_ex__(self, _: object) -> tuple[object, ...]:
        # A copy or a pickle is the user's own generator.
        return copy.copy, (self.wrapped_generator,)


def unwrapped(value: Any) -> Any:
    """The user's own generator for a `DeferringGenerator`, and anything else as it is."""
    return value.wrapped_generator if type(value) is DeferringGenerator else value


def unmade_parameters(polarizations: Mapping[str, Complexes]) -> Parameters | None:
    """The parameters of a deferred waveform that nobody has read, and so nobody has changed."""
    if isinstance(polarizations, DeferredPolarizations) and polarizations.untouched:
        return polarizations.parameters
    return None
