"""The protocol of a waveform model, its harmonics, and the cache that all its grids share.

A harmonic is the part of a waveform whose phase is one multiple of the orbital phase. The ratio
of two waveforms varies slowly only harmonic by harmonic, so each has its own nodes.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Protocol, TypeAlias, TypeVar

import lal
import numpy as np

from .._support.types import Complexes, Floats, Parameters, Stored
from .traits import traits_of

#: By each harmonic's label, its (l, m) modes.
ModeGroups: TypeAlias = dict[str, list[tuple[int, int]]]

#: Each polarization over the nodes of all harmonics, and the factor that each is to take.
Polarizations: TypeAlias = tuple[dict[str, Complexes], dict[str, complex]]
#: Gives all harmonics of one binary, or None where the model has no waveform.
WaveformAtNodes: TypeAlias = Callable[[Parameters], Polarizations | None]
Waveform = TypeVar("Waveform")


def mode_groups(arguments: Stored) -> ModeGroups:
    """The `mode_array` of each harmonic, strongest first. Empty for a model with one harmonic.

    A precessing model's modes are those of the co-precessing frame.
    """
    modes = list(traits_of(arguments).modes)
    if modes and arguments.get("mode_array") is not None:
        modes = [(int(float(ell)), int(float(m))) for ell, m in arguments["mode_array"]]
    orders = sorted({abs(m) for _, m in modes}, key=lambda m: (m != 2, m != 3, m))
    groups = {f"|m|={order}": [mode for mode in modes if abs(mode[1]) == order] for order in orders}
    return groups if len(groups) > 1 else {}


class WaveformCache(Protocol):
    """Gives ``function(*arguments)``, from memory if that very call was made lately."""

    def __call__(self, function: Callable[..., Waveform], /, *arguments: Hashable) -> Waveform: ...


def private_arguments(arguments: Stored) -> Stored:
    """Waveform arguments with copies of LAL's dictionaries, into which Bilby writes the others."""
    return {
        key: lal.DictDuplicate(value) if isinstance(value, lal.Dict) else value
        for key, value in arguments.items()
    }


def waveform_cache(size: int) -> WaveformCache:
    """A cache of the last `size` waveforms."""
    return lru_cache(size)(operator.call)


class WaveformModel(Protocol):
    """A binary's polarizations at chosen frequencies, harmonic by harmonic."""

    @property
    def name(self) -> str:
        """How the waveform is made, in words for the log."""

    @property
    def harmonics(self) -> tuple[str, ...]:
        """The harmonics' labels, with the dominant one first."""

    def at(
        self, frequencies: Sequence[Floats], cache: WaveformCache | None = None
    ) -> WaveformAtNodes:
        """The model at ascending frequencies in Hz, one array for each harmonic.

        Points that differ in nothing that the model takes share an entry of `cache`.
        """

    def dominant(self) -> "WaveformModel":
        """The first harmonic alone."""

    def carrier_at(self, frequencies: Sequence[Floats]) -> WaveformAtNodes:
        """Like `at`, but free to change the point for one that makes smoother carriers."""


def reusing(
    model: WaveformModel,
    coarser: WaveformAtNodes,
    known: Sequence[Floats],
    frequencies: Sequence[Floats],
    cache: WaveformCache,
) -> WaveformAtNodes:
    """`model.at(frequencies)`, with the values at the `known` ones taken from `coarser`.

    That has just been called for the same point, and so its answer is in the cache.
    """
    # Some models take the start of their spins' evolution from the first frequency.
    new = [
        np.union1d(own[:1], np.setdiff1d(own, old))
        for own, old in zip(frequencies, known, strict=True)
    ]
    rest = model.at(new, cache)
    places = {node: place for place, node in enumerate(_labelled(known) + _labelled(new))}
    rows = np.array([places[each] for each in _labelled(frequencies)])

    def waveform(parameters: Parameters) -> Polarizations | None:
        if not ((first := coarser(parameters)) and (second := rest(parameters))):
            return None
        modes = {
            name: np.concatenate([first[0][name], own])[rows] for name, own in second[0].items()
        }
        return modes, first[1]

    return waveform


def _labelled(frequencies: Sequence[Floats]) -> list[tuple[int, float]]:
    return [(harmonic, each) for harmonic, own in enumerate(frequencies) for each in own.tolist()]
