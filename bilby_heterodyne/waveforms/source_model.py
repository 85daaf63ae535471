"""A user's own Bilby source model, called on the nodes alone."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from bilby.gw import WaveformGenerator

from .._support.overrides import has_stock_methods
from .._support.types import Complexes, Floats, Parameters
from .model import Polarizations, WaveformAtNodes, WaveformCache, waveform_cache

#: One of Bilby's source models: from frequencies and parameters to the polarizations.
BilbyModel: TypeAlias = Callable[..., Mapping[str, Complexes] | None]


def is_plain_generator(generator: WaveformGenerator) -> bool:
    """Whether the generator does no more than convert parameters and call its source model."""
    steps = ["frequency_domain_strain", "_calculate_strain", "_strain_from_model"]
    return generator.frequency_domain_source_model is not None and has_stock_methods(
        generator, WaveformGenerator, [*steps, "_format_parameters"]
    )


def padded(frequencies: Floats, full: Floats) -> tuple[Floats, slice]:
    """`frequencies` between the full grid's first two bins and its last, and their place there.

    Models read the bin width and the band from the ends of their array, and skip f = 0.
    """
    before, after = full[:2][full[:2] < frequencies[0]], full[-1:][full[-1:] > frequencies[-1]]
    return np.r_[before, frequencies, after], slice(len(before), len(before) + len(frequencies))


def own_harmonics(generator: WaveformGenerator) -> dict[str, BilbyModel]:
    """The source models that a user's model lists in its attribute `harmonics`."""
    model = generator.frequency_domain_source_model
    harmonics = getattr(model, "harmonics", {})
    if not isinstance(harmonics, Mapping) or not all(map(callable, harmonics.values())):
        raise ValueError(
            f"The attribute harmonics of the source model {getattr(model, '__name__', model)} "
            "must be a dictionary from each harmonic's label to its source model"
        )
    return {str(label): part for label, part in harmonics.items()}


@dataclass(frozen=True)
class SourceModel:
    """The user's source model, or the first `split` of its harmonics, called on the nodes alone."""

    generator: WaveformGenerator
    split: int
    name = "the source model at the nodes"

    @property
    def _models(self) -> dict[str, BilbyModel]:
        if self.split:
            return dict(list(own_harmonics(self.generator).items())[: self.split])
        return {"all": self.generator.frequency_domain_source_model}

    @property
    def harmonics(self) -> tuple[str, ...]:
        return tuple(self._models)

    def at(
        self, frequencies: Sequence[Floats], cache: WaveformCache | None = None
    ) -> WaveformAtNodes:
        generator, models = self.generator, self._models.values()
        arrays = [padded(nodes, generator.frequency_array) for nodes in frequencies]
        ends = np.cumsum([len(nodes) for nodes in frequencies])

        keys = sorted(generator.source_parameter_keys)

        def evaluate(values: tuple[object, ...]) -> Polarizations | None:
            arguments = dict(zip(keys, values, strict=True)) | generator.waveform_arguments
            modes: dict[str, Complexes] = {}
            for model, (array, inside), end in zip(models, arrays, ends, strict=True):
                strain = model(array.copy(), **arguments)
                if strain is None:
                    return None
                for mode in strain:
                    if mode not in modes:
                        modes[mode] = np.zeros(ends[-1], dtype=complex)
                    modes[mode][end - (inside.stop - inside.start) : end] = strain[mode][inside]
            return modes, dict.fromkeys(modes, 1 + 0j)

        remembered = cache or waveform_cache(1)

        def source(parameters: Parameters) -> Polarizations | None:
            converted, _ = generator.parameter_conversion(dict(parameters))
            values = tuple([converted[key] for key in keys])
            # A conversion may hand its model arrays, which cannot be looked up.
            hashable = all(isinstance(value, Hashable) for value in values)
            return remembered(evaluate, values) if hashable else evaluate(values)

        return source

    carrier_at = at

    def dominant(self) -> "SourceModel":
        return replace(self, split=min(self.split, 1))
