"""A waveform generator whose full-grid waveforms are made only when somebody looks at them.

Bilby's post-processing asks the likelihood's generator for a waveform, only to hand it straight
back to the likelihood. For a long signal that one call would be nearly all of the cost.
"""

import copy
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

from ..aliases import Complexes, Parameters


class DeferredPolarizations(MutableMapping[str, Complexes]):
    """The generator's dictionary for `parameters`, filled on first use."""

    def __init__(self, generator: Any, parameters: Parameters) -> None:
        self._generator, self.parameters = generator, dict(parameters)
        self._made: dict[str, Complexes] | None = None

    @property
    def untouched(self) -> bool:
        """Whether it is still certain to be the waveform of `parameters`."""
        return self._made is None

    def made(self) -> dict[str, Complexes]:
        if self._made is None:
            self._made = self._generator.frequency_domain_strain(self.parameters)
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

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.made(),)


class DeferringGenerator:
    """Stands for the user's generator in every way, but defers `frequency_domain_strain`."""

    _generator: Any
    _exists: Callable[[Parameters], bool]

    def __init__(self, generator: Any, exists: Callable[[Parameters], bool]) -> None:
        """`exists` says cheaply whether the model certainly has a waveform at a point."""
        vars(self).update(_generator=generator, _exists=exists)

    def frequency_domain_strain(self, parameters: Parameters | None = None) -> Any:
        if parameters is not None and self._exists(parameters):
            return DeferredPolarizations(self._generator, parameters)
        return self._generator.frequency_domain_strain(parameters)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._generator)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._generator, name, value)

    def __repr__(self) -> str:
        return repr(self._generator)

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        # A copy or a pickle is the user's own generator.
        return copy.copy, (self._generator,)
