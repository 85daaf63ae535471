"""The response of a detector that turns with the Earth and has arms of finite length.

Each frequency sees the Earth as it stood when the signal passed that frequency. Each arm's term
takes the transfer function of light's round trip along it (Rakhmanov et al. 2008, arXiv:0808.3805).
The Earth's orbit is left out.
"""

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

from .._support.compiling import compiled, vectorized
from .._support.types import Complexes, Floats, Integers, Modes, Parameters, Signal
from ..heterodyne.sums import TURN, phasor, shifted
from ..waveforms.harmonic_times import (
    QUADRUPOLE,
    harmonic_orders,
    quadrupole_roots,
    read_inspiral,
    time_to_merger,
    weak_harmonics,
)
from ..waveforms.model import Polarizations
from .calibration import has_stock_calibration, recalibration
from .response import EARTH_ROTATION, Response, has_stock_response

#: A site as compiled code takes it, since a loop over an array's entries would not be vectorized.
Site = tuple[float, float, float, float, float, float, float, float, float, float]

Bins: TypeAlias = Integers | slice
TENSOR_MODES = ("plus", "cross")
UNSCALED = dict.fromkeys(TENSOR_MODES, 1 + 0j)
#: The full grid is projected so many bins at a time, which then stay in the processor's cache.
BLOCK = 1 << 15


def site_row(ifo: Interferometer) -> Floats:
    """(10,): both arms' directions, and their length and the vertex in light seconds."""
    site = ifo.geometry
    return np.r_[site.x, site.y, 1000 * site.length / lal.C_SI, site.vertex / lal.C_SI]


@compiled
def as_site(row: Floats) -> Site:
    """Read a site from the last entries of `row`, which are a `site_row`."""
    r = row[-10:]
    return r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9]


@compiled
def arm_transfer(cycles: float, cosine: float) -> complex:
    """The transfer function of an arm so many wavelengths long, at this cosine to the wave."""
    # The offset keeps sin(x) / x defined for an arm of no length.
    out = abs(cycles * (1 - cosine)) / 2 + 1e-30
    back = abs(cycles * (1 + cosine)) / 2 + 1e-30
    outward = phasor(-out)
    backward = phasor(back)
    return outward * (backward.imag / (-2 * TURN * back)) + backward * (
        outward.imag / (2 * TURN * out)
    )


@compiled
def _arm_terms(
    x: float, y: float, z: float, hour: complex, dec: complex, cycles: float
) -> tuple[complex, complex]:
    outward = x * hour.real + y * hour.imag
    west = x * hour.imag - y * hour.real
    north = z * dec.real - outward * dec.imag
    transfer = arm_transfer(cycles, -(outward * dec.real + z * dec.imag))
    return transfer * (0.5 * (west * west - north * north)), transfer * (west * north)


@compiled
def antenna_patterns(
    site: Site, hour: complex, dec: complex, turn: complex, frequency: float, arm_frequency: float
) -> tuple[complex, complex]:
    """F+ and Fx at psi = 0, with the change in the delay since the merger's as a phase.

    hour, dec: exp(1j angle), of the source's longitude over the Earth at the merger, and of its
        declination. turn: the same of the angle through which the Earth has yet to turn.
    arm_frequency: `frequency`, or zero for arms of no length.
    """
    then = hour * turn
    cycles = arm_frequency * site[6]
    x_plus, x_cross = _arm_terms(site[0], site[1], site[2], then, dec, cycles)
    y_plus, y_cross = _arm_terms(site[3], site[4], site[5], then, dec, cycles)
    moved = hour - then
    doppler = phasor(frequency * dec.real * (site[7] * moved.real + site[8] * moved.imag))
    return (x_plus - y_plus) * doppler, (x_cross - y_cross) * doppler


@vectorized
def project_dynamically(
    sites: Floats,
    plus: Complexes,
    cross: Complexes,
    plus_factor: complex,
    cross_factor: complex,
    frequencies: Floats,
    angles: Floats,
    finite_arms: bool,
    longitude: float,
    declination: float,
    psi: float,
) -> tuple[Complexes, Floats]:
    """Each detector's strain, (detectors, nodes), and the merger's delay, which that lacks.

    sites: (detectors, 10), each a `site_row`.
    angles: (nodes,), the radians through which the Earth turns between there and the merger.
    """
    hour = phasor(-longitude / TURN)
    dec = phasor(-declination / TURN)
    twice = phasor(-psi / math.pi)
    length = 1.0 if finite_arms else 0.0
    strain = np.empty((len(sites), len(plus)), dtype=np.complex128)
    delays = np.empty(len(sites))
    for detector in range(len(sites)):
        site = as_site(sites[detector])
        towards = dec.real * (site[7] * hour.real + site[8] * hour.imag)
        delays[detector] = -(towards + site[9] * dec.imag)
        row = strain[detector]
        for n in range(len(row)):
            turn = phasor(angles[n] * (-1 / TURN))
            f = frequencies[n]
            even, odd = antenna_patterns(site, hour, dec, turn, f, f * length)
            p = plus_factor * plus[n]
            c = cross_factor * cross[n]
            row[n] = even * (p * twice.real - c * twice.imag) + odd * (
                p * twice.imag + c * twice.real
            )
    return strain, delays


@dataclass(frozen=True)
class DynamicResponse:
    """The dynamic response of Bilby's own detector class, to the waveforms of `generator`.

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

    @property
    def sites(self) -> Floats:
        """(detectors, 10), each a `site_row`."""
        return np.array(list(map(site_row, self.interferometers)))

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
        """The strain and the arrival times without calibration, by `project_dynamically`.

        See `project_dynamically`.
        """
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
        sites = self.sites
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
        """Split `modes` into the harmonics with the `orders`, in some bins of the full grid."""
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
