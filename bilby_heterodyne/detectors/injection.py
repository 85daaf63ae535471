"""Adding a simulated signal to the data, with the dynamic response."""

import copy
from collections.abc import Sequence

import numpy as np
from bilby.core.utils import logger
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerList

from .._support.options import read_flag
from .._support.types import DOMAIN_ERRORS, Complexes, Parameters, Stored
from ..noise.data import with_strain
from .calibration import calibrated_for
from .dynamic import DynamicResponse

STATIC = {"earth_rotation": False, "finite_arms": False}
#: Two signals are the same if their SNRs in the data agree to this share.
SAME_SNR = 1e-9


def injected_response(ifo: Interferometer) -> dict[str, bool] | None:
    """The options with which the detector's last signal was injected, if it has one."""
    record = getattr(ifo, "meta_data", None) or {}
    if "parameters" not in record:
        return None
    # A later injection of Bilby's replaces the SNR, and leaves our own entry.
    own = record.get("response", {})
    is_ours = own.get("optimal_SNR") == record.get("optimal_SNR")
    return {key: is_ours and bool(own.get(key)) for key in STATIC}


def _record(ifo: Interferometer, signal: Complexes, options: dict[str, bool]) -> Stored:
    """What Bilby keeps of an injection, apart from its parameters, and the response."""
    snr = float(np.sqrt(ifo.optimal_snr_squared(signal).real))
    return {
        "optimal_SNR": snr,
        "matched_filter_SNR": ifo.matched_filter_snr(signal),
        "response": options | {"optimal_SNR": snr},
    }


def inject_signal(
    interferometers: Sequence[Interferometer],
    parameters: Parameters,
    waveform_generator: WaveformGenerator,
    earth_rotation: bool = True,
    finite_arms: bool = True,
) -> None:
    """Add a signal to each detector's strain, with the response of the likelihood's options.

    Like Bilby's `inject_signal`, it keeps the parameters and the SNRs in each one's `meta_data`.

    Parameters
    ----------
    interferometers : list of Interferometer
        The detectors, whose strain must already be set.
    parameters : dict
        The source, with `ra`, `dec`, `psi` and `geocent_time`.
    waveform_generator : WaveformGenerator
        The ordinary generator, on the detectors' frequency grid.
    earth_rotation, finite_arms : bool
        As for the likelihood, which must be given the same.

    Examples
    --------
    >>> inject_signal(interferometers, injection, waveform_generator)
    """
    ifos = InterferometerList(interferometers)
    flags = (
        read_flag("earth_rotation", earth_rotation, True),
        read_flag("finite_arms", finite_arms, True),
    )
    response = DynamicResponse(ifos, waveform_generator, *flags)
    if missing := sorted({"ra", "dec", "psi", "geocent_time"} - set(parameters)):
        raise ValueError(f"The injection has no {missing[0]}")
    if not np.array_equal(ifos.frequency_array, waveform_generator.frequency_array):
        raise ValueError(
            f"The waveform_generator's duration or sampling_frequency is not that of {ifos[0].name}"
        )
    if (modes := waveform_generator.frequency_domain_strain(dict(parameters))) is None:
        raise ValueError(f"The source model gives no waveform at the injection, {dict(parameters)}")
    response.check(parameters, modes)
    for ifo in ifos:
        ifo.check_signal_duration(dict(parameters), raise_error=False)
        signal = response.on_full_grid(modes, calibrated_for(ifo, parameters), parameters)
        ifo.strain_data.frequency_domain_strain = ifo.frequency_domain_strain + signal
        ifo.meta_data.update(_record(ifo, signal, response.options), parameters=dict(parameters))


def _again(response: DynamicResponse, ifo: Interferometer) -> Interferometer:
    if injected_response(ifo) != STATIC:
        return ifo
    parameters = ifo.meta_data["parameters"]
    try:
        modes = response.generator.frequency_domain_strain(dict(parameters))
    except (KeyError, *DOMAIN_ERRORS):
        return ifo
    if modes is None:
        return ifo
    response.check(parameters, modes)
    calibrated = calibrated_for(ifo, parameters)
    static = calibrated.get_detector_response(modes, dict(parameters))
    found = _record(ifo, static, STATIC)
    keys = "optimal_SNR", "matched_filter_SNR"
    if not all(np.isclose(found[key], ifo.meta_data[key], rtol=SAME_SNR) for key in keys):
        return ifo
    signal = response.on_full_grid(modes, calibrated, parameters)
    twin = with_strain(ifo, ifo.frequency_domain_strain - static + signal)
    twin.meta_data = copy.copy(ifo.meta_data) | _record(twin, signal, response.options)
    logger.info(f"Heterodyned likelihood: the injection in {ifo.name} gets the dynamic response")
    return twin


def injected_again(response: DynamicResponse) -> list[Interferometer]:
    """The response's detectors, with copies for those that hold a static injection of its model.

    In the copies, the signal has this response. bilby_pipe can inject in no other way than Bilby's.
    """
    return [_again(response, ifo) for ifo in response.interferometers]
