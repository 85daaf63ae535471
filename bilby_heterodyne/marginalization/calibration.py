"""Calibration marginalization: Bilby's drawn response curves, taken at the nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..aliases import Complexes, Floats, Integers, Parameters, Signal
from ..compiling import vectorized
from ..signal.projection import curves_at
from ..signal.routes import SignalAtNodes


@dataclass(frozen=True)
class Curves:
    """For each detector, its (curves, bins) responses and the frequencies of those bins."""

    draws: tuple[Complexes, ...]
    frequencies: tuple[Floats, ...]

    def __len__(self) -> int:
        return len(self.draws[0])

    def at(self, nodes: Floats, chosen: slice = slice(None)) -> Complexes:
        """(detectors, nodes, curves)."""
        pairs = zip(self.draws, self.frequencies, strict=True)
        values = [curves_at(draws[chosen], known, nodes).T for draws, known in pairs]
        return np.ascontiguousarray(values, dtype=complex)


def signal_with_curves(
    signal_at: SignalAtNodes, curves: Curves | None, frequencies: Sequence[Floats]
) -> SignalAtNodes:
    """Apply the curve that `recalib_index` names, for points that have one."""
    if curves is None:
        return signal_at
    nodes = np.concatenate(frequencies)

    def recalibrated(parameters: Parameters, view: Parameters) -> Signal | None:
        signal = signal_at(parameters, view)
        if signal is None or "recalib_index" not in view:
            return signal
        index = range(len(curves))[int(view["recalib_index"])]
        return signal[0] * curves.at(nodes, slice(index, index + 1))[..., 0], signal[1]

    return recalibrated


@vectorized
def curve_norms(terms: Complexes, curves: Complexes, pairs: Integers, gram: Complexes) -> Floats:
    """One detector's (h|h) for each of its (nodes, curves) responses."""
    norms = np.zeros(curves.shape[1])
    for pair in range(len(gram)):
        i, j = pairs[0, pair], pairs[1, pair]
        weight, left, right = gram[pair] * terms[i].conjugate() * terms[j], curves[i], curves[j]
        for curve in range(len(norms)):
            norms[curve] += (weight * (left[curve].conjugate() * right[curve])).real
    return norms
