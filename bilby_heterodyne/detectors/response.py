"""The static response at the nodes: compiled for Bilby's detectors, and by a call for others."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import lal
import numpy as np
from bilby.gw.detector import Interferometer

from .._support.bilby_hooks import has_stock_methods
from .._support.compiling import bound, compiled
from .._support.types import Complexes, Floats, Parameters, Signal
from ..heterodyne.sums import shifted
from ..waveforms.model import Polarizations
from .calibration import calibration_keys, has_stock_calibration, recalibration

#: From polarizations, and the parameters as the detectors take them, to the strain at the nodes.
Response: TypeAlias = Callable[[Polarizations, Parameters], Signal]

#: Radians of sidereal time a second.
EARTH_ROTATION = 7.2921158553e-5
# Columns of the geometry array, after the nine of the detector tensor.
VERTEX = 9
START = 12
SIDEREAL = 13
ANTENNA_TIME = 14


def site_delay(ifo: Interferometer, time: float) -> Floats:
    """(3,), the detector's delays for sources along the equatorial axes. Zero if it has no site."""
    axes = [(0.0, 0.0), (np.pi / 2, 0.0), (0.0, np.pi / 2)]
    try:
        return np.nan_to_num([float(ifo.time_delay_from_geocenter(*axis, time)) for axis in axes])
    except (AttributeError, TypeError, ValueError, NotImplementedError):
        return np.zeros(3)


def site_light_time(ifo: Interferometer) -> float:
    return float(np.linalg.norm(site_delay(ifo, 1e9)))


def unshifting(
    interferometers: Sequence[Interferometer], frequencies: Floats
) -> Callable[[Complexes, Parameters], Signal]:
    """Split full strain into the time shift that Bilby's detectors would apply, and the rest.

    The split is exact whatever the detector does. It only needs to be near for the rest to be slow.
    """
    sites = [site_light_time(ifo) > 0 for ifo in interferometers]

    def split(strain: Complexes, view: Parameters) -> Signal:
        arrival = np.zeros(len(sites))
        if "geocent_time" in view:
            time = view["geocent_time"]
            for index, ifo in enumerate(interferometers):
                arrival[index] = time - ifo.start_time
                if sites[index] and "ra" in view and "dec" in view:
                    arrival[index] += ifo.time_delay_from_geocenter(view["ra"], view["dec"], time)
        return shifted(strain, -arrival, frequencies), arrival

    return split


@dataclass(frozen=True)
class OwnResponse:
    """The response of detectors whose own `get_detector_response` takes `frequencies`."""

    interferometers: Sequence[Interferometer]
    name = "each detector's own, at the nodes"

    def plain_geometry(self) -> None:
        """No compiled code can stand for this response."""

    def at(self, frequencies: Sequence[Floats]) -> Response:
        ends = np.cumsum([len(each) for each in frequencies])
        parts = [slice(end - len(each), end) for end, each in zip(ends, frequencies, strict=True)]
        split = unshifting(self.interferometers, np.concatenate(frequencies))

        def respond(polarizations: Polarizations, view: Parameters) -> Signal:
            modes, factors = polarizations
            strain = np.empty((len(self.interferometers), ends[-1]), dtype=complex)
            own = dict(view)
            for nodes, part in zip(frequencies, parts, strict=True):
                harmonic = {mode: factors[mode] * values[part] for mode, values in modes.items()}
                for row, ifo in zip(strain, self.interferometers, strict=True):
                    row[part] = ifo.get_detector_response(harmonic, own, frequencies=nodes)
            return split(strain, view)

        return respond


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
