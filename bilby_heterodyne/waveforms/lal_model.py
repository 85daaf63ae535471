"""Bilby's stock LAL source models, by a direct call of LAL at the nodes."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import lal
import lalsimulation
import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw import source as bilby_source

from .._support.types import DOMAIN_ERRORS, Floats, Parameters, Stored
from .lal_calls import DISTANCE, ORDERS, Call, harmonic_calls, sequence_call, whole_call
from .lal_parameters import Binary, Reader, make_reader
from .model import (
    ModeGroups,
    Polarizations,
    WaveformAtNodes,
    WaveformCache,
    mode_groups,
    waveform_cache,
)
from .spin_taylor import Angles, full_grid_angles, rough_angles, twisted_call
from .traits import Traits, traits_of

#: The stock models, and the approximant that each takes when none is named.
STOCK_MODELS = {
    bilby_source.lal_binary_black_hole: "IMRPhenomPv2",
    bilby_source.lal_binary_neutron_star: "IMRPhenomPv2_NRTidal",
}
#: Set-up tries its probes on one grid after another, so the spins' evolution is kept for so many.
#: The likelihood's calls bring a cache of their own.
REMEMBERED_ANGLES = 256


def with_defaults(arguments: Stored, generator: WaveformGenerator) -> Stored:
    """Waveform arguments, with the defaults that Bilby gives a stock model of this generator."""
    defaults = {
        "reference_frequency": 50.0,
        "minimum_frequency": 20.0,
        "maximum_frequency": (generator.sampling_frequency or np.inf) / 2,
        "pn_amplitude_order": 0,
    }
    return defaults | dict.fromkeys(ORDERS, -1) | arguments


def stock_arguments(generator: WaveformGenerator) -> Stored:
    """The waveform arguments of a stock model, with its defaults."""
    approximant = {"waveform_approximant": STOCK_MODELS[generator.frequency_domain_source_model]}
    return with_defaults(approximant | generator.waveform_arguments, generator)


def stock_traits(generator: WaveformGenerator) -> Traits:
    """The traits of a stock model's approximant, and the defaults for any other model."""
    model = generator.frequency_domain_source_model
    if model in STOCK_MODELS:
        return traits_of(stock_arguments(generator))
    return Traits(time_domain=model is None or model is bilby_source.gwsignal_binary_black_hole)


def may_be_separable(generator: WaveformGenerator) -> bool:
    name = stock_arguments(generator)["waveform_approximant"]
    spins = lalsimulation.SimInspiralGetSpinSupportFromApproximant(
        lalsimulation.GetApproximantFromString(name)
    )
    return spins == lalsimulation.SIM_INSPIRAL_ALIGNEDSPIN and "HM" not in name


def _heaviest(arguments: Stored, last_node: float) -> float:
    """The greatest total mass, in kg, for which LAL may be given a sequence."""
    traits = traits_of(arguments)
    seconds = min(
        traits.highest_start / max(float(arguments["minimum_frequency"]), 1e-9),
        traits.highest_end / max(float(arguments["maximum_frequency"]), last_node),
    )
    return seconds * lal.MSUN_SI / lal.MTSUN_SI


def _carrier_binary(binary: Binary) -> Binary:
    """The binary without precession, whose phase has no wobble for other templates to undo.

    It is inclined, and its masses differ a little, so that no harmonic vanishes.
    """
    _, mass_1, mass_2, _, _, z1, _, _, z2, _, *tides = binary
    if abs(mass_1 - mass_2) < 2e-3 * mass_1:
        mean = math.sqrt(mass_1 * mass_2)
        mass_1 = mean * 1.001
        mass_2 = mean / 1.001
    return 0.0, mass_1, mass_2, 0.0, 0.0, z1, 0.0, 0.0, z2, 1.0, *tides


@dataclass(frozen=True)
class LalModel:
    """One of LAL's approximants, called directly.

    groups: the `harmonics.mode_groups`, or empty to take the waveform whole.
    separable: whether inclination and phase only scale the face-on waveform, as they do for an
        aligned-spin quadrupole. A change of either then needs no call of LAL.
    one_call: whether it is a costly model that is taken whole on purpose, as `lal_calls` explains.
    aligned: whether each binary is replaced by its `_carrier_binary`.
    rough_from: the start of the `rough_angles`, if it takes those for its SpinTaylor angles.
    """

    generator: WaveformGenerator
    groups: ModeGroups
    separable: bool = False
    one_call: bool = False
    aligned: bool = False
    rough_from: float | None = None

    def __getstate__(self) -> Stored:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _angles(self) -> Angles:
        grid = stock_arguments(self.generator), 1 / self.generator.duration
        if self.rough_from:
            return partial(rough_angles, *grid, self.rough_from)
        return partial(full_grid_angles, *grid)

    @cached_property
    def _own_cache(self) -> WaveformCache:
        return waveform_cache(REMEMBERED_ANGLES)

    @property
    def is_twisted(self) -> bool:
        """Whether its harmonics come from one evolution of the spins, as `spin_taylor` explains."""
        return bool(self.groups) and stock_traits(self.generator).separate_angles

    @property
    def name(self) -> str:
        return "a direct LAL call at the nodes" + (", for all harmonics" if self.one_call else "")

    @property
    def harmonics(self) -> tuple[str, ...]:
        return tuple(self.groups) or ("all",)

    def _call(
        self, arguments: Stored, frequencies: Sequence[Floats], cache: WaveformCache | None
    ) -> Call:
        if self.separable:
            return sequence_call(arguments, frequencies[0], face_on=True)
        if self.one_call:
            return whole_call(arguments, frequencies[0], 1 / self.generator.duration)
        if self.is_twisted:
            angles = partial(cache or self._own_cache, self._angles)
            return twisted_call(arguments, self.groups, frequencies, angles)
        return harmonic_calls(arguments, self.groups, frequencies)

    def at(
        self,
        frequencies: Sequence[Floats],
        cache: WaveformCache | None = None,
    ) -> WaveformAtNodes:
        arguments = stock_arguments(self.generator)
        separable = self.separable
        tidal = "lambda_1" in self.generator.source_parameter_keys
        settings = (
            self.generator.parameter_conversion,
            tidal,
            float(arguments["reference_frequency"]),
        )
        reading: tuple[tuple[str, ...], Reader] = ((), make_reader(frozenset(), *settings))

        polarizations = self._call(arguments, frequencies, cache)
        aligned = self.aligned
        remembered = cache or waveform_cache(1)
        traits = traits_of(arguments)
        mixed = traits.mixed
        swaps_spins = traits.swaps_spins
        heaviest = _heaviest(arguments, max(nodes[-1] for nodes in frequencies))

        def source(parameters: Parameters) -> Polarizations | None:
            nonlocal reading
            keys, read = reading
            if tuple(parameters) != keys:
                read = make_reader(frozenset(parameters), *settings)
                reading = tuple(parameters), read
            try:
                binary, distance = read(parameters)
                if distance <= 0 or binary[1] + binary[2] > heaviest or (mixed and binary[10]):
                    return None
                if aligned:
                    binary = _carrier_binary(binary)
                if swaps_spins and binary[1] == binary[2] and binary[5] != binary[8]:
                    return None
                if not separable:
                    scale = complex(DISTANCE / distance)
                    return remembered(polarizations, binary), {"plus": scale, "cross": scale}
                phase, mass_1, mass_2, x1, y1, z1, x2, y2, z2, iota, tide_1, tide_2 = binary
                scale = cmath.rect(DISTANCE / distance, 2 * phase)
                cosine = math.cos(iota)
                factors = {
                    "plus": scale * (0.5 + 0.5 * cosine * cosine),
                    "cross": -1j * cosine * scale,
                }
                binary = 0.0, mass_1, mass_2, x1, y1, z1, x2, y2, z2, 0.0, tide_1, tide_2
                return remembered(polarizations, binary), factors
            except DOMAIN_ERRORS:
                # Outside the model's domain. The exact likelihood says what Bilby makes of that.
                return None

        return source

    def dominant(self) -> "LalModel":
        return replace(self, groups=dict(list(self.groups.items())[:1]))

    def carrier_at(self, frequencies: Sequence[Floats]) -> WaveformAtNodes:
        model = self
        if self.one_call:  # The beats between harmonics would make the carrier wobble.
            groups = mode_groups(stock_arguments(self.generator))
            model = LalModel(self.generator, groups).dominant()
        return replace(model, aligned=True).at(frequencies)
