"""Cheap quantities of which a binary's ln L is a smooth function, for the sampler's emulator.

Bilby's spin angles are given at one reference frequency. By the time that the signal is loud, they
have turned by an amount that depends steeply on the masses and spins, and ln L is rugged in them.
It is far smoother in the orbit's direction at the frequencies that hold the SNR. That must be found
as the model finds it: in the closed form of Chatziioannou et al. (2017, arXiv:1703.03967), or by
evolving the spins. The two differ by enough to change ln L by about 1.
"""

import contextlib
import math
from collections.abc import Sequence

import lal
import lalsimulation
import numpy as np
from bilby.gw import WaveformGenerator

from .._support.types import DOMAIN_ERRORS, Floats, Parameters
from .guides import is_gwsignal
from .lal_model import stock_traits
from .lal_parameters import Binary, make_reader
from .spin_evolution import evolved_angles
from .traits import names_approximant, traits_of

#: The orbit's direction is taken where these shares of the squared SNR have been reached.
SNR_SHARES = (0.1, 0.45, 0.85)


def _closed_form_angles(binary: Binary, frequencies: Floats, reference_frequency: float) -> Floats:
    sequence = lal.CreateREAL8Vector(len(frequencies))
    sequence.data = frequencies
    found = lalsimulation.SimIMRPhenomXPMSAAngles(
        sequence, *binary[1:10], reference_frequency, 2, None
    )
    return np.array([each.data for each in found])


def _evolved_angles(binary: Binary, frequencies: Floats, reference_frequency: float) -> Floats:
    total = binary[1] + binary[2]
    half_period = math.pi * total / lal.MSUN_SI * lal.MTSUN_SI
    speeds = np.cbrt(half_period * np.array([reference_frequency, *frequencies]))
    return evolved_angles(binary[1] / total, np.array(binary[3:9]), binary[9], speeds)


def _evolves_spins(generator: WaveformGenerator) -> bool:
    """A user's own model is taken to be like the approximant that its arguments name."""
    arguments = generator.waveform_arguments
    if names_approximant(arguments):
        return traits_of(arguments).evolves_spins
    return is_gwsignal(generator) or stock_traits(generator).time_domain


def _precession(
    generator: WaveformGenerator,
    binaries: Sequence[Binary],
    frequencies: Floats,
    reference_frequency: float,
) -> Floats:
    """(3, binaries, frequencies): the Euler angles alpha and gamma, and the sine of beta."""
    angles_of = _evolved_angles if _evolves_spins(generator) else _closed_form_angles
    angles = np.zeros((len(binaries), 3, len(frequencies)))
    angles[:, 2] = 1.0
    for row, binary in zip(angles, binaries, strict=True):
        if binary[3] or binary[4] or binary[6] or binary[7]:
            with contextlib.suppress(*DOMAIN_ERRORS):
                row[:] = angles_of(binary, frequencies, reference_frequency)
    alpha, gamma, cosine = np.nan_to_num(angles, posinf=0, neginf=0).swapaxes(0, 1)
    return np.array([alpha, gamma, np.sqrt(np.maximum(1 - cosine**2, 0))])


def binary_features(
    generator: WaveformGenerator, points: Sequence[Parameters], frequencies: Floats, all_views: bool
) -> Floats:
    """(points, features). The generator's conversion must give Bilby's parameters of a binary.

    `all_views` says that each point stands for a circle of views about the orbit's axis.
    """
    arguments = generator.waveform_arguments
    reference_frequency = float(arguments.get("reference_frequency") or frequencies[0])
    tidal = {"lambda_1", "lambda_2"} <= set(generator.source_parameter_keys)
    keys = frozenset(points[0])
    read = make_reader(keys, generator.parameter_conversion, tidal, reference_frequency)
    binaries = [read(point)[0] for point in points]
    _, mass_1, mass_2, x1, y1, z1, x2, y2, z2, iota, tide_1, tide_2 = np.transpose(binaries)
    total = (mass_1 + mass_2) / lal.MSUN_SI
    share_1 = mass_1 / (mass_1 + mass_2)
    share_2 = 1 - share_1
    eta = share_1 * share_2
    spin_orbit = (113 * (share_1**2 * z1 + share_2**2 * z2) + 75 * eta * (z1 + z2)) / 12
    in_plane = (x1 + 1j * y1).conj() * (x2 + 1j * y2) / (np.hypot(x1, y1) + 1e-100)
    facing = np.cos([point.get("theta_jn", own) for point, own in zip(points, iota, strict=True)])
    facing = np.array([p.get("cos_theta_jn", own) for p, own in zip(points, facing, strict=True)])
    alpha, gamma, opening = _precession(generator, binaries, frequencies, reference_frequency)
    # Face-off is half a turn of alpha from face-on.
    tilted = np.sign(facing)[:, np.newaxis] * opening * np.exp(1j * alpha)
    if all_views:  # What is left is the spins' direction from the line between the bodies.
        facing = np.cos(iota)
        tilted = np.column_stack([x1 + 1j * y1, x2 + 1j * y2, (x1 + 1j * y1) ** 2])
    return np.column_stack(
        [
            # The inspiral's phase, at 0, 1 and 1.5 post-Newtonian orders.
            1 / (eta * total ** (5 / 3)),
            (3715 / 756 + 55 / 9 * eta) / (eta * total),
            (spin_orbit - 4 * math.pi) / (eta * total ** (2 / 3)),
            np.log(total),
            np.log(share_2 / share_1),
            share_1 * z1 + share_2 * z2,
            z1 - z2,
            tide_1 * share_1**4 * (12 - 11 * share_1) + tide_2 * share_2**4 * (12 - 11 * share_2),
            np.hypot(x1, y1),
            abs(in_plane),
            in_plane.real,
            in_plane.imag,
            facing,
            abs(facing),
            opening,
            tilted.real,
            tilted.imag,
            np.diff(np.unwrap(alpha + gamma)),
        ]
    )
