"""The harmonics of equal |m| in LAL's phenomenological models."""

from typing import TypeAlias

from .._support.types import Stored
from .traits import traits_of

#: By each harmonic's label, its (l, m) modes.
ModeGroups: TypeAlias = dict[str, list[tuple[int, int]]]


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
