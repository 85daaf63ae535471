"""The class as a drop-in for GravitationalWaveTransient."""

import copy
import inspect
import pickle
import subprocess
import sys
from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Gaussian, Sine, Uniform
from bilby.gw.detector import CubicSpline, PowerSpectralDensity
from problems import (
    HEAVY,
    NEUTRON_STARS,
    ROOT,
    Exact,
    assert_agrees,
    assert_fast_and_right,
    heterodyned,
    near_points,
    prior_points,
    summary,
    values,
)

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.preparation import set_up


@pytest.fixture(scope="module")
def exact():
    return Exact(HEAVY.interferometers(), HEAVY.generator())


def test_arguments_start_as_bilbys():
    ours, theirs = (
        [
            (each.name, each.default, each.kind)
            for each in inspect.signature(cls).parameters.values()
        ]
        for cls in (HeterodynedGravitationalWaveTransient, Exact)
    )
    assert ours[: len(theirs)] == theirs
    assert issubclass(HeterodynedGravitationalWaveTransient, Exact)


def test_values_near_and_far(heavy, exact):
    assert_fast_and_right(heavy, exact, HEAVY.priors(), count=200)
    assert len(heavy.frequency_nodes) < 120
    assert heavy.noise_log_likelihood() == exact.noise_log_likelihood()
    point = HEAVY.injection
    assert heavy.log_likelihood(point) == pytest.approx(exact.log_likelihood(point), abs=0.1)
    assert type(heavy.log_likelihood_ratio(point)) is float


def test_the_reference_is_the_peak_and_complete(heavy, exact):
    assert set(heavy.fiducial_parameters) == set(HEAVY.priors())
    assert values(exact, [heavy.fiducial_parameters]) > values(exact, [HEAVY.injection])
    assert (
        values(exact, [heavy.fiducial_parameters]) > values(exact, near_points(heavy)).max() - 0.5
    )


@pytest.mark.parametrize(
    "basis",
    [
        {
            "mass_1": 38.0,
            "mass_2": 33.0,
            "a_1": 0.1,
            "tilt_1": 0.0,
            "a_2": 0.2,
            "tilt_2": np.pi,
            "cos_theta_jn": -0.85,
            "delta_phase": 0.6,
        },
        {
            "total_mass": 71.0,
            "symmetric_mass_ratio": 0.248,
            "chi_1": 0.1,
            "chi_2": 0.0,
            "theta_jn": 2.6,
            "phase": 1.3,
        },
        {"mass_1": 38, "mass_2": 33, "chi_1": 0, "chi_2": 0, "cos_theta_jn": -1, "delta_phase": 1},
        {
            "chirp_mass": 20.0,
            "mass_ratio": 0.5,
            "mass_1": 38.0,
            "mass_2": 33.0,
            "chi_1": 0.1,
            "chi_2": 0.0,
            "theta_jn": 2.6,
            "phase": 1.3,
        },
    ],
)
def test_calls_in_another_basis(heavy, exact, basis):
    shared = ("ra", "dec", "psi", "geocent_time", "luminosity_distance")
    assert_agrees(heavy, exact, [{key: HEAVY.injection[key] for key in shared} | basis])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_stored_parameters_still_work(heavy):
    twin = copy.copy(heavy)
    twin.parameters = dict(HEAVY.injection)
    assert twin.log_likelihood() == heavy.log_likelihood(HEAVY.injection)


def test_a_pickle_does_no_set_up_again(heavy, monkeypatch):
    points = near_points(heavy) + prior_points(HEAVY.priors())
    values(heavy, points)  # This makes the finer grids.
    stored = pickle.dumps(heavy)
    monkeypatch.setattr("bilby_heterodyne.heterodyne.summary_data.time_moments", None)
    monkeypatch.setattr(set_up, "search_findings", None)
    np.testing.assert_array_equal(values(pickle.loads(stored), points), values(heavy, points))


def test_another_process_makes_the_same_likelihood(heavy):
    script = "from problems import *; print(values(heterodyned(HEAVY, True), [HEAVY.injection])[0])"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "tests", text=True)
    assert float(printed) == values(heavy, [HEAVY.injection])[0]


def test_callers_objects_and_random_state_are_left_alone(log):
    ifos, generator, priors = HEAVY.interferometers(), HEAVY.generator(), HEAVY.priors()
    guess, arguments = {"chirp_mass": 29.0}, dict(generator.waveform_arguments)
    before = pickle.dumps(priors), bilby.core.utils.random.rng.bit_generator.state
    strain = ifos[0].frequency_domain_strain.copy()
    likelihood = heterodyned(HEAVY, True, ifos, generator, priors=priors, fiducial_parameters=guess)
    assert (pickle.dumps(priors), bilby.core.utils.random.rng.bit_generator.state) == before
    assert (guess, generator.waveform_arguments) == ({"chirp_mass": 29.0}, arguments)
    np.testing.assert_array_equal(ifos[0].frequency_domain_strain, strain)
    (message,) = [text for _, text in log if text.startswith("Heterodyned likelihood")]
    assert f"{len(likelihood.frequency_nodes)} nodes" in message
    assert "tuned route" in message
    assert summary(likelihood)["format_version"] == 1


@pytest.mark.parametrize(
    "options", [{"order": 1}, {"order": 5}, {"samples_per_band": 5}, {"max_error": 0.005}]
)
def test_settings(exact, options):
    likelihood = heterodyned(HEAVY, **options)
    assert summary(likelihood)["route"] == "tuned"
    assert_agrees(likelihood, exact, near_points(likelihood), options.get("max_error", 0.1))


def test_the_papers_grid_alone(exact):
    coarse, fine = (heterodyned(HEAVY, max_error=None, tolerance=each) for each in (0.1, 0.001))
    assert len(summary(coarse)["nodes"]) == 1
    assert 2 * len(coarse.frequency_nodes) < len(fine.frequency_nodes)
    points = near_points(fine)
    errors = [abs(values(each, points) - values(exact, points)).mean() for each in (coarse, fine)]
    assert errors[1] < min(errors[0], 0.016)
    # The residual form leaves no error at the reference.
    assert values(coarse, [HEAVY.injection]) == pytest.approx(
        values(exact, [HEAVY.injection]), abs=1e-8
    )


def test_probes_lie_at_chi_squared(exact):
    likelihood = heterodyned(HEAVY, chi_squared=20, max_error=None)

    def strain(point):
        modes = exact.waveform_generator.frequency_domain_strain(point)
        return np.array([ifo.get_detector_response(modes, point) for ifo in exact.interferometers])

    distances = []
    for probe in likelihood._setup.findings.probes:
        pairs = zip(exact.interferometers, strain(probe) - strain(HEAVY.injection), strict=True)
        distances.append(sum(ifo.optimal_snr_squared(change).real for ifo, change in pairs))
    assert max(distances) < 22
    assert np.mean(abs(np.array(distances) - 20) < 1) > 0.7


def test_an_error_out_of_reach_is_announced_and_the_exact_value_used(log):
    case = replace(HEAVY, approximant="IMRPhenomD", sampling_frequency=2048)
    likelihood = heterodyned(case, max_error=1e-9)
    response, warning = [text for level, text in log if level == "WARNING"]
    assert "static response" in response
    assert "max_error=1e-09" in warning
    assert "still up to" in warning
    exact = Exact(case.interferometers(), case.generator())
    assert values(likelihood, [case.injection]) == values(exact, [case.injection])


def test_changing_the_generator_afterwards_is_noticed(log):
    generator = HEAVY.generator()
    likelihood = heterodyned(HEAVY, generator=generator)
    generator.waveform_arguments["waveform_approximant"] = "IMRPhenomD"
    points = prior_points(HEAVY.priors(), 3)
    exact = Exact(HEAVY.interferometers(), HEAVY.generator(waveform_approximant="IMRPhenomD"))
    np.testing.assert_array_equal(values(likelihood, points), values(exact, points))
    assert sum("waveform_arguments changed" in text for _, text in log) == 1


def test_awkward_bands():
    ifos = HEAVY.interferometers()
    ifos[0].strain_data.notch_list = [(55, 65)]
    ifos[0].maximum_frequency, ifos[1].minimum_frequency = 372.8, 45
    inside = (ifos[1].frequency_array > 30) & (ifos[1].frequency_array < 300)
    known = ifos[1].frequency_array[inside], ifos[1].power_spectral_density_array[inside]
    ifos[1].power_spectral_density = PowerSpectralDensity(*known)
    ifos[1].reference_time = ifos[1].start_time - 300
    generator = HEAVY.generator(minimum_frequency=24.1, maximum_frequency=300)
    likelihood = heterodyned(HEAVY, True, list(ifos), generator)
    assert_fast_and_right(likelihood, Exact(ifos, generator), HEAVY.priors())


def test_sampled_calibration():
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    for ifo, knots in zip(ifos, (10, 5), strict=True):
        prefix = f"recalib_{ifo.name}_"
        ifo.calibration_model = CubicSpline(prefix, 20, 512, knots)
        for kind in ("amplitude", "phase"):
            priors.update({f"{prefix}{kind}_{knot}": Gaussian(0, 0.08) for knot in range(knots)})
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors)
    assert set(likelihood.fiducial_parameters) == set(priors)
    drawn = prior_points(priors)
    near = [
        p | {key: near[key] for key in HEAVY.injection}
        for p, near in zip(drawn, near_points(likelihood), strict=True)
    ]
    assert_agrees(likelihood, Exact(ifos, HEAVY.generator()), near + drawn)
    assert (summary(likelihood)["route"], likelihood.grid_usage["exact"]) == ("tuned", 0)


def test_published_calibration_envelopes(open_data):
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    for ifo in ifos:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 10)
        envelope = str(open_data / f"GW150914_{ifo.name}_CalEnv.txt")
        from_file = bilby.gw.prior.CalibrationPriorDict.from_envelope_file
        priors.update(from_file(envelope, 20, 512, 10, ifo.name, correction_type="data"))
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors)
    points = [point | HEAVY.injection for point in prior_points(priors)]
    assert_agrees(likelihood, Exact(ifos, HEAVY.generator()), points)
    assert likelihood.grid_usage["exact"] == 0


def test_detector_frame_with_a_guess_in_the_sky_frame():
    priors, frame = HEAVY.priors(), {"reference_frame": "H1L1", "time_reference": "L1"}
    del priors["ra"], priors["dec"]
    priors["L1_time"] = priors.pop("geocent_time")
    priors.update(zenith=Sine(), azimuth=Uniform(0, 2 * np.pi, boundary="periodic"))
    likelihood = heterodyned(HEAVY, priors=priors, **frame)
    exact = Exact(HEAVY.interferometers(), HEAVY.generator(), **frame)
    sky = exact.get_sky_frame_parameters(likelihood.fiducial_parameters)
    assert sky == pytest.approx({key: HEAVY.injection[key] for key in sky}, abs=1e-6)
    assert_fast_and_right(likelihood, exact, priors)


def test_neutron_stars_from_the_priors_alone():
    likelihood = heterodyned(NEUTRON_STARS, search=True)
    exact = Exact(NEUTRON_STARS.interferometers(), NEUTRON_STARS.generator())
    assert values(exact, [likelihood.fiducial_parameters]) > values(
        exact, [NEUTRON_STARS.injection]
    )
    assert_fast_and_right(likelihood, exact, NEUTRON_STARS.priors())
