"""A plain call of a model that wraps LAL's, as a test of general relativity does."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import common
import bilby
import numpy as np
from bilby.gw.source import lal_binary_black_hole, lal_binary_neutron_star
from cases import LIGHT, NEUTRON_STARS, PRECESSING

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.parameters.space import make_space
from bilby_heterodyne.simulation import Simulation, posterior_walk
from bilby_heterodyne.waveforms.generators import NO_MULTIBANDING

CASES = [
    (LIGHT, {}),
    (replace(PRECESSING, approximant="IMRPhenomXP", duration=16), {}),
    (replace(PRECESSING, duration=16), {}),
    (replace(PRECESSING, duration=16), NO_MULTIBANDING),
    (replace(NEUTRON_STARS, approximant="IMRPhenomPv2_NRTidalv2"), {}),
    (NEUTRON_STARS, {}),
]
POINTS = 40


def dispersed(modes: dict, frequencies: np.ndarray, dispersion: float) -> dict:
    """With a phase of `dispersion` radians at 50 Hz, which falls as a massive graviton's does."""
    turn = np.exp(50j * dispersion / np.maximum(frequencies, 1))
    return {name: turn * strain for name, strain in modes.items()}


def black_holes(
    frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl,
    theta_jn, phase, dispersion, **arguments,
):  # fmt: skip
    binary = mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl
    modes = lal_binary_black_hole(frequency_array, *binary, theta_jn, phase, **arguments)
    return dispersed(modes, frequency_array, dispersion)


def neutron_stars(
    frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl,
    theta_jn, phase, lambda_1, lambda_2, dispersion, **arguments,
):  # fmt: skip
    binary = mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl
    tides = lambda_1, lambda_2
    modes = lal_binary_neutron_star(frequency_array, *binary, theta_jn, phase, *tides, **arguments)
    return dispersed(modes, frequency_array, dispersion)


def generator(case: Simulation, arguments: dict) -> Any:
    stock = case.generator(**arguments)
    return bilby.gw.WaveformGenerator(
        duration=stock.duration,
        sampling_frequency=stock.sampling_frequency,
        frequency_domain_source_model=neutron_stars if "lambda_1" in case.source else black_holes,
        parameter_conversion=stock.parameter_conversion,
        waveform_arguments=stock.waveform_arguments,
    )


def measure(case: Simulation, arguments: dict) -> dict:
    ifos, priors = case.interferometers(), case.priors()
    priors["dispersion"] = bilby.core.prior.Uniform(-3, 3)
    space = make_space(priors)
    ours, seconds = common.timed(
        lambda: HeterodynedGravitationalWaveTransient(
            ifos, generator(case, arguments), priors=priors
        )
    )
    exact = bilby.gw.GravitationalWaveTransient(ifos, generator(case, arguments))
    start = case.injection | {"dispersion": 0.0}
    near = posterior_walk(common.ratio_of(ours), space, start, POINTS, steps=20)
    error = abs(common.values(ours, near) - common.values(exact, near)).max()
    own, theirs = common.seconds_per_call([(common.ratio_of(each), near) for each in (ours, exact)])
    return {
        "model": case.approximant,
        "LAL's interpolation turned off": bool(arguments),
        "data (s)": case.duration,
        "route": ours.meta_data["heterodyne"]["route"],
        "set-up (s)": seconds,
        "exact (ms)": 1e3 * theirs,
        "exact over ours": theirs / own,
        "max error": error,
    }


def main(scratch: Path, figures: Path) -> None:
    print("### Models that wrap LAL's\n")
    common.print_table([measure(*each) for each in CASES])
