"""Sources: a waveform model's polarizations at the nodes. These go through the user's model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from bilby.gw import WaveformGenerator

from ..aliases import Complexes, Floats, Parameters

#: Each polarization over the nodes of all harmonics, and a factor that scales them all.
Polarizations: TypeAlias = tuple[dict[str, Complexes], float]
#: Returns None where the model has no waveform.
SourceAtNodes: TypeAlias = Callable[[Parameters], Polarizations | None]


class Source(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def harmonics(self) -> tuple[str, ...]:
        """The harmonics' labels, with the dominant one first."""

    def at(self, frequencies: Sequence[Floats]) -> SourceAtNodes:
        """The source at ascending frequencies, one array a harmonic."""

    def carrier_at(self, frequencies: Sequence[Floats]) -> SourceAtNodes:
        """Like `at`, but free to change the point for one that makes smoother carriers."""


def has_stock_methods(instance: Any, base: type, names: Sequence[str]) -> bool:
    """Whether neither a subclass nor the instance has replaced these methods of `base`."""
    methods = (getattr(getattr(instance, name, None), "__func__", None) for name in names)
    return all(
        method is getattr(base, name, None) for method, name in zip(methods, names, strict=True)
    )


def is_plain_generator(generator: Any) -> bool:
    """Whether the generator does no more than convert parameters and call its source model."""
    steps = ["frequency_domain_strain", "_calculate_strain", "_strain_from_model"]
    return generator.frequency_domain_source_model is not None and has_stock_methods(
        generator, WaveformGenerator, [*steps, "_format_parameters"]
    )


def model_arguments(generator: Any, parameters: Parameters) -> dict[str, Any]:
    """The parameters that the generator would hand to its source model."""
    converted, _ = generator.parameter_conversion(dict(parameters))
    return {key: converted[key] for key in sorted(generator.source_parameter_keys)}


def remembering(
    generator: Any, evaluate: Callable[[Parameters, dict[str, Any]], Polarizations | None]
) -> SourceAtNodes:
    """Reuse the last waveform while the source model's own parameters stay the same."""
    last: tuple[Any, Polarizations | None] = (None, None)

    def source(parameters: Parameters) -> Polarizations | None:
        nonlocal last
        arguments, known = model_arguments(generator, parameters), last
        if arguments != known[0]:
            last = known = (arguments, evaluate(parameters, arguments))
        return known[1]

    return source


def padded(frequencies: Floats, full: Floats) -> tuple[Floats, slice]:
    """`frequencies` between the full grid's first two bins and its last, and their place there.

    Models read the bin width and the band from the ends of their array, and skip f = 0.
    """
    before, after = full[:2][full[:2] < frequencies[0]], full[-1:][full[-1:] > frequencies[-1]]
    return np.r_[before, frequencies, after], slice(len(before), len(before) + len(frequencies))


@dataclass(frozen=True)
class SparseSource:
    """The user's source model, called on the nodes in place of the full frequency array."""

    generator: Any
    name = "the source model at the nodes"
    harmonics = ("all",)

    def at(self, frequencies: Sequence[Floats]) -> SourceAtNodes:
        generator = self.generator
        array, inside = padded(frequencies[0], generator.frequency_array)

        def evaluate(_: Parameters, arguments: dict[str, Any]) -> Polarizations | None:
            model = generator.frequency_domain_source_model
            strain = model(array.copy(), **(arguments | generator.waveform_arguments))
            if strain is None:
                return None
            return {mode: np.array(strain[mode][inside], dtype=complex) for mode in strain}, 1.0

        return remembering(generator, evaluate)

    carrier_at = at
