"""Bad input is refused by name, and leaves the caller's objects usable."""

import bilby
import numpy as np
import pytest
from bilby.gw.detector import PowerSpectralDensity
from problems import HEAVY, heterodyned

from bilby_heterodyne.preparation.settings import read_settings

DEFAULTS = {"update_fiducial_parameters": True, "order": 2, "tolerance": 0.01, "chi_squared": 50,
            "samples_per_band": None, "max_error": 0.1, "seed": 1}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "given", "meant"),
    [("order", "3", 3), ("order", ["3"], 3), ("order", 3.0, 3), ("order", None, 2),
     ("tolerance", "1e-3", 0.001), ("max_error", "None", None), ("max_error", ["None"], None),
     ("max_error", ["0.2"], 0.2), ("update_fiducial_parameters", "False", False),
     ("update_fiducial_parameters", ["true"], True), ("samples_per_band", "None", 3),
     ("seed", "'7'", 7)],
)  # fmt: skip
def test_options_as_an_ini_gives_them(name, given, meant):
    assert getattr(read_settings(**DEFAULTS | {name: given}), name) == meant


@pytest.mark.parametrize(
    ("name", "value"),
    [("order", 0), ("order", 2.5), ("order", "two"), ("order", True), ("tolerance", -1),
     ("chi_squared", np.nan), ("max_error", 0), ("max_error", ["0.1", "0.2"]),
     ("samples_per_band", 2), ("seed", -1), ("update_fiducial_parameters", "maybe"),
     ("fiducial_parameters", 3.0), ("fiducial_parameters", "chirp_mass"), ("dynamic_spectra", 3)],
)  # fmt: skip
def test_bad_options(name, value):
    with pytest.raises(ValueError, match=name):
        heterodyned(HEAVY, **{name: value})


@pytest.mark.parametrize(
    ("key", "value"),
    [("geocent_time", 0.0), ("chirp_mass", np.nan), ("mass_1", -3), ("ra", "east")],
)
def test_bad_guesses(key, value):
    with pytest.raises(ValueError, match=key):
        heterodyned(HEAVY, fiducial_parameters=HEAVY.injection | {key: value})


@pytest.mark.parametrize("value", [np.nan, 0.0, -1e-46])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_psd(value):
    ifos = HEAVY.interferometers()
    psd = ifos[1].power_spectral_density_array.copy()
    psd[400] = value
    ifos[1].power_spectral_density = PowerSpectralDensity(ifos[1].frequency_array, psd)
    with pytest.raises(ValueError, match=r"L1.*PSD.*from 100 "):
        heterodyned(HEAVY, ifos=ifos)


def test_bad_or_missing_strain():
    ifos = HEAVY.interferometers()
    ifos[0].frequency_domain_strain = np.where(ifos[0].frequency_array == 100, np.inf, 0j)
    with pytest.raises(ValueError, match=r"H1.*strain"), np.errstate(invalid="ignore"):
        heterodyned(HEAVY, ifos=ifos)
    with pytest.raises(ValueError, match=r"V1.*strain"):
        heterodyned(HEAVY, ifos=bilby.gw.detector.InterferometerList(["V1"]))


def test_a_missing_prior_is_named_and_the_priors_are_restored():
    priors = HEAVY.priors()
    del priors["psi"]
    before = dict(priors)
    with pytest.raises(ValueError, match="psi"):
        heterodyned(
            HEAVY, True, priors=priors, time_marginalization=True, phase_marginalization=True
        )
    assert dict(priors) == before
    with pytest.raises(ValueError, match="priors"):
        heterodyned(HEAVY, True, priors=None)


def test_a_waveform_outside_the_band():
    with pytest.raises(ValueError, match="maximum_frequency"):
        heterodyned(HEAVY, generator=HEAVY.generator(minimum_frequency=5, maximum_frequency=15))


def test_a_source_model_for_another_likelihood():
    with pytest.raises(ValueError, match="lal_binary_black_hole"):
        heterodyned(HEAVY, generator=HEAVY.generator("{}_frequency_sequence"))


def test_too_much_data_is_refused_before_any_of_it_is_touched():
    ifos = bilby.gw.detector.InterferometerList(["H1"])
    ifos[0].strain_data.duration, ifos[0].strain_data.sampling_frequency = 1e7, 4096
    with pytest.raises(MemoryError, match=r"need about \d+\.\d GB"):
        heterodyned(HEAVY, ifos=ifos)
