"""The dynamic response, which depends on time and frequency, at the nodes and on the full grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import lal
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer
from bilby.gw.detector.calibration import Recalibrate

from .._support.types import Complexes, Floats, Integers, Modes, Parameters, Signal
from ..heterodyne.sums import TURN, shifted
from ..waveforms.full_harmonics import QUADRUPOLE, harmonic_orders, weak_harmonics
from ..waveforms.model import Polarizations
from ..waveforms.time_to_merger import quadrupole_roots, read_inspiral, time_to_merger
from .antenna import project_dynamically, site_row
from .calibration import has_stock_calibration, recalibration
from .projection import EARTH_ROTATION, has_stock_response
from .response import Response

Bins: TypeAlias = Integers | slice
TENSOR_MODES = ("plus", "cross")
UNSCALED = dict.fromkeys(TENSOR_MODES, 1 + 0j)
#: The full grid is projected so many bins at a time, which then stay in the processor's cache.
BLOCK = 1 << 15


@dataclass(frozen=True)
class DynamicResponse:
    """Of Bilby's own detector class, to the waveforms of `generator`.

    held: Bilby makes a signal at the start of the data if it marginalizes the time. The Earth then
        stands as it does this many seconds later.
    """

    interferometers: Sequence[Interferometer]
    generator: WaveformGenerator
    earth_rotation: bool
    finite_arms: bool
    held: float = 0.0

    @property
    def options(self) -> dict[str, bool]:
        return {"earth_rotation": self.earth_rotation, "finite_arms": self.finite_arms}

    def with_options(self, changes: Mapping[str, bool]) -> Self:
        earth_rotation, finite_arms = (self.options | dict(changes)).values()
        return replace(self, earth_rotation=earth_rotation, finite_arms=finite_arms)

    @property
    def name(self) -> str:
        return "compiled, with " + " and ".join(key for key, is_on in self.options.items() if is_on)

    @cached_property
    def orders(self) -> tuple[int, ...]:
        """The m of each harmonic that sees the Earth at a time of its own."""
        return harmonic_orders(self.generator) if self.earth_rotation else (QUADRUPOLE,)

    def orders_of(self, harmonics: int) -> tuple[int, ...]:
        """The same for the first so many of a model's harmonics. One may stand for them all."""
        return (self.orders * harmonics)[:harmonics]

    @cached_property
    def _sidereal(self) -> float:
        start = lal.LIGOTimeGPS(float(self.interferometers[0].start_time))
        return lal.GreenwichMeanSiderealTime(start) % TURN

    def check(self, parameters: Parameters, modes: Modes) -> None:
        """Raise a ValueError if it cannot be right for these detectors or for this model."""
        named = "earth_rotation" if self.earth_rotation else "finite_arms"
        for ifo in self.interferometers:
            if not has_stock_response(ifo):
                raise ValueError(
                    f"{named} cannot be used with {ifo.name}, which has its own response"
                )
            if ifo.reference_time is not None:
                raise ValueError(f"{named} cannot be used with the reference_time of {ifo.name}")
        if set(modes) != set(TENSOR_MODES):
            raise ValueError(
                f"{named} needs the polarizations plus and cross alone, and the source model "
                f"gives {', '.join(modes)}"
            )
        try:
            self.angles(np.ones(1), parameters)
        except KeyError as error:
            raise ValueError(
                "earth_rotation needs the binary's masses, to find when it passes each frequency, "
                f"and the generator's parameter_conversion gives no {error.args[0]}"
            ) from None

    def angles(self, roots: Floats, parameters: Parameters) -> Floats:
        """The radians that the Earth turns between these `quadrupole_roots` and the merger."""
        if not self.earth_rotation:
            return np.zeros(len(roots))
        return EARTH_ROTATION * time_to_merger(roots, *read_inspiral(self.generator, parameters))

    def project(
        self,
        sites: Floats,
        polarizations: Polarizations,
        frequencies: Floats,
        angles: Floats,
        view: Parameters,
    ) -> Signal:
        """Without calibration. See `project_dynamically`."""
        modes, factors = polarizations
        first = self.interferometers[0]
        elapsed = float(view["geocent_time"] - first.start_time)
        is_stand_in = self.held and abs(elapsed) * first.sampling_frequency <= 2
        turned = EARTH_ROTATION * (elapsed + self.held if is_stand_in else elapsed)
        strain, delays = project_dynamically(
            sites,
            np.ascontiguousarray(modes["plus"], dtype=complex),
            np.ascontiguousarray(modes["cross"], dtype=complex),
            factors["plus"],
            factors["cross"],
            frequencies,
            angles,
            self.finite_arms,
            float(view["ra"] - self._sidereal - turned),
            float(view["dec"]),
            float(view["psi"]),
        )
        return strain, elapsed + delays

    def plain_geometry(self) -> None:
        """The compiled static projection cannot stand for this response."""

    def at(self, frequencies: Sequence[Floats]) -> Response:
        ifos = self.interferometers
        nodes = np.concatenate(frequencies)
        orders = self.orders_of(len(frequencies))
        roots = np.concatenate(list(map(quadrupole_roots, frequencies, orders)))
        sites = np.array(list(map(site_row, ifos)))
        recalibrate = recalibration(ifos, nodes)
        own_models = [row for row, ifo in enumerate(ifos) if not has_stock_calibration(ifo)]

        def respond(polarizations: Polarizations, view: Parameters) -> Signal:
            signal = self.project(sites, polarizations, nodes, self.angles(roots, view), view)
            if recalibrate:
                recalibrate(signal[0], view)
            for row in own_models:
                signal[0][row] *= _calibration(ifos[row], nodes, view)
            return signal

        return respond

    def harmonics(self, modes: Modes, view: Parameters, bins: Bins) -> list[Polarizations]:
        """In some bins of the full grid, the parts of the model's `modes` with the `orders`."""
        weak = weak_harmonics(self.generator, view) if len(self.orders) > 1 else []
        parts = [
            {name: each[name][bins] if each else 0 * modes[name][bins] for name in modes}
            for each in weak
        ]
        first = {name: modes[name][bins] - sum(each[name] for each in parts) for name in modes}
        return [(each, UNSCALED) for each in [first, *parts]]

    def on_full_grid(self, modes: Modes, ifo: Interferometer, view: Parameters) -> Complexes:
        """What stands for Bilby's `get_detector_response`."""
        site = site_row(ifo)[np.newaxis]
        mask = ifo.frequency_mask
        strain = np.zeros(len(mask), dtype=complex)
        for start in range(0, len(mask), BLOCK):
            block = slice(start, start + BLOCK)
            frequencies = ifo.frequency_array[block]
            roots = quadrupole_roots(frequencies, QUADRUPOLE)
            for order, part in zip(self.orders, self.harmonics(modes, view, block), strict=True):
                angles = self.angles(roots * math.cbrt(order / QUADRUPOLE), view)
                signal = self.project(site, part, frequencies, angles, view)
                strain[block] += np.where(mask[block], shifted(*signal, frequencies)[0], 0)
        if type(ifo.calibration_model) is not Recalibrate:
            strain[mask] *= _calibration(ifo, ifo.frequency_array[mask], view)
        return strain


def _calibration(ifo: Interferometer, frequencies: Floats, view: Parameters) -> Complexes:
    model = ifo.calibration_model
    return model.get_calibration_factor(frequencies, prefix=f"recalib_{ifo.name}_", **view)
