"""A simulated signal in LISA, and priors for it."""

from collections.abc import Sequence

import numpy as np
from bilby.core.prior import Cosine, PowerLaw, PriorDict, Sine, Uniform
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer

from .._support.types import Parameters
from ..simulation import add_signal_and_noise, named


def inject(
    interferometers: Sequence[Interferometer],
    generator: WaveformGenerator,
    parameters: Parameters,
    seed: int | None = None,
) -> None:
    """Set the channels' data to a signal.

    Parameters
    ----------
    interferometers : list of Channel
        They are changed in place.
    generator : WaveformGenerator
        From `waveform_generator`.
    parameters : dict
        The binary.
    seed : int, optional
        Seeds Gaussian noise. With no seed there is no noise.

    Examples
    --------
    >>> tdi = channels(2**16, 1 / 16)
    >>> inject(tdi, waveform_generator(tdi), priors((7e5, 9e5), 5e4).sample(), seed=1)
    """
    add_signal_and_noise(interferometers, generator, dict(parameters), seed)


def priors(
    chirp_mass: tuple[float, float],
    merger_time: float,
    time_window: float = 1200.0,
    luminosity_distance: tuple[float, float] = (1e3, 2e5),
) -> PriorDict:
    """Broad priors for a massive black-hole binary.

    Parameters
    ----------
    chirp_mass : tuple of float
        Its range, in redshifted solar masses.
    merger_time, time_window : float
        The merger lies within `time_window` seconds of `merger_time`.
    luminosity_distance : tuple of float
        Its range, in Mpc.

    Examples
    --------
    >>> len(priors(chirp_mass=(7e5, 9e5), merger_time=5e4))
    11
    """
    made = {
        "chirp_mass": Uniform(*chirp_mass),
        "mass_ratio": Uniform(0.1, 1),
        "chi_1": Uniform(-0.99, 0.99),
        "chi_2": Uniform(-0.99, 0.99),
        # Flat, since a Euclidean volume means little at these redshifts.
        "luminosity_distance": PowerLaw(0, *luminosity_distance),
        "theta_jn": Sine(),
        "phase": Uniform(0, 2 * np.pi, boundary="periodic"),
        "ra": Uniform(0, 2 * np.pi, boundary="periodic"),
        "dec": Cosine(),
        "psi": Uniform(0, np.pi, boundary="periodic"),
        "geocent_time": Uniform(merger_time - time_window, merger_time + time_window),
    }
    return named(made)
