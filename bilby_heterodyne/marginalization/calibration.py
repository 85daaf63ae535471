"""Calibration marginalization: Bilby's drawn response curves, taken at the nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers, Parameters, Signal
from ..detectors.calibration import curves_at
from ..detectors.response import Response
from ..detectors.routes import Route, SignalAtNodes, joined
from ..waveforms.model import Polarizations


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


def with_curves(
    respond: Response, curves: Curves | None, frequencies: Sequence[Floats]
) -> Response:
    """The response times the curve that `recalib_index` names, for points that have one."""
    if curves is None:
        return respond
    nodes = np.concatenate(frequencies)

    def recalibrated(polarizations: Polarizations, view: Parameters) -> Signal:
        strain, arrival = respond(polarizations, view)
        if "recalib_index" in view:
            index = range(len(curves))[int(view["recalib_index"])]
            strain *= curves.at(nodes, slice(index, index + 1))[..., 0]
        return strain, arrival

    return recalibrated


def signal_with_curves(
    route: Route, curves: Curves | None, frequencies: Sequence[Floats]
) -> SignalAtNodes:
    """The route's strain at these nodes, with the curve that a point names."""
    waveform, respond = route.parts_at(frequencies)
    return joined(waveform, with_curves(respond, curves, frequencies))


@vectorized
def curve_norms(
    terms: Complexes, curves: Complexes, pairs: Integers, h_h_weights: Complexes
) -> Floats:
    """One detector's (h|h) for each of its (nodes, curves) responses."""
    h_inner_h = np.zeros(curves.shape[1])
    for pair in range(len(h_h_weights)):
        i, j = pairs[0, pair], pairs[1, pair]
        weight = h_h_weights[pair] * terms[i].conjugate() * terms[j]
        left = curves[i]
        right = curves[j]
        for curve in range(len(h_inner_h)):
            h_inner_h[curve] += (weight * (left[curve].conjugate() * right[curve])).real
    return h_inner_h
