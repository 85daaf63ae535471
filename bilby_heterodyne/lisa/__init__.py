"""LISA's TDI channels A, E and T as Bilby interferometers, and massive black-hole binaries in them.

Waveforms, the response and the noise curves are lisabeta's. The parameters keep Bilby's names,
because its exact likelihood insists on them::

    mass_1, mass_2       redshifted, in solar masses (or sample chirp_mass and mass_ratio)
    chi_1, chi_2         aligned spins
    luminosity_distance  Mpc
    theta_jn, phase      inclination and orbital phase
    ra, dec              J2000
    psi                  polarization angle, in lisabeta's ecliptic convention
    geocent_time         the merger's arrival at the centre of the constellation, in seconds since
                         the start of lisabeta's orbits
"""

try:
    import lisabeta  # noqa: F401
except ImportError as error:
    raise ImportError(
        "bilby_heterodyne.lisa needs lisabeta. Install the extra bilby_heterodyne[lisa] "
        "(pip install '.[lisa]' in a clone), or pip install lisabeta"
    ) from error

from .channel import Channel, channels
from .simulation import inject, priors
from .source import (
    binary_black_hole,
    binary_black_hole_harmonics,
    component_masses,
    waveform_generator,
)

__all__ = [
    "Channel",
    "binary_black_hole",
    "binary_black_hole_harmonics",
    "channels",
    "inject",
    "priors",
    "waveform_generator",
]

#: The name under which earlier releases stored the generator's conversion in a result.
_component_masses = component_masses
