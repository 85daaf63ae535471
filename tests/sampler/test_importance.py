"""Importance sampling: its parts against closed forms, and whole runs against other samplers."""

import signal
from dataclasses import replace
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import PriorDict, Sine, Uniform
from bilby.gw.detector import CubicSpline
from bilby.gw.prior import AlignedSpin, CalibrationPriorDict
from hypothesis import given
from hypothesis import strategies as st
from problems import HEAVY, Exact, assert_same_posterior, few_priors, heterodyned, sample, values
from scipy import stats
from scipy.special import logsumexp, softmax

from bilby_heterodyne.parameters.coordinates import BinaryCoordinates
from bilby_heterodyne.parameters.space import make_space
from bilby_heterodyne.sampler.importance import weights
from bilby_heterodyne.sampler.importance.estimates import Estimator
from bilby_heterodyne.sampler.importance.guided import GuidedSampling
from bilby_heterodyne.sampler.importance.method import ImportanceSampling
from bilby_heterodyne.sampler.importance.proposal import fit_proposal
from bilby_heterodyne.sampler.protocol import Estimates, Guide, Hints

seeds = st.integers(0, 2**31)


@given(seeds, st.floats(0.2, 1.0))
def test_the_tail_of_a_pareto_distribution(seed, shape):
    drawn = stats.genpareto(shape).rvs(40_000, seed)
    assert weights.pareto_shape(np.log(drawn)) == pytest.approx(shape, abs=0.3)


@given(seeds, st.integers(1, 150))
def test_chances_add_up_and_give_distinct_rows(seed, count):
    rng = np.random.default_rng(seed)
    chances = weights.inclusion(3 * rng.normal(size=200), count)
    assert chances.sum() == pytest.approx(count)
    assert len(set(weights.resample(chances, rng))) == count


def test_a_proposal_has_the_density_that_it_draws_from():
    rng = np.random.default_rng(0)
    cube = rng.random((6000, 5))
    logs = (
        -((cube[:, 0] - 0.3 - cube[:, 1] ** 2 / 3) ** 2) / 0.02
        + 2 * np.cos(2 * np.pi * cube[:, 2])
        + cube[:, 4]
    )
    hints = Hints(calibration=[3, 4], trends=[(0, [1])])
    proposal = fit_proposal(cube, logs, np.arange(5) == 2, hints, rng)
    drawn, uniform = proposal.draw(100_000, rng), rng.random((200_000, 5))
    density = np.exp(proposal.log_density(uniform))
    assert density.mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(
        density @ uniform**2 / density.sum(), np.mean(drawn**2, axis=0), atol=0.006
    )


@pytest.mark.parametrize("spins", ["isotropic", "aligned"])
def test_the_spin_coordinates_keep_the_prior(spins):
    priors = {"mass_ratio": Uniform(0.05, 1), "theta_jn": Sine(), "phi_jl": Uniform(0, 2 * np.pi)}
    priors |= {"chi_1": AlignedSpin(Uniform(0, 0.9)), "chi_2": Uniform(-0.3, 0.8)}
    if spins == "isotropic":
        del priors["chi_1"], priors["chi_2"]
        priors |= {
            "a_1": Uniform(0, 0.99),
            "tilt_1": Sine(),
            "a_2": Uniform(0, 0.5),
            "cos_tilt_2": Uniform(-1, 1),
        }
    coordinates = BinaryCoordinates(make_space(priors))
    cube = np.random.default_rng(1).random((60_000, len(priors)))
    plain, logs = coordinates.to_priors(cube)
    assert np.exp(logs).mean() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(softmax(logs) @ plain**2, 1 / 3, atol=0.005)
    np.testing.assert_allclose(
        np.cov(plain.T, aweights=np.exp(logs)), np.eye(len(priors)) / 12, atol=0.002
    )
    inside = np.flatnonzero(np.isfinite(logs))[:200]
    assert np.median(abs(coordinates.from_priors(plain[inside]) - cube[inside])) < 1e-3


class TwoModes:
    """A target with a noisy estimate of two Gaussians of unequal weight and width. ln Z is 0."""

    periodic, hints, integrated = np.zeros(4, dtype=bool), Hints(), ()

    def __init__(self, shift=0.0):
        self.modes = [(0.3, 0.3 + shift, 0.025), (0.7, 0.65 + shift, 0.05)]

    def exact(self, cube):
        each = [np.log(w) + stats.norm(m, s).logpdf(cube).sum(axis=1) for w, m, s in self.modes]
        return logsumexp(each, axis=0)

    def log_prior(self, cube):
        return np.zeros(len(cube))

    def allowed_draws(self, count, rng):
        return np.ones(count, dtype=bool)

    def estimate(self, cube, typical, precision, rng):
        return Estimates(self.exact(cube) + rng.normal(-0.045, 0.3, len(cube)), cube[:, :0])

    def points(self, cube, drawn):
        return [dict(enumerate(row)) for row in cube]

    whole_points = points

    def ordinary_values(self, points):
        return np.zeros(len(points))


def finished(method, seed):
    def run_all(tasks):
        return list(map(method.worker, tasks))

    state = method.start(seed)
    while state.done < 1:
        state = method.step(state, run_all)
    return method.finish(state, run_all)


@pytest.mark.parametrize("shift", [None, 0.01, -0.22])
def test_two_modes_with_no_guide_a_good_one_and_a_bad_one(shift):
    guide = None if shift is None else TwoModes(shift)
    method = ImportanceSampling(Estimator(TwoModes(), guide), 1000)
    outcome = finished(
        GuidedSampling(method, Guide("guide", guide, 8, method.target)) if guide else method, 1
    )
    x = np.array([point[0] for point in outcome.samples.points])
    assert len(set(x)) >= 1000
    assert (
        stats.kstest(
            x, lambda v: sum(w * stats.norm(m, s).cdf(v) for w, m, s in TwoModes().modes)
        ).pvalue
        > 0.001
    )
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1] < 0.3
    assert not outcome.doubts
    assert outcome.record.get("guide_dropped", False) == (shift == -0.22)


def test_one_huge_weight_does_not_take_over_a_proposal():
    rng, target = np.random.default_rng(0), TwoModes()
    cube = rng.normal(0.65, 0.05, (1000, 4))
    logs = np.r_[12.0, np.zeros(999)]
    drawn = fit_proposal(cube, logs, target.periodic, target.hints, rng).draw(4000, rng)
    np.testing.assert_allclose(np.quantile(drawn, [0.16, 0.84]), [0.6, 0.7], atol=0.015)


def test_a_hole_in_one_proposal_does_not_prolong_the_run():
    class Holed(ImportanceSampling):
        def draw(self, proposal, size, kept, rng):
            new = super().draw(proposal, size, kept, rng)
            if kept and not holes:
                holes.append(np.argmax(self.target.exact(new.cube)))
                new.log_proposal[holes[0]] -= 9
            return new

    holes = []
    plain, holed = (
        finished(kind(Estimator(TwoModes()), 100), 1) for kind in (ImportanceSampling, Holed)
    )
    assert holed.record["steps"] <= plain.record["steps"] + 2
    assert abs(holed.evidence[0]) < 4 * holed.evidence[1] < 0.3


def test_one_huge_weight_does_not_cost_a_good_guide_its_place():
    class Holed(ImportanceSampling):
        def add_round(self, state, new, *others):
            if not self.guided and len(state.rounds) == 1:
                holes.append(np.argmax(self.target.exact(new.cube)))
                new.log_passed[holes[0]] -= 7
            return super().add_round(state, new, *others)

    holes, guide = [], TwoModes(0.01)
    method = Holed(Estimator(TwoModes(), guide), 300)
    method = GuidedSampling(method, Guide("guide", guide, 8, method.target))
    state = method.start(1)
    while not holes:
        state = method.step(state, lambda tasks: list(map(method.worker, tasks)))
    assert not state.wasted
    assert state.own.effective[-1] < 0.02 * state.own.calls


def test_the_evidences_scatter_is_its_stated_error():
    method = ImportanceSampling(Estimator(TwoModes()), 100)
    scores = [np.divide(*finished(method, seed).evidence) for seed in range(10)]
    assert 0.001 < stats.chi2(10).cdf(np.sum(np.square(scores))) < 0.999


def test_an_interrupted_run_resumes_to_the_same_samples_in_a_pool(monkeypatch):
    likelihood, real = heterodyned(HEAVY, priors=few_priors()), ImportanceSampling.step
    whole = sample(likelihood, few_priors(), nsamples=100, label="whole")
    assert whole.meta_data["heterodyne_mcmc"]["method"] == "importance"

    def interrupted(self, state, run_all):
        if state.steps == 4:
            signal.raise_signal(signal.SIGTERM)
        return real(self, state, run_all)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(ImportanceSampling, "step", interrupted)
        sample(likelihood, few_priors(), nsamples=100)
    kept = Path("outdir/label_resume.pickle").read_bytes()
    ifos = HEAVY.interferometers()
    ifos[0].calibration_model = CubicSpline("recalib_H1_", 20, 512, 4)
    knots = {f"recalib_H1_{kind}_{n}": 0.0 for kind in ("amplitude", "phase") for n in range(4)}
    with pytest.raises(ValueError, match="checkpoint"):
        priors = PriorDict(dict(few_priors()) | knots)
        sample(heterodyned(HEAVY, ifos=ifos, priors=priors), priors, nsamples=100)
    assert Path("outdir/label_resume.pickle").read_bytes() == kept
    resumed = sample(likelihood, few_priors(), nsamples=100, npool=2, seed=7, save="hdf5")
    np.testing.assert_array_equal(resumed.samples, whole.samples)


def test_post_processing_keeps_the_samplers_own_draws():
    """On the exact route Bilby would draw them, and for 8 s of data its times are too narrow."""
    case, priors = replace(HEAVY, duration=8), few_priors(free=("chirp_mass", "geocent_time"))
    likelihood = heterodyned(case, priors=priors, time_marginalization=True)
    likelihood.waveform_generator = case.generator()
    assert not likelihood.grid_usage
    conversion = bilby.gw.conversion.generate_all_bbh_parameters
    posterior = sample(likelihood, priors, nsamples=150, conversion_function=conversion).posterior
    exact, scores = Exact(case.interferometers(), case.generator()), []
    for point in posterior[list(case.injection)][:80].to_dict("records"):
        shifts = np.array([-5e-5, 0, 5e-5])
        near = [point | {"geocent_time": point["geocent_time"] + each} for each in shifts]
        curvature, slope, _ = np.polyfit(shifts, values(exact, near), 2)
        scores.append(slope / np.sqrt(-2 * curvature))
    assert np.std(scores) == pytest.approx(1, abs=0.2)


def calibrated_run(method, marginalized, nsamples=300):
    ifos, priors = HEAVY.interferometers(), few_priors()
    for ifo in ifos:
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 4)
        priors.update(
            CalibrationPriorDict.constant_uncertainty_spline(0.1, 0.1, 20, 512, 4, ifo.name)
        )
    flags = dict.fromkeys(["time_marginalization", "calibration_marginalization"], marginalized)
    likelihood = heterodyned(HEAVY, ifos=ifos, priors=priors, number_of_response_curves=30, **flags)
    result = sample(
        likelihood,
        priors,
        nsamples=nsamples,
        method=method,
        label=method,
        **({"ntemps": 3} if method == "tempering" else {}),
    )
    points = result.posterior[list(priors)][:10].to_dict("records")
    np.testing.assert_allclose(
        result.posterior.log_likelihood[:10], values(likelihood, points), atol=1e-6
    )
    return result


def test_sampled_calibration_is_returned_with_its_own_values():
    posterior = calibrated_run("importance", False, nsamples=50).posterior
    assert posterior.recalib_H1_amplitude_1.nunique() == len(posterior) >= 50


@pytest.mark.slow
@pytest.mark.parametrize("marginalized", [False, True])
def test_calibration_against_tempering(marginalized):
    one, two = calibrated_run("importance", marginalized), calibrated_run("tempering", marginalized)
    assert_same_posterior(one, two, one.search_parameter_keys)


@pytest.mark.parametrize("catching", [True, False])
def test_a_binary_that_lal_refuses_without_a_domain_error(catching, log):
    case = replace(HEAVY, approximant="IMRPhenomTPHM", chirp_mass=(20, 900))
    priors = few_priors(case)
    generator = case.generator(catch_waveform_errors=catching)
    likelihood = heterodyned(case, ifos=HEAVY.interferometers(), generator=generator, priors=priors)
    target = likelihood.sampling_problem(priors).integrated_target()
    arguments = np.array([[0.99], [0.012]]), np.full(2, -np.inf), 5, np.random.default_rng(0)
    if not catching:
        with pytest.raises(RuntimeError):
            target.estimate(*arguments)
        return
    refused, made = target.estimate(*arguments).values
    assert np.isnan(refused)
    assert made > 50
    assert any(level == "WARNING" and "LAL fails" in text for level, text in log)
