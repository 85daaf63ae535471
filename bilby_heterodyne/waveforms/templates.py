"""A binary's quadrupole at a few frequencies, in microseconds, for the sampler's emulator.

It must precess as the user's model does: in the closed form of Chatziioannou et al. (2017,
arXiv:1703.03967), or by evolving the spins. The two differ by enough to change ln L by about 1.
"""

import contextlib
import math
from collections.abc import Sequence

import lal
import numpy as np
from bilby.gw import WaveformGenerator

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Parameters
from .guides import SEARCH_MODEL, guide_arguments, is_gwsignal
from .lal_calls import sequence_call
from .lal_model import stock_traits, with_defaults
from .lal_parameters import Binary, make_reader
from .spin_evolution import evolved_spinors
from .traits import names_approximant, traits_of

#: The quadrupole model whose precession has the closed form.
CLOSED_FORM_MODEL = "IMRPhenomXP"


def _reference_frequency(generator: WaveformGenerator) -> float:
    arguments = with_defaults(generator.waveform_arguments, generator)
    return float(arguments["reference_frequency"] or arguments["minimum_frequency"])


def read_binaries(generator: WaveformGenerator, points: Sequence[Parameters]) -> list[Binary]:
    """The generator's conversion must give Bilby's parameters of a binary."""
    tidal = {"lambda_1", "lambda_2"} <= set(generator.source_parameter_keys)
    convert = generator.parameter_conversion
    read = make_reader(frozenset(points[0]), convert, tidal, _reference_frequency(generator))
    return [read(point)[0] for point in points]


def _polarizations(
    generator: WaveformGenerator, approximant: str, binaries: Sequence[Binary], frequencies: Floats
) -> Complexes:
    """(2, binaries, frequencies), plus and cross without tides. They are zero where LAL fails."""
    call = sequence_call(
        with_defaults(guide_arguments(generator, approximant), generator), frequencies
    )
    strain = np.zeros((2, len(binaries), len(frequencies)), dtype=complex)
    for row, binary in enumerate(binaries):
        with contextlib.suppress(*DOMAIN_ERRORS):
            modes = call((*binary[:10], 0.0, 0.0))
            strain[0, row] = modes["plus"]
            strain[1, row] = modes["cross"]
    return np.nan_to_num(strain, posinf=0, neginf=0)


def aligned_templates(
    generator: WaveformGenerator, binaries: Sequence[Binary], frequencies: Floats
) -> Complexes:
    """(binaries, frequencies), each seen face-on and without the spins in the orbit's plane."""
    aligned = [(0.0, *b[1:3], 0.0, 0.0, b[5], 0.0, 0.0, b[8], 0.0) for b in binaries]
    return _polarizations(generator, SEARCH_MODEL, aligned, frequencies)[0]


def _evolves_spins(generator: WaveformGenerator) -> bool:
    """A user's own model is taken to be like the approximant that its arguments name."""
    arguments = generator.waveform_arguments
    if names_approximant(arguments):
        return traits_of(arguments).evolves_spins
    return is_gwsignal(generator) or stock_traits(generator).time_domain


def _spinors(binary: Binary, frequencies: Floats) -> Complexes:
    """See `evolved_spinors`. The first of the frequencies is the reference."""
    phase, mass_1, mass_2, *spins, iota, _, _ = binary
    total = mass_1 + mass_2
    speeds = np.cbrt(math.pi * total / lal.MSUN_SI * lal.MTSUN_SI * frequencies)
    sight = math.sin(iota) * math.sin(phase), math.sin(iota) * math.cos(phase), math.cos(iota)
    return evolved_spinors(mass_1 / total, np.array(spins), sight, speeds)


def circular_templates(
    generator: WaveformGenerator, binaries: Sequence[Binary], frequencies: Floats
) -> Complexes:
    """(binaries, 2, frequencies), the right-handed and the left-handed polarization."""
    if not _evolves_spins(generator):
        plus, cross = _polarizations(generator, CLOSED_FORM_MODEL, binaries, frequencies)
        return np.stack([plus + 1j * cross, plus - 1j * cross], axis=1) / 2
    sequence = np.r_[_reference_frequency(generator), frequencies]
    spinors = np.nan_to_num([_spinors(binary, sequence) for binary in binaries], posinf=0, neginf=0)
    return aligned_templates(generator, binaries, frequencies)[:, np.newaxis] * spinors**4
