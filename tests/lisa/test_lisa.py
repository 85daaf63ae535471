"""LISA's channels, ours and those built in the bilby-lisa way."""

import runpy
import subprocess
import sys
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Uniform
from problems import Exact, assert_fast_and_right, near_points, sample, summary, values

from bilby_heterodyne import HeterodynedGravitationalWaveTransient, lisa
from bilby_heterodyne.evaluation.exact import ExactTransient
from bilby_heterodyne.marginalization.marginalized import NOTHING_MARGINALIZED
from bilby_heterodyne.preparation.route_choice import make_builder
from bilby_heterodyne.preparation.search.objective import climb, working_objective
from bilby_heterodyne.preparation.search.walk import Peaks, finished_climbs
from bilby_heterodyne.preparation.search_priors import read_search_priors

DURATION = 2**18
TRUTH = {"chirp_mass": 7.8e5, "mass_ratio": 0.6, "chi_1": 0.6, "chi_2": 0.4, "theta_jn": 0.9,
         "luminosity_distance": 2.5e4, "phase": 1.0, "ra": 1.2, "dec": 0.5, "psi": 0.4,
         "geocent_time": 1e7 + 0.9 * DURATION}  # fmt: skip


def problem(truth, harmonics=False, sampling_frequency=1 / 16, seed=1):
    # A lighter binary spends the same time in a higher band.
    lowest = 4e-4 * (TRUTH["chirp_mass"] / truth["chirp_mass"]) ** (5 / 8)
    ifos = lisa.channels(DURATION, sampling_frequency, start_time=1e7, minimum_frequency=lowest)
    generator = lisa.waveform_generator(ifos, harmonics)
    lisa.inject(ifos, generator, truth, seed)
    mass = truth["chirp_mass"]
    return ifos, generator, lisa.priors((0.95 * mass, 1.05 * mass), truth["geocent_time"] + 100)


def test_the_signal_is_lisabetas_own_and_merges_on_time():
    from lisabeta.lisa import lisa as lisabeta

    ifos, _, _ = problem(TRUTH, seed=None)
    white = np.fft.irfft(ifos[0].frequency_domain_strain / ifos[0].amplitude_spectral_density_array)
    assert ifos[0].time_array[abs(white).argmax()] == pytest.approx(TRUTH["geocent_time"], abs=400)

    from astropy.coordinates import SkyCoord

    sky = SkyCoord(TRUTH["ra"], TRUTH["dec"], unit="rad").barycentricmeanecliptic
    masses = bilby.gw.conversion.generate_component_masses(TRUTH)
    binary = {
        "m1": masses["mass_1"],
        "m2": masses["mass_2"],
        "chi1": 0.6,
        "chi2": 0.4,
        "Deltat": 0.0,
        "dist": 2.5e4,
        "inc": 0.9,
        "phi": 1.0,
        "psi": 0.4,
        "lambda": sky.lon.rad,
        "beta": sky.lat.rad,
    }
    made = lisabeta.GenerateLISATDISignal_SMBH(
        binary,
        minf=4e-4,
        maxf=1 / 32,
        t0=TRUTH["geocent_time"] / 31558149.76,
        approximant="IMRPhenomX",
    )
    power = sum(ifo.optimal_snr_squared(ifo.frequency_domain_strain).real for ifo in ifos)
    assert np.sqrt(power) == pytest.approx(made["SNR"], rel=0.01)


@pytest.mark.parametrize("harmonics", [False, True])
def test_chunks_past_the_cut_off_make_no_difference(harmonics, monkeypatch):
    whole = problem(TRUTH, harmonics, 1 / 8, None)[0][0].frequency_domain_strain
    monkeypatch.setattr(lisa.source, "CHUNK", 1000)
    chunked = problem(TRUTH, harmonics, 1 / 8, None)[0][0].frequency_domain_strain
    np.testing.assert_allclose(chunked, whole, rtol=0, atol=1e-9 * abs(whole).max())


def test_the_mirror_images_give_nearly_the_same_signal():
    """At low frequencies, and over the few hours in which the constellation hardly moves."""
    ifos, generator, _ = problem(TRUTH)
    band = (generator.frequency_array > 1.5e-3) & (generator.frequency_array < 2e-3)

    def signal(point):
        return np.concatenate([generator.frequency_domain_strain(point)[n][band] for n in "AE"])

    images = ifos[0].mirror_images(TRUTH)
    assert len({(round(each["ra"], 2), round(each["dec"], 2)) for each in [TRUTH, *images]}) == 8
    for image in images:
        overlap = np.vdot(signal(image), signal(TRUTH)) / np.linalg.norm(signal(TRUTH)) ** 2
        assert abs(overlap) == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def searched():
    ifos, generator, priors = problem(TRUTH)
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    return likelihood, Exact(ifos, generator), priors


def test_the_dominant_harmonic_from_the_priors_alone(searched):
    likelihood, exact, priors = searched
    assert summary(likelihood)["reference_snr"] > 1000
    assert values(exact, [likelihood.fiducial_parameters]) > values(exact, [TRUTH]) - 1
    assert_fast_and_right(likelihood, exact, priors, "general")
    assert len(likelihood.frequency_nodes) <= 400


def test_a_climb_from_far_away_is_carried_on_to_the_peak():
    ifos, generator, priors = problem(TRUTH, harmonics=True)
    exact = ExactTransient(ifos, generator)
    search_priors = read_search_priors(exact, priors, {}, NOTHING_MARGINALIZED)
    builder, _ = make_builder(exact, NOTHING_MARGINALIZED, search_priors, np.random.default_rng(0))
    space = search_priors.space
    far = TRUTH | {"chirp_mass": 7.5e5, "mass_ratio": 0.3, "chi_1": 0.2}
    start = space.vector(far)
    objective = working_objective(builder, space, start[np.newaxis])
    top, value = climb(objective, start, list(range(len(start))), 40)
    _, peaks = finished_climbs(builder, space, Peaks(top[np.newaxis], np.array([value])))
    short, found, truth = values(
        Exact(ifos, generator), [space.point(top), space.point(peaks.vectors[0]), TRUTH]
    )
    assert short < truth - 100
    assert found > truth - 8


@pytest.mark.parametrize(
    ("duration", "seed"),
    [
        (10 * 2**16, 11),  # The first climbs stop at equal masses.
        pytest.param(10 * 2**21, 2, marks=pytest.mark.slow),  # Only a mirror image gets past them.
        pytest.param(10 * 2**21, 2021, marks=pytest.mark.slow),  # The last moves far in time.
    ],
)
def test_the_search_finds_the_signal_and_its_mirror_image(duration, seed):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "lisa.py"))
    ifos, generator, priors, truth = example["simulate"](duration, False)
    ours = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors, seed=seed)
    exact = Exact(ifos, generator)
    views = {peak["theta_jn"] > np.pi / 2: peak for peak in ours._setup.findings.peaks}
    assert len(views) == 2
    assert min(values(exact, list(views.values()))) > values(exact, [truth]) - 5


@pytest.mark.slow
def test_a_posterior_with_its_twin_modes_and_its_mirror_image(searched):
    likelihood, exact, priors = searched
    result = sample(likelihood, priors, nsamples=1000)
    record, posterior = result.meta_data["heterodyne_mcmc"], result.posterior
    assert (record["method"], record["converged"]) == ("importance", True)
    assert result.log_evidence_err < 0.2
    points = posterior[list(priors)][:20].to_dict("records")
    np.testing.assert_allclose(posterior.log_likelihood[:20], values(exact, points), atol=0.1)
    # Twice the drop from the peak is chi-squared, with a degree for each of the 11 parameters.
    assert posterior.log_likelihood.var() == pytest.approx(11 / 2, rel=0.35)
    # A quarter turn of both phase and polarization leaves the dominant harmonic as it is.
    assert np.mean(posterior.psi > np.pi / 2) == pytest.approx(0.5, abs=0.1)
    assert np.mean(posterior.phase > np.pi) == pytest.approx(0.5, abs=0.1)
    assert any(peak["theta_jn"] > np.pi / 2 for peak in likelihood._setup.findings.peaks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "harmonics", "sampling_frequency"),
    [
        ({}, True, 1 / 16),
        ({"chirp_mass": 4e4, "luminosity_distance": 5e3}, False, 1 / 4),
    ],
    ids=["harmonics", "through the zeros of the transfer functions"],
)
def test_harder_signals(change, harmonics, sampling_frequency):
    truth = TRUTH | change
    ifos, generator, priors = problem(truth, harmonics, sampling_frequency)
    likelihood = HeterodynedGravitationalWaveTransient(
        ifos, generator, priors=priors, fiducial_parameters=truth, update_fiducial_parameters=False
    )
    assert_fast_and_right(likelihood, Exact(ifos, generator), priors, "general", count=10)
    assert len(likelihood.frequency_nodes) < 1000


class Siteless(bilby.gw.detector.Interferometer):
    def __init__(self, model):
        self.name, self.strain_data, self.meta_data = model.name, model.strain_data, {}
        self.power_spectral_density = model.power_spectral_density

    def get_detector_response(self, waveform_polarizations, parameters, frequencies=None):
        return waveform_polarizations[self.name] * (
            self.frequency_mask if frequencies is None else 1
        )


def renamed(frequency_array, heavy, light, reach, tilt, turn, spin, tc, **_):
    modes = lisa.binary_black_hole(
        frequency_array, heavy, light, 0.6, 0.4, 1e3 * reach, tilt, turn, 1.2, 0.5, spin, 1e7 + tc,
        minimum_frequency=4e-4,
    )  # fmt: skip
    return {name: h * np.exp(-2j * np.pi * frequency_array * tc) for name, h in modes.items()}


@pytest.mark.slow
def test_channels_with_no_site_and_parameters_with_other_names():
    ifos = [Siteless(ifo) for ifo in problem(TRUTH)[0]]
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=renamed,
        parameter_conversion=bilby.gw.conversion.identity_map_conversion,
    )
    merger = 0.9 * DURATION
    priors = PriorDict(
        {"heavy": Uniform(1.1e6, 1.3e6), "light": Uniform(6.5e5, 7.5e5), "reach": Uniform(5, 100),
         "tilt": Uniform(0, np.pi), "turn": Uniform(0, 2 * np.pi, boundary="periodic"),
         "spin": Uniform(0, np.pi, boundary="periodic"), "tc": Uniform(merger - 900, merger + 500)}
    )  # fmt: skip
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    assert likelihood.fiducial_parameters["tc"] == pytest.approx(merger, abs=2)
    assert likelihood.fiducial_parameters["reach"] == pytest.approx(25, rel=0.02)
    assert summary(likelihood)["route"] == "general"
    # Bilby's own class asks for these names, and makes no use of them.
    unused = {"ra": 0.0, "dec": 0.0, "geocent_time": 0.0}
    points = near_points(likelihood)
    expected = values(Exact(ifos, generator), [point | unused for point in points])
    np.testing.assert_allclose(values(likelihood, points), expected, atol=0.1, rtol=0)


def test_refusals():
    with pytest.raises(MemoryError, match="GB"):
        lisa.channels(1e9, 10)
    with pytest.raises(ValueError, match="channel X"):
        lisa.channels(1e5, 0.1, names=["X"])
    script = "import sys; sys.modules['lisabeta'] = None; import bilby_heterodyne.lisa"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "bilby_heterodyne[lisa]" in run.stderr


def test_the_conversion_that_an_earlier_result_names_is_still_found():
    stored = {"__function__": True, "__module__": lisa.__name__, "__name__": "_component_masses"}
    convert = bilby.core.utils.decode_bilby_json(stored)
    converted, _ = convert({"chirp_mass": 2**-0.2, "mass_ratio": 1.0})
    assert converted["mass_1"] == pytest.approx(1.0)
