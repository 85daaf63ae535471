"""Bilby's calibration models, applied at the nodes."""

import copy
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TypeAlias

import numpy as np
from bilby.gw.detector import Interferometer
from bilby.gw.detector.calibration import CubicSpline, Precomputed, Recalibrate

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats, Integers, Parameters

#: Multiplies (detectors, nodes) strain in place by the calibration that the parameters give.
Recalibration: TypeAlias = Callable[[Complexes, Parameters], None]


def has_stock_calibration(ifo: Interferometer) -> bool:
    return type(getattr(ifo, "calibration_model", None)) in (Recalibrate, CubicSpline, Precomputed)


def spline_keys(ifo: Interferometer) -> list[str]:
    """The knots of the detector's calibration spline, if it has one: amplitudes, then phases."""
    if not isinstance(model := getattr(ifo, "calibration_model", None), CubicSpline):
        return []
    knots = range(model.n_points)
    return [f"{model.prefix}{kind}_{n}" for kind in ("amplitude", "phase") for n in knots]


def calibration_keys(ifo: Interferometer) -> list[str]:
    """The parameters of the detector's calibration model, if it is one of Bilby's."""
    model = getattr(ifo, "calibration_model", None)
    return [model.prefix] if isinstance(model, Precomputed) else spline_keys(ifo)


def spline_shapes(ifo: Interferometer, frequencies: Floats) -> Floats:
    """(knots, frequencies), the spline through 1 at each knot and 0 at the others."""
    keys = spline_keys(ifo)
    model = copy.deepcopy(ifo.calibration_model)
    flat = dict.fromkeys(keys, 0.0)
    amplitudes = keys[: len(keys) // 2]
    factors = [model.get_calibration_factor(frequencies, **flat | {k: 1.0}) for k in amplitudes]
    return np.reshape(np.real(factors), (len(amplitudes), len(frequencies))) - 1


def calibrated_for(ifo: Interferometer, parameters: Parameters) -> Interferometer:
    """The detector, or a copy with no calibration model if the parameters have none of its keys.

    Bilby post-processes an injection like a sample, and an injection seldom has them.
    """
    if not (keys := calibration_keys(ifo)) or any(key in parameters for key in keys):
        return ifo
    plain = copy.copy(ifo)
    plain.calibration_model = Recalibrate()
    return plain


@vectorized
def _recalibrate(strain: Complexes, values: Floats, basis: Floats, starts: Integers) -> None:
    """Apply the splines in place. `values` holds each knot's amplitude, then each knot's phase."""
    amplitude = np.empty(strain.shape[1])
    phase = np.empty(strain.shape[1])
    for detector in range(len(strain)):
        amplitude[:] = 1.0
        phase[:] = 0.0
        for knot in range(starts[detector], starts[detector + 1]):
            shape = basis[knot]
            size = values[knot]
            angle = values[len(basis) + knot]
            for node in range(len(shape)):
                amplitude[node] += size * shape[node]
                phase[node] += angle * shape[node]
        row = strain[detector]
        for node in range(len(row)):
            square = phase[node] * phase[node]
            factor = amplitude[node] / (4 + square)
            row[node] *= complex(factor * (4 - square), factor * 4 * phase[node])


def _spline_action(
    interferometers: Sequence[Interferometer], frequencies: Floats
) -> Recalibration | None:
    """The calibration splines as a function of their knots.

    A spline is linear in its knots, so its action on the nodes is one matrix.
    """
    keys = [spline_keys(ifo) for ifo in interferometers]
    if not any(keys):
        return None
    basis = np.concatenate([spline_shapes(ifo, frequencies) for ifo in interferometers])
    offsets = np.cumsum([0] + [len(own) // 2 for own in keys])
    amplitudes = [key for own in keys for key in own[: len(own) // 2]]
    phases = [key for own in keys for key in own[len(own) // 2 :]]
    read = itemgetter(*amplitudes, *phases)
    count = 2 * len(basis)
    return lambda strain, view: _recalibrate(
        strain, np.fromiter(read(view), float, count), basis, offsets
    )


def curves_at(curves: Complexes, known: Floats, frequencies: Floats) -> Complexes:
    """Tabulated (curves, len(known)) responses at the nodes, linear across gaps and past ends."""
    upper = np.searchsorted(known, frequencies).clip(1, len(known) - 1)
    along = (frequencies - known[upper - 1]) / (known[upper] - known[upper - 1])
    return curves[:, upper - 1] * (1 - along) + curves[:, upper] * along


def recalibration(ifos: Sequence[Interferometer], nodes: Floats) -> Recalibration | None:
    """The action of the detectors' `CubicSpline` and `Precomputed` models, if they have any."""
    spline = _spline_action(ifos, nodes)
    tabulated = [
        (index, model.prefix, curves_at(np.asarray(model.curves), model.frequency_array, nodes))
        for index, model in enumerate(ifo.calibration_model for ifo in ifos)
        if isinstance(model, Precomputed)
    ]
    if not tabulated:
        return spline

    def apply(strain: Complexes, view: Parameters) -> None:
        if spline:
            spline(strain, view)
        for detector, key, curves in tabulated:
            strain[detector] *= curves[int(view[key])]

    return apply
