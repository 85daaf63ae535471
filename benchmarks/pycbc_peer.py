"""PyCBC's relative-binning model behind Bilby's call. A peer only, used if it is installed."""

from collections.abc import Callable
from typing import Any

import bilby
import numpy as np

from bilby_heterodyne.simulation import Simulation


def _converted(point: dict) -> dict:
    masses = bilby.gw.conversion.chirp_mass_and_mass_ratio_to_component_masses(
        point["chirp_mass"], point["mass_ratio"]
    )
    names = {"chi_1": "spin1z", "chi_2": "spin2z", "lambda_1": "lambda1", "lambda_2": "lambda2",
             "luminosity_distance": "distance", "theta_jn": "inclination", "phase": "coa_phase",
             "psi": "polarization", "geocent_time": "tc", "ra": "ra", "dec": "dec"}  # fmt: skip
    renamed = {names[key]: value for key, value in point.items() if key in names}
    return renamed | {"mass1": masses[0], "mass2": masses[1]}


class Wrapped:
    def __init__(self, model: Any) -> None:
        self.model, self.nodes = model, np.unique(np.concatenate(list(model.fedges.values())))

    def log_likelihood_ratio(self, parameters: dict) -> float:
        self.model.update(**_converted(parameters))
        return self.model.loglr


def pycbc_relative(case: Simulation, ifos: Any, reference: dict, epsilon: float) -> Callable | None:
    """A function that builds the model, or None without PyCBC. It is for aligned spins only."""
    try:
        from astropy.utils import iers
        from pycbc.inference.models import Relative
        from pycbc.types import FrequencySeries
    except ImportError:
        return None
    iers.conf.auto_download = False

    def build() -> Wrapped:
        spacing, fiducial = 1 / case.duration, _converted(reference)
        data = {
            ifo.name: FrequencySeries(ifo.frequency_domain_strain, spacing, ifo.start_time)
            for ifo in ifos
        }
        psds = {
            ifo.name: FrequencySeries(ifo.power_spectral_density_array, spacing) for ifo in ifos
        }
        static = {"approximant": case.approximant, "f_lower": case.minimum_frequency,
                  "f_ref": max(case.minimum_frequency, 20.0)}  # fmt: skip
        model = Relative(
            list(fiducial),
            data,
            dict.fromkeys(data, case.minimum_frequency),
            fiducial_params=fiducial,
            psds=psds,
            static_params=static,
            epsilon=epsilon,
            marginalize_phase=False,
        )
        return Wrapped(model)

    return build if "chi_1" in case.source else None
