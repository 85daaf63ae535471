"""The response of Bilby's stock detectors to two tensor polarizations, compiled."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import lal
import numpy as np
from bilby.gw.detector import Interferometer
from bilby.gw.detector.calibration import CubicSpline, Precomputed, Recalibrate

from ..aliases import Complexes, Floats, Integers, Parameters, Signal
from ..compiling import compiled, vectorized
from ..quadrature.grid import Grid
from ..quadrature.sums import Totals, totals
from .sources import Polarizations, has_stock_methods

#: Radians of sidereal time a second.
EARTH_ROTATION = 7.2921158553e-5
# Columns of the geometry array, after the nine of the detector tensor.
VERTEX, START, SIDEREAL, ANTENNA_TIME = 9, 12, 13, 14


def is_stock_detector(ifo: Any) -> bool:
    methods = ["get_detector_response", "antenna_response", "time_delay_from_geocenter"]
    calibration = type(getattr(ifo, "calibration_model", None))
    known = calibration in (Recalibrate, CubicSpline, Precomputed)
    return known and has_stock_methods(ifo, Interferometer, methods)


def _geometry(ifo: Any) -> Floats:
    start, fixed = float(ifo.start_time), getattr(ifo, "reference_time", None)
    sidereal = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(start)) % (2 * math.pi)
    times = [start, sidereal, math.nan if fixed is None else fixed]
    return np.r_[ifo.detector_tensor.ravel(), ifo.vertex / lal.C_SI, times]


@compiled
def _contract(site: Floats, left: tuple[float, ...], right: tuple[float, ...]) -> float:
    total = 0.0
    for i in range(3):
        for j in range(3):
            total += site[3 * i + j] * left[i] * right[j]
    return total


@compiled
def project(
    plus: Complexes,
    cross: Complexes,
    plus_factor: complex,
    cross_factor: complex,
    ra: float,
    dec: float,
    psi: float,
    time: float,
    geometry: Floats,
) -> Signal:
    strain = np.empty((len(geometry), len(plus)), dtype=np.complex128)
    arrival = np.empty(len(geometry))
    sin_dec, cos_dec = math.sin(dec), math.cos(dec)
    sin_2psi, cos_2psi = math.sin(2 * psi), math.cos(2 * psi)
    for detector, site in enumerate(geometry):
        # Subtract the GPS times first: their sum with a delay would round to 2e-7 s.
        elapsed = time - site[START]
        hour = ra - site[SIDEREAL] - EARTH_ROTATION * elapsed
        sine, cosine = math.sin(hour), math.cos(hour)
        towards = cos_dec * (site[VERTEX] * cosine + site[VERTEX + 1] * sine)
        arrival[detector] = elapsed - (towards + site[VERTEX + 2] * sin_dec)
        if not math.isnan(site[ANTENNA_TIME]):
            hour += EARTH_ROTATION * (time - site[ANTENNA_TIME])
            sine, cosine = math.sin(hour), math.cos(hour)
        west, north = (sine, -cosine, 0.0), (-sin_dec * cosine, -sin_dec * sine, cos_dec)
        even = _contract(site, west, west) - _contract(site, north, north)
        odd = 2 * _contract(site, west, north)
        f_plus = plus_factor * (even * cos_2psi + odd * sin_2psi)
        f_cross = cross_factor * (odd * cos_2psi - even * sin_2psi)
        for node in range(len(plus)):
            strain[detector, node] = f_plus * plus[node] + f_cross * cross[node]
    return strain, arrival


@compiled
def _projected_totals(
    plus: Complexes, cross: Complexes, plus_factor: complex, cross_factor: complex,
    ra: float, dec: float, psi: float, time: float, geometry: Floats, arrays: Any,
) -> Totals:  # fmt: skip
    strain, arrival = project(plus, cross, plus_factor, cross_factor, ra, dec, psi, time, geometry)
    return totals(strain, arrival, *arrays)


@vectorized
def _recalibrate(strain: Complexes, values: Floats, basis: Floats, starts: Integers) -> None:
    """Apply the splines in place. `values` holds each knot's amplitude, then each knot's phase."""
    amplitude, phase = np.empty(strain.shape[1]), np.empty(strain.shape[1])
    for detector in range(len(strain)):
        amplitude[:], phase[:] = 1.0, 0.0
        for knot in range(starts[detector], starts[detector + 1]):
            shape, size, angle = basis[knot], values[knot], values[len(basis) + knot]
            for node in range(len(shape)):
                amplitude[node] += size * shape[node]
                phase[node] += angle * shape[node]
        row = strain[detector]
        for node in range(len(row)):
            square = phase[node] * phase[node]
            factor = amplitude[node] / (4 + square)
            row[node] *= complex(factor * (4 - square), factor * 4 * phase[node])


def _spline_action(
    interferometers: Sequence[Any], frequencies: Floats
) -> Callable[[Complexes, Parameters], None] | None:
    """A spline is linear in its knots, so its action on the nodes is one matrix."""
    keys: dict[str, list[str]] = {"amplitude": [], "phase": []}
    shapes, starts = [], [0]
    for ifo in interferometers:
        if isinstance(ifo.calibration_model, CubicSpline):
            model = copy.deepcopy(ifo.calibration_model)
            names = {
                kind: [f"{model.prefix}{kind}_{knot}" for knot in range(model.n_points)]
                for kind in keys
            }
            flat = dict.fromkeys(names["amplitude"] + names["phase"], 0.0)
            for name in names["amplitude"]:
                shapes.append(model.get_calibration_factor(frequencies, **(flat | {name: 1.0})) - 1)
            for kind in keys:
                keys[kind] += names[kind]
        starts.append(len(shapes))
    if not shapes:
        return None
    read, count = itemgetter(*keys["amplitude"], *keys["phase"]), 2 * len(shapes)
    basis, offsets = np.ascontiguousarray(np.real(shapes)), np.array(starts)
    return lambda strain, view: _recalibrate(
        strain, np.fromiter(read(view), float, count), basis, offsets
    )


def curves_at(curves: Complexes, known: Floats, frequencies: Floats) -> Complexes:
    """Tabulated (curves, len(known)) responses at the nodes, linear across gaps and past ends."""
    upper = np.searchsorted(known, frequencies).clip(1, len(known) - 1)
    along = (frequencies - known[upper - 1]) / (known[upper] - known[upper - 1])
    return curves[:, upper - 1] * (1 - along) + curves[:, upper] * along


@dataclass(frozen=True)
class CompiledResponse:
    interferometers: Sequence[Any]
    name = "compiled"

    def at(self, frequencies: Sequence[Floats]) -> Callable[[Polarizations, Parameters], Signal]:
        nodes = np.concatenate(frequencies)
        geometry = np.array([_geometry(ifo) for ifo in self.interferometers])
        spline = _spline_action(self.interferometers, nodes)
        tabulated = [
            (index, model.prefix, curves_at(np.asarray(model.curves), model.frequency_array, nodes))
            for index, model in enumerate(ifo.calibration_model for ifo in self.interferometers)
            if isinstance(model, Precomputed)
        ]

        def respond(polarizations: Polarizations, view: Parameters) -> Signal:
            modes, factors = polarizations
            signal = project(
                modes["plus"],
                modes["cross"],
                factors["plus"],
                factors["cross"],
                float(view["ra"]),
                float(view["dec"]),
                float(view["psi"]),
                float(view["geocent_time"]),
                geometry,
            )
            if spline:
                spline(signal[0], view)
            for detector, key, curves in tabulated:
                signal[0][detector] *= curves[int(view[key])]
            return signal

        return respond

    def totals_at(self, grid: Grid) -> Callable[[Polarizations, Parameters], Totals] | None:
        """The response and the grid's sums in one trip from Python, unless there is calibration."""
        if any(type(ifo.calibration_model) is not Recalibrate for ifo in self.interferometers):
            return None
        geometry, arrays = np.array([_geometry(ifo) for ifo in self.interferometers]), grid.arrays

        def respond(polarizations: Polarizations, view: Parameters) -> Totals:
            modes, factors = polarizations
            return _projected_totals(
                modes["plus"], modes["cross"], factors["plus"], factors["cross"],
                float(view["ra"]), float(view["dec"]), float(view["psi"]),
                float(view["geocent_time"]), geometry, arrays,
            )  # fmt: skip

        return respond
