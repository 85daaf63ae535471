"""The response of any detector, through its own `get_detector_response`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from bilby.gw.detector import Interferometer

from .._support.types import Complexes, Floats, Parameters, Signal
from ..heterodyne.sums import shifted
from ..waveforms.model import Polarizations

#: From polarizations, and the parameters as the detectors take them, to the strain at the nodes.
Response: TypeAlias = Callable[[Polarizations, Parameters], Signal]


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
    """For detectors whose `get_detector_response` takes `frequencies`."""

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
