"""A user's own Bilby source model, called on the nodes alone or on coarser even grids.

A model that needs even frequencies usually wraps one of Bilby's LAL models, which reads the spacing
from its array. Its value at a frequency seldom depends on that spacing. So a node whose bin number
is a multiple of 2 ** p can be read from a grid that has only every 2 ** p-th bin.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from bilby.gw import WaveformGenerator

from .._support.bilby_hooks import has_stock_methods
from .._support.types import Complexes, Floats, Integers, Parameters, Stored
from .generators import NO_MULTIBANDING, interpolates
from .lal_parameters import PRECESSING
from .model import (
    Polarizations,
    WaveformAtNodes,
    WaveformCache,
    mode_groups,
    private_arguments,
    waveform_cache,
)
from .traits import names_approximant

#: One of Bilby's source models: from frequencies and parameters to the polarizations.
BilbyModel: TypeAlias = Callable[..., Mapping[str, Complexes] | None]
#: The same at fixed nodes, from all its other arguments.
ModelAtNodes: TypeAlias = Callable[[Stored], Mapping[str, Complexes] | None]

#: The coarsest spacing, in Hz. Beyond it, nearly all of a call is the model's fixed cost.
COARSEST = 4.0
#: That fixed cost is about the cost of this many frequencies.
CALL_COST = 200
#: With fewer analysed bins than this, the full grid is as quick.
FEWEST_BINS = 1000


def is_plain_generator(generator: WaveformGenerator) -> bool:
    """Whether the generator does no more than convert parameters and call its source model."""
    steps = ["frequency_domain_strain", "_calculate_strain", "_strain_from_model"]
    return generator.frequency_domain_source_model is not None and has_stock_methods(
        generator, WaveformGenerator, [*steps, "_format_parameters"]
    )


def padded(frequencies: Floats, full: Floats) -> tuple[Floats, slice]:
    """Put `frequencies` between the full grid's first two bins and its last, and their place there.

    Models read the bin width and the band from the ends of their array, and skip f = 0.
    """
    before = full[:2][full[:2] < frequencies[0]]
    after = full[-1:][full[-1:] > frequencies[-1]]
    return np.r_[before, frequencies, after], slice(len(before), len(before) + len(frequencies))


def _with_modes(model: BilbyModel, modes: list, array: Floats, **arguments: object) -> object:
    return model(array, **arguments | {"mode_array": modes})


def own_harmonics(generator: WaveformGenerator) -> dict[str, BilbyModel]:
    """The source models that a user's model lists in its attribute `harmonics`.

    Without that, a model that names one of LAL's approximants may pass a `mode_array` on to it.
    """
    model = generator.frequency_domain_source_model
    arguments = generator.waveform_arguments
    groups = mode_groups(arguments) if model and names_approximant(arguments) else {}
    implied = {label: partial(_with_modes, model, modes) for label, modes in groups.items()}
    harmonics = getattr(model, "harmonics", implied)
    if not isinstance(harmonics, Mapping) or not all(map(callable, harmonics.values())):
        raise ValueError(
            f"The attribute harmonics of the source model {getattr(model, '__name__', model)} "
            "must be a dictionary from each harmonic's label to its source model"
        )
    return {str(label): part for label, part in harmonics.items()}


def _without_precession(arguments: Stored) -> Stored:
    """A binary that makes smooth carriers, and is inclined so that no harmonic vanishes."""
    if not PRECESSING | {"theta_jn"} <= set(arguments):
        return arguments
    aligned: Stored = {"theta_jn": 1.0}
    for body in "12":
        along = np.cos(arguments[f"tilt_{body}"])
        aligned[f"a_{body}"] = arguments[f"a_{body}"] * abs(along)
        aligned[f"tilt_{body}"] = np.arccos(np.copysign(1.0, along))
    return arguments | aligned


@dataclass(frozen=True)
class SourceModel:
    """The user's source model, or the first `split` of its harmonics, called on the nodes alone.

    aligned: whether each binary is taken without its precession.
    """

    generator: WaveformGenerator
    split: int
    aligned: bool = False
    name = "the source model at the nodes"

    @property
    def _models(self) -> dict[str, BilbyModel]:
        if self.split:
            return dict(list(own_harmonics(self.generator).items())[: self.split])
        return {"all": self.generator.frequency_domain_source_model}

    @property
    def harmonics(self) -> tuple[str, ...]:
        return tuple(self._models)

    def _at_nodes(self, model: BilbyModel, nodes: Floats) -> ModelAtNodes:
        array, inside = padded(nodes, self.generator.frequency_array)

        def evaluate(arguments: Stored) -> dict[str, Complexes] | None:
            strain = model(array.copy(), **arguments)
            return None if strain is None else {mode: strain[mode][inside] for mode in strain}

        return evaluate

    def at(
        self, frequencies: Sequence[Floats], cache: WaveformCache | None = None
    ) -> WaveformAtNodes:
        generator = self.generator
        pairs = zip(self._models.values(), frequencies, strict=True)
        calls = [self._at_nodes(model, nodes) for model, nodes in pairs]
        offsets = np.cumsum([0, *map(len, frequencies)])
        keys = sorted(generator.source_parameter_keys)

        def evaluate(values: tuple[object, ...]) -> Polarizations | None:
            arguments = dict(zip(keys, values, strict=True)) | generator.waveform_arguments
            if self.aligned:
                arguments = _without_precession(arguments)
            modes: dict[str, Complexes] = {}
            for index, call in enumerate(calls):
                if (strain := call(private_arguments(arguments))) is None:
                    return None
                for mode in strain:
                    if mode not in modes:
                        modes[mode] = np.zeros(offsets[-1], dtype=complex)
                    modes[mode][offsets[index] : offsets[index + 1]] = strain[mode]
            return modes, dict.fromkeys(modes, 1 + 0j)

        remembered = cache or waveform_cache(1)

        def source(parameters: Parameters) -> Polarizations | None:
            converted, _ = generator.parameter_conversion(dict(parameters))
            values = tuple([converted[key] for key in keys])
            # A conversion may hand its model arrays, which cannot be looked up.
            hashable = all(isinstance(value, Hashable) for value in values)
            return remembered(evaluate, values) if hashable else evaluate(values)

        return source

    def carrier_at(self, frequencies: Sequence[Floats]) -> WaveformAtNodes:
        return replace(self, aligned=True).at(frequencies)

    def dominant(self) -> Self:
        return replace(self, split=min(self.split, 1))


class EvenGrid(NamedTuple):
    """Every `stride`-th bin from zero to `last`, and the `rows` of the nodes that it serves."""

    stride: int
    last: int
    rows: Integers


def covering_grids(bins: Integers, widest: int, end: int, shortened: bool) -> list[EvenGrid]:
    """The cheapest few grids that hold all these ascending bins, with strides up to `widest`.

    They reach the bin `end`. With `shortened`, they may stop sooner, beyond their own last node.
    """
    strides = np.gcd(bins, 1 << max(widest.bit_length() - 1, 0))
    choices = np.unique(strides).tolist()

    def grid(finest: int, coarsest: int) -> EvenGrid:
        rows = np.flatnonzero((strides >= finest) & (strides <= coarsest))
        # LAL leaves the last frequency of a grid empty, and refuses a band that is very narrow.
        needed = max(bins[rows[-1]] + 2 * finest, 2 * bins[0])
        return EvenGrid(finest, min(int(needed), end) if shortened else end, rows)

    def cost(grids: list[EvenGrid]) -> float:
        return sum(CALL_COST + each.last / each.stride for each in grids)

    @cache
    def cheapest(first: int) -> list[EvenGrid]:
        """The cheapest even grids for the strides from `choices[first]` up."""
        plans = [
            [grid(choices[first], choices[last]), *cheapest(last + 1)]
            for last in range(first, len(choices))
        ]
        return min(plans, key=cost, default=[])

    return cheapest(0)


@dataclass(frozen=True)
class EvenGridModel(SourceModel):
    """A model that is called on coarser even grids.

    It is right at any bins, and quick at those that are multiples of a high power of 2.
    shortened: whether its values are also the same on a grid that stops at a lower frequency.
    """

    shortened: bool = True
    name = "the source model on coarser even grids"

    def _at_nodes(self, model: BilbyModel, nodes: Floats) -> ModelAtNodes:
        full = self.generator.frequency_array
        bins = np.searchsorted(full, nodes)
        grids = covering_grids(bins, int(COARSEST / full[1]), len(full) - 1, self.shortened)
        # LAL's interpolation errs more on a coarse grid, and saves nothing there.
        settings = NO_MULTIBANDING if interpolates(self.generator) else {}

        def evaluate(arguments: Stored) -> dict[str, Complexes] | None:
            modes: dict[str, Complexes] = {}
            for stride, last, rows in grids:
                array = full[: last + 1 : stride].copy()
                own = arguments | settings
                if own.get("maximum_frequency") and own["maximum_frequency"] > full[last]:
                    own = own | {"maximum_frequency": float(array[-1])}
                if (strain := model(array, **own)) is None:
                    return None
                for mode, values in strain.items():
                    modes.setdefault(mode, np.zeros(len(nodes), dtype=complex))
                    modes[mode][rows] = values[bins[rows] // stride]
            return modes

        return evaluate
