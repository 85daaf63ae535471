"""Runs whose points are moved, through bilby.run_sampler: closed forms, binaries, checkpoints."""

import pickle
import signal
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, Gaussian, PriorDict, Uniform
from problems import HEAVY, Exact, Function, few_priors, heterodyned, sample, values
from scipy import special, stats

from bilby_heterodyne import NoisePosterior
from bilby_heterodyne.sampler import plugin
from bilby_heterodyne.smc import run


def assert_evidence(result, expected):
    assert result.meta_data["heterodyne_mcmc"]["converged"]
    assert abs(result.log_evidence - expected) < 4 * result.log_evidence_err < 0.4


def narrow(x, y, z):
    return -((x - 1) ** 2) / (2 * 0.01**2) - (y - x) ** 2 / (2 * 0.1**2)


def narrow_priors():
    return PriorDict({"x": Uniform(-10, 10), "y": Uniform(-10, 10), "z": Gaussian(2, 3)})


def test_a_gaussian():
    result = sample(Function(narrow), narrow_priors())
    p = result.posterior
    assert len(p) >= 1000
    for standard in ((p.x - 1) / 0.01, (p.y - p.x) / 0.1, (p.z - 2) / 3):
        assert stats.kstest(standard, "norm").pvalue > 0.001
    assert_evidence(result, np.log(2 * np.pi * 0.01 * 0.1 / 400))
    np.testing.assert_allclose(p.log_likelihood, narrow(p.x, p.y, p.z))


def test_ntemps_is_the_least_number_of_temperatures():
    priors = PriorDict({"x": Uniform(-1, 1)})
    few, many = (sample(Function(lambda x: -(x**2)), priors, ntemps=n) for n in (2, 6))
    assert len(set(few.meta_data["heterodyne_mcmc"]["betas"])) < 6
    assert len(set(many.meta_data["heterodyne_mcmc"]["betas"])) >= 6
    assert_evidence(many, np.log(np.sqrt(np.pi) * special.erf(1) / 2))


def test_a_thin_curved_sheet():
    def sheet(x, y, z):
        return -(x**2 + y**2) / 2 - (z - x * y - np.sin(x)) ** 2 / (2 * 0.01**2)

    result = sample(Function(sheet), PriorDict({key: Uniform(-12, 12) for key in "xyz"}))
    p = result.posterior
    for standard in (p.x, p.y, (p.z - p.x * p.y - np.sin(p.x)) / 0.01):
        assert stats.kstest(standard, "norm").pvalue > 0.001
    assert_evidence(result, np.log((2 * np.pi) ** 1.5 * 0.01 / 24**3))


def test_walkers_that_cannot_mix_do_not_converge():
    """A checkerboard of specks, between which neither a fit nor a jump leads."""

    def specks(x, y):
        return -1e7 * (np.sin(40 * x**3) ** 2 + np.sin(40 * y**3 + 9 * x) ** 2)

    priors = PriorDict({key: Uniform(0, 3) for key in "xy"})
    result = sample(Function(specks), priors, max_calls=150_000)
    assert not result.meta_data["heterodyne_mcmc"]["converged"]
    assert result.log_evidence_err >= 10


@pytest.mark.slow
def test_thin_modes_far_apart():
    """Like LISA's: a pair of sky positions, each repeated at half turns of two angles."""

    def thin(phase, psi, **p):
        x = np.array(list(p.values()))
        turns = (np.cos(2 * phase - 4e3 * (x[0] - np.rint(x[0]))) + np.cos(4 * psi) - 2) * 1e4
        skies = [
            np.log(w) - np.sum((x - m) ** 2) / (2 * 1e-5**2) for w, m in ((0.25, 0), (0.75, 1))
        ]
        return turns + np.logaddexp(*skies)

    priors = {key: Uniform(-0.5, 1.5) for key in "ab"}
    priors["phase"] = Uniform(0, 2 * np.pi, boundary="periodic")
    priors["psi"] = Uniform(0, np.pi, boundary="periodic")
    result = sample(Function(thin), PriorDict(priors))
    p = result.posterior
    for inside, share in (
        (p.a < 0.5, 0.25),
        (np.cos(p.phase) > 0, 0.5),
        (np.cos(2 * p.psi) > 0, 0.5),
    ):
        assert np.mean(inside) == pytest.approx(share, abs=0.05)
    expected = np.log(2 * np.pi * 1e-10 / 4 * special.i0e(1e4) ** 2)
    assert result.log_evidence == pytest.approx(expected, abs=4 * result.log_evidence_err + 0.02)


@pytest.mark.slow
def test_two_modes_of_unequal_weight_and_width():
    def two(**p):
        x = np.array(list(p.values()))
        modes = [np.log(w) - np.sum((x - m) ** 2) / (2 * s**2) - 4 * np.log(s * np.sqrt(2 * np.pi))
                 for w, m, s in ((0.3, -3, 0.15), (0.7, 4, 0.4))]  # fmt: skip
        return np.logaddexp(*modes)

    result = sample(
        Function(two), PriorDict({key: Uniform(-8, 8) for key in "abcd"}), nsamples=2000
    )
    assert np.mean(result.posterior.a < 0) == pytest.approx(0.3, abs=0.045)
    assert_evidence(result, -4 * np.log(16))


def test_a_periodic_parameter_a_constraint_and_a_hole():
    priors = PriorDict(
        {
            "angle": Uniform(0, 2 * np.pi, boundary="periodic"),
            "u": Uniform(0, 1),
            "v": Uniform(0, 1),
            "gap": Constraint(0, 1),
            "w": Uniform(0, 1),
        },
        conversion_function=lambda p: p | {"gap": p["u"] - p["v"]},
    )
    result = sample(
        Function(lambda angle, w, **_: 30 * np.cos(angle) if w < 0.25 else -np.inf), priors
    )
    p = result.posterior
    assert (p.u > p.v).all()
    assert stats.kstest(p.u**2, "uniform").pvalue > 0.001
    assert (
        stats.kstest((p.angle + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(30).cdf).pvalue > 0.001
    )
    assert_evidence(result, np.log(special.i0(30) / 4))


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_samples_in_a_pool(monkeypatch, log):
    whole, real = sample(Function(narrow), narrow_priors(), label="whole"), run.move

    def interrupted(population, *arguments):
        if len(population.betas) == 5:
            signal.raise_signal(signal.SIGALRM)
        return real(population, *arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(run, "move", interrupted)
        sample(Function(narrow), narrow_priors(), exit_code=77)
    assert stop.value.code == 77
    (checkpoint,), _ = plugin.Heterodyne_MCMC.get_expected_outputs("outdir", "label")
    stored = pickle.loads(Path(checkpoint).read_bytes())
    assert (stored["format_version"], stored["state"]["steps"]) == (5, 5)
    np.testing.assert_array_equal(
        sample(Function(narrow), narrow_priors(), npool=2).samples, whole.samples
    )
    assert ("INFO", f"Resuming from {checkpoint}") in log

    with pytest.raises(ValueError, match="other priors"):
        sample(Function(narrow), PriorDict(narrow_priors() | {"z": Uniform(0, 1)}))
    with pytest.raises(ValueError, match="other likelihood"):
        sample(Function(lambda x, y, z: -(x**2)), narrow_priors())
    Path(checkpoint).write_bytes(Path(checkpoint).read_bytes()[:500])
    with pytest.raises(ValueError, match=r"label_resume.pickle is damaged"):
        sample(Function(narrow), narrow_priors())


@pytest.mark.parametrize(
    "options",
    [
        {"nsamples": 0},
        {"ntemps": 1},
        {"noise_marginalization": True},
        {"ntemps": 3, "method": "importance"},
        {"method": "best"},
        {"max_calls": 0},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sample(Function(narrow), narrow_priors(), **options)


FREE = ("chirp_mass", "geocent_time", "phase", "luminosity_distance")
METHODS = ["importance", pytest.param("tempering", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("marginalized", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_binary_against_quadrature_of_the_exact_likelihood(marginalized, method):
    priors, ifos, generator = few_priors(free=FREE), HEAVY.interferometers(), HEAVY.generator()
    # Steps of a sixth of a standard deviation or less, or the grid's own CDF would fail the test.
    masses, distances = np.linspace(30, 32, 101), np.linspace(1000, 2000, 101)
    times = HEAVY.injection["geocent_time"] + np.linspace(-0.0015, 0.0015, 151)
    # Marginalizing, Bilby holds the Earth as it is at the start of the data. That moves the
    # merger by 3 microseconds, which these samples resolve.
    made_at = ifos.start_time if marginalized else HEAVY.injection["geocent_time"]
    shifts = np.exp(-2j * np.pi * np.outer(times - made_at, generator.frequency_array))
    logs = np.zeros((len(masses), len(times), len(distances)))
    for row, mass in zip(logs, masses, strict=True):
        point = HEAVY.injection | {"chirp_mass": mass, "geocent_time": made_at}
        signals = [
            ifo.get_detector_response(generator.frequency_domain_strain(point), point)
            for ifo in ifos
        ]
        product = sum(h * ifo.frequency_domain_strain.conj() / ifo.power_spectral_density_array
                      for h, ifo in zip(signals, ifos, strict=True))  # fmt: skip
        overlap = abs(shifts @ product)
        power = sum(ifo.optimal_snr_squared(h).real for h, ifo in zip(signals, ifos, strict=True))
        scale = point["luminosity_distance"] / distances
        row[:] = bilby.gw.utils.ln_i0(np.outer(overlap, scale)) - power * scale**2 / 2
    logs += np.log(priors["luminosity_distance"].prob(distances) * 10 * (0.02 / 16) * (2e-5 / 0.2))

    likelihood = heterodyned(
        HEAVY, priors=priors, time_marginalization=marginalized, phase_marginalization=marginalized
    )
    result = sample(likelihood, priors, method=method)
    assert result.log_bayes_factor == pytest.approx(
        special.logsumexp(logs), abs=4 * result.log_evidence_err + 0.05
    )
    bilby.core.utils.random.seed(1)
    weights = special.softmax(logs)
    p = bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(
        result.posterior, likelihood, use_cache=False
    )
    axes = {"chirp_mass": masses, "geocent_time": times, "luminosity_distance": distances}
    for axis, (key, grid) in enumerate(axes.items()):
        marginal = weights.sum(axis=tuple({0, 1, 2} - {axis}))
        assert (
            stats.kstest(
                np.interp(p[key], grid, np.cumsum(marginal) - marginal / 2), "uniform"
            ).pvalue
            > 0.001
        ), key
    if not marginalized:
        points = p[list(priors)][:20].to_dict("records")
        np.testing.assert_allclose(
            p.log_likelihood[:20], values(Exact(ifos, generator), points), atol=0.1
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_with_no_data_the_priors_come_back(method):
    """Every move then sees a flat likelihood, which tests the Hastings factors of them all."""
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    priors["luminosity_distance"] = Uniform(1e8, 2e8)
    result = sample(
        heterodyned(HEAVY, ifos=ifos, priors=priors), priors, nsamples=3000, method=method
    )
    for key, prior in priors.items():
        assert stats.kstest(result.posterior[key], prior.cdf).pvalue > 0.001, key


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("extension", ["json", "hdf5"])
@pytest.mark.slow
def test_noise_marginalization_mends_a_wrong_psd(extension, method):
    ifos, priors = HEAVY.interferometers(), few_priors(free=FREE)
    true = ifos[0].power_spectral_density_array[ifos[0].frequency_mask]
    for ifo in ifos:
        wrong = 9 * ifo.power_spectral_density_array
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            ifo.frequency_array, wrong
        )
    likelihood = heterodyned(
        HEAVY, ifos=ifos, priors=priors, distance_marginalization=extension == "hdf5"
    )
    before = likelihood.log_likelihood(HEAVY.injection)
    sample(
        likelihood, priors, nsamples=300, noise_marginalization=True, save=extension,
        method=method,
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
    )  # fmt: skip
    result = bilby.read_in_result(f"outdir/label_result.{extension}")
    assert result.log_evidence_err < 0.5
    assert likelihood.log_likelihood(HEAVY.injection) == before
    # The width is about distance / SNR, and would be three times that with the wrong PSD.
    assert result.posterior.luminosity_distance.std() == pytest.approx(1400 / 22, rel=0.35)
    noise = NoisePosterior.from_result(result)
    assert len(noise.index) == len(result.posterior)
    assert np.median(noise.psds("H1")[noise.index] / true) == pytest.approx(1, abs=0.1)
    assert len(noise.plot("noise.png").axes) == 2


@pytest.mark.slow
def test_a_joint_likelihood_of_two_detectors_is_their_network():
    """Its members' set-ups start it, and it must keep both signs of the phase."""
    priors, ifos = few_priors(free=FREE), HEAVY.interferometers()
    members = [heterodyned(HEAVY, ifos=[ifo], priors=priors) for ifo in ifos]
    joint = sample(bilby.core.likelihood.JointLikelihood(*members), priors, use_ratio=False)
    network = sample(heterodyned(HEAVY, ifos=ifos, priors=priors), priors, label="network")
    error = np.hypot(joint.log_evidence_err, network.log_evidence_err)
    assert joint.log_evidence == pytest.approx(network.log_evidence, abs=4 * error)
    assert np.mean(joint.posterior.phase > np.pi) == pytest.approx(0.5, abs=0.07)


class LongArms(bilby.gw.detector.Interferometer):
    def get_detector_response(self, waveform_polarizations, parameters, frequencies=None):
        strain = super().get_detector_response(waveform_polarizations, parameters, frequencies)
        frequencies = self.frequency_array if frequencies is None else frequencies
        return strain * np.sinc(frequencies * np.cos(parameters["dec"]) / 600)


@pytest.mark.slow
def test_walkers_fill_the_whole_ring_on_the_sky():
    """The oracle is importance sampling for Bilby's own detectors, reweighted by exact calls."""
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    ifos[0].__class__ = LongArms
    moved = sample(heterodyned(HEAVY, True, ifos), priors)
    static = sample(heterodyned(HEAVY, True), priors, nsamples=4000, label="static")
    points = static.posterior[list(priors)].to_dict("records")
    own, stock = (Exact(each, HEAVY.generator()) for each in (ifos, HEAVY.interferometers()))
    logs = values(own, points) - values(stock, points)
    expected = static.log_bayes_factor + special.logsumexp(logs) - np.log(len(logs))
    assert moved.log_bayes_factor == pytest.approx(expected, abs=0.15)
    for key in ("geocent_time", "ra", "luminosity_distance"):
        order = np.argsort(static.posterior[key].to_numpy())
        levels = np.cumsum(special.softmax(logs)[order])
        ranks = np.interp(moved.posterior[key], static.posterior[key].to_numpy()[order], levels)
        assert stats.kstest(ranks, "uniform").statistic < 0.07, key
