"""The response of Bilby's stock detectors to two tensor polarizations, compiled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import lal
import numpy as np
from bilby.gw.detector import Interferometer

from .._support.compiling import bound, compiled
from .._support.overrides import has_stock_methods
from .._support.types import Complexes, Floats, Parameters, Signal
from ..waveforms.model import Polarizations
from .calibration import calibration_keys, has_stock_calibration, recalibration
from .response import Response

#: Radians of sidereal time a second.
EARTH_ROTATION = 7.2921158553e-5
# Columns of the geometry array, after the nine of the detector tensor.
VERTEX = 9
START = 12
SIDEREAL = 13
ANTENNA_TIME = 14


def has_stock_response(ifo: Interferometer) -> bool:
    methods = ["get_detector_response", "antenna_response", "time_delay_from_geocenter"]
    return has_stock_methods(ifo, Interferometer, methods)


def is_stock_detector(ifo: Interferometer) -> bool:
    return has_stock_calibration(ifo) and has_stock_response(ifo)


def site_geometry(ifo: Interferometer) -> Floats:
    """(15,): the detector tensor, the vertex in light seconds, and the times named above."""
    start = float(ifo.start_time)
    fixed = getattr(ifo, "reference_time", None)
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
    geometry: Floats,
    plus: Complexes,
    cross: Complexes,
    plus_factor: complex,
    cross_factor: complex,
    ra: float,
    dec: float,
    psi: float,
    time: float,
) -> Signal:
    """The strain in each detector, whose row of `geometry` is its `site_geometry`."""
    strain = np.empty((len(geometry), len(plus)), dtype=np.complex128)
    arrival = np.empty(len(geometry))
    sin_dec = math.sin(dec)
    cos_dec = math.cos(dec)
    sin_2psi = math.sin(2 * psi)
    cos_2psi = math.cos(2 * psi)
    for detector, site in enumerate(geometry):
        # Subtract the GPS times first: their sum with a delay would round to 2e-7 s.
        elapsed = time - site[START]
        hour = ra - site[SIDEREAL] - EARTH_ROTATION * elapsed
        sine = math.sin(hour)
        cosine = math.cos(hour)
        towards = cos_dec * (site[VERTEX] * cosine + site[VERTEX + 1] * sine)
        arrival[detector] = elapsed - (towards + site[VERTEX + 2] * sin_dec)
        if not math.isnan(site[ANTENNA_TIME]):
            hour += EARTH_ROTATION * (time - site[ANTENNA_TIME])
            sine = math.sin(hour)
            cosine = math.cos(hour)
        west = (sine, -cosine, 0.0)
        north = (-sin_dec * cosine, -sin_dec * sine, cos_dec)
        even = _contract(site, west, west) - _contract(site, north, north)
        odd = 2 * _contract(site, west, north)
        f_plus = plus_factor * (even * cos_2psi + odd * sin_2psi)
        f_cross = cross_factor * (odd * cos_2psi - even * sin_2psi)
        row = strain[detector]
        for node in range(len(plus)):
            row[node] = f_plus * plus[node] + f_cross * cross[node]
    return strain, arrival


@dataclass(frozen=True)
class CompiledResponse:
    """The response of Bilby's own detector class and calibration models."""

    interferometers: Sequence[Interferometer]
    name = "compiled"

    def geometry(self) -> Floats:
        return np.array([site_geometry(ifo) for ifo in self.interferometers])

    def plain_geometry(self) -> Floats | None:
        """The geometry, if the response needs nothing else."""
        return None if any(map(calibration_keys, self.interferometers)) else self.geometry()

    def at(self, frequencies: Sequence[Floats]) -> Response:
        recalibrate = recalibration(self.interferometers, np.concatenate(frequencies))
        strain = np.zeros(1, dtype=complex)
        projected = bound(project, (self.geometry(),), (strain, strain, 0j, 0j, 0.0, 0.0, 0.0, 0.0))

        def respond(polarizations: Polarizations, view: Parameters) -> Signal:
            modes, factors = polarizations
            signal = projected(
                modes["plus"],
                modes["cross"],
                factors["plus"],
                factors["cross"],
                view["ra"],
                view["dec"],
                view["psi"],
                view["geocent_time"],
            )
            if recalibrate:
                recalibrate(signal[0], view)
            return signal

        return respond
