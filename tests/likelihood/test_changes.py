"""Subclasses, and changes after set-up: each gives the value of Bilby's class under the same."""

import copy

import bilby
import numpy as np
import pytest
from bilby.core.prior import Gaussian, TruncatedGaussian, Uniform
from bilby.gw.detector import CubicSpline, PowerSpectralDensity
from bilby.gw.detector.calibration import Precomputed
from bilby.gw.prior import CalibrationPriorDict
from problems import HEAVY, Exact, assert_agrees, heterodyned, near_points, summary, values

from bilby_heterodyne import HeterodynedGravitationalWaveTransient as Ours

TIME = HEAVY.injection["geocent_time"]
KNOTS = {f"recalib_H1_{kind}_{n}": 0.2 for kind in ("amplitude", "phase") for n in range(4)}
POINT = HEAVY.injection | KNOTS | {"zenith": 1.0, "azimuth": 2.0, "H1_time": TIME}


def halve_the_generator(likelihood):
    old = likelihood.waveform_generator.frequency_domain_strain
    likelihood.waveform_generator.frequency_domain_strain = lambda p: {
        mode: strain / 2 for mode, strain in old(p).items()
    }


def mask_in_place(likelihood):
    likelihood.interferometers[0].frequency_mask[200:400] = False


def setting(path, value):
    def change(likelihood):
        *owners, name = path.split(".")
        for owner in owners:
            likelihood = (
                likelihood.interferometers[0] if owner == "H1" else getattr(likelihood, owner)
            )
        setattr(likelihood, name, value)

    return change


CHANGES = {
    "injection": lambda own: own.interferometers.inject_signal(
        dict(HEAVY.injection), waveform_generator=HEAVY.generator()
    ),
    "psd": setting("H1.power_spectral_density", PowerSpectralDensity([10, 600], np.full(2, 1e-46))),
    "psd array": lambda own: setattr(
        psd := own.interferometers[1].power_spectral_density, "psd_array", 2 * psd.psd_array
    ),
    "band": setting("H1.minimum_frequency", 60),
    "notch": setting("H1.strain_data.notch_list", [(60, 90)]),
    "mask in place": mask_in_place,
    "calibration": setting("H1.calibration_model", CubicSpline("recalib_H1_", 20, 512, 4)),
    "site": setting("H1.xarm_azimuth", 100.0),
    "one detector fewer": lambda own: own.interferometers.pop(),
    "phase": setting("phase_marginalization", True),
    "frame": setting("reference_frame", "H1L1"),
    "generator's method": halve_the_generator,
    "own method": setting("compute_log_likelihood_from_snrs", lambda *_, **__: 7.0),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_after_set_up_gives_bilbys_value_and_one_warning(heavy, name, log):
    ours, exact = copy.deepcopy(heavy), Exact(HEAVY.interferometers(), HEAVY.generator())
    before = values(ours, [POINT])
    for each in (ours, exact):
        CHANGES[name](each)
    points = [POINT | {"psi": 0.8}, POINT]
    np.testing.assert_allclose(values(ours, points), values(exact, points))
    assert abs(values(ours, [POINT]) - before) > 0.2
    assert sum("Make a new likelihood" in text for _, text in log) == 1


def test_looking_at_the_data_is_no_change(heavy):
    ours = copy.deepcopy(heavy)
    for ifo in ours.interferometers:
        assert len(ifo.time_domain_strain) == len(ifo.time_array)
        ifo.minimum_frequency = ifo.minimum_frequency
    ours.phase_marginalization, ours.waveform_generator = False, ours.waveform_generator
    assert len(ours.frequency_nodes) == len(heavy.frequency_nodes)


def test_new_strain_after_new_psds_is_refused(heavy):
    ours = copy.deepcopy(heavy)
    given = ours.interferometers
    ours.update_noise({"H1": 2 * given[0].power_spectral_density_array})
    given.inject_signal(dict(HEAVY.injection), waveform_generator=HEAVY.generator())
    for _ in range(2):
        with pytest.raises(ValueError, match=r"H1's strain.*new likelihood"):
            values(ours, [POINT])


def subclasses(base):
    class Damped(base):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.factor = 0.5

        def _compute_full_waveform(self, signal_polarizations, interferometer, parameters=None):
            return self.factor * super()._compute_full_waveform(
                signal_polarizations, interferometer, parameters
            )

    class Tempered(base):
        def compute_log_likelihood_from_snrs(self, total_snrs, parameters=None):
            return super().compute_log_likelihood_from_snrs(total_snrs, parameters) / 2

    class Deaf(base):
        def calculate_snrs(self, waveform_polarizations, interferometer, **options):
            snrs = super().calculate_snrs(waveform_polarizations, interferometer, **options)
            return snrs if interferometer.name == "H1" else self._CalculatedSNRs()

    class Late(base):
        def get_sky_frame_parameters(self, parameters=None):
            sky = super().get_sky_frame_parameters(parameters)
            return sky | {"geocent_time": sky["geocent_time"] + 2e-4}

    class Shifted(base):
        def log_likelihood_ratio(self, parameters=None):
            return super().log_likelihood_ratio(parameters) + 3

    return {kind.__name__: kind for kind in (Damped, Tempered, Deaf, Late, Shifted)}


@pytest.mark.parametrize(
    ("name", "marginalized", "route"),
    [("Damped", "phase", "exact"), ("Tempered", "phase", "tuned"), ("Tempered", "time", "exact"),
     ("Deaf", "phase", "tuned"), ("Late", "phase", "tuned"), ("Shifted", "time", "tuned")],
)  # fmt: skip
def test_a_subclass_gets_what_the_same_subclass_of_bilbys_does(
    name, marginalized, route, monkeypatch
):
    def make(base, **options):
        options |= {"priors": HEAVY.priors(), f"{marginalized}_marginalization": True}
        return subclasses(base)[name](HEAVY.interferometers(), HEAVY.generator(), **options)

    ours = make(Ours, fiducial_parameters=HEAVY.injection, update_fiducial_parameters=False)
    points = [
        ours._setup.marginalization.as_sampled(HEAVY.injection | {"psi": psi})
        for psi in (0.7, 0.75)
    ]
    expected = values(make(Exact), points)
    assert summary(ours)["route"] == route
    assert bool(summary(ours)["fallback_reasons"]) == (route == "exact")
    if route != "exact":
        monkeypatch.setattr(bilby.gw.source, "_base_lal_cbc_fd_waveform", None)
    np.testing.assert_allclose(values(ours, points), expected, atol=0.05)


def test_a_subclass_with_parameters_of_its_own(log):
    class Renamed(Ours):
        def log_likelihood_ratio(self, parameters=None):
            return super().log_likelihood_ratio(parameters | {"psi": parameters["angle"]})

    priors, ifos = HEAVY.priors(), HEAVY.interferometers()
    priors["angle"] = priors.pop("psi")
    ours = Renamed(ifos, HEAVY.generator(), priors=priors)
    assert values(ours, [POINT | {"angle": 0.7}]) == values(Exact(ifos, HEAVY.generator()), [POINT])
    assert any(level == "WARNING" and "psi" in text for level, text in log)


@pytest.mark.parametrize(
    ("approximant", "change"),
    [
        ("IMRPhenomXAS", {"chirp_mass": 1400.0}),
        ("IMRPhenomD", {"chirp_mass": 900.0}),
        ("IMRPhenomD", {"luminosity_distance": -5.0}),
    ],
)
def test_no_value_where_bilby_has_no_waveform(approximant, change):
    priors, model = (
        HEAVY.priors(),
        {"waveform_approximant": approximant, "catch_waveform_errors": True},
    )
    ours = heterodyned(HEAVY, generator=HEAVY.generator(**model), priors=priors)
    point = HEAVY.injection | change | {"mass_ratio": 0.3}
    assert (
        values(ours, [point])
        == values(Exact(HEAVY.interferometers(), HEAVY.generator(**model)), [point])
        < -1e300
    )


@pytest.mark.parametrize(
    "prior", [Gaussian(TIME + 0.01, 0.02), TruncatedGaussian(TIME, 0.01, TIME - 2, TIME + 1.5)]
)
def test_a_time_prior_with_its_mass_in_a_short_window_is_fast(prior):
    def options():
        priors = HEAVY.priors()
        priors["geocent_time"] = prior
        return {"priors": priors, "time_marginalization": True}

    ours = heterodyned(HEAVY, **options())
    assert_agrees(
        ours, Exact(HEAVY.interferometers(), HEAVY.generator(), **options()), near_points(ours)
    )
    assert (summary(ours)["route"], ours.grid_usage["exact"]) == ("tuned", 0)


def test_an_injection_is_post_processed_without_calibration():
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    expected = bilby.gw.conversion.generate_all_bbh_parameters(
        HEAVY.injection, Exact(HEAVY.interferometers(), HEAVY.generator())
    )
    ifos[0].calibration_model = CubicSpline("recalib_H1_", 20, 512, 4)
    priors.update(CalibrationPriorDict.constant_uncertainty_spline(0.1, 0.1, 20, 512, 4, "H1"))
    found = bilby.gw.conversion.generate_all_bbh_parameters(
        HEAVY.injection, heterodyned(HEAVY, ifos=ifos, priors=priors)
    )
    assert set(found) == set(expected)
    for key in ("H1_matched_filter_snr", "L1_optimal_snr", "H1_log_likelihood"):
        assert found[key] == pytest.approx(expected[key])


def test_a_missing_calibration_prior_is_named():
    ifos = HEAVY.interferometers()
    band = ifos[1].frequency_array[ifos[1].frequency_mask]
    ifos[1].calibration_model = Precomputed.constant_uncertainty_spline(0.1, 0.1, band, 5, "L1", 4)
    with pytest.raises(ValueError, match="recalib_index_L1"):
        heterodyned(HEAVY, ifos=ifos)


def test_a_key_error_in_the_users_model_is_not_taken_for_a_missing_prior():
    def model(frequency_array, size):
        return {"plus": {}["table"]}

    generator = bilby.gw.WaveformGenerator(4, 1024, frequency_domain_source_model=model)
    with pytest.raises(KeyError, match="table"):
        heterodyned(HEAVY, generator=generator, priors=HEAVY.priors() | {"size": Uniform(1, 2)})
