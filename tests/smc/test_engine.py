"""Importance sampling: its parts and its whole runs, against closed forms."""

from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import i0, i1, logsumexp

from bilby_heterodyne.smc import weights
from bilby_heterodyne.smc.emulator import fit_emulator
from bilby_heterodyne.smc.levels import Worker
from bilby_heterodyne.smc.moves import PRECISION
from bilby_heterodyne.smc.population import log_shares
from bilby_heterodyne.smc.proposal import fit_particles
from bilby_heterodyne.smc.protocol import Estimates, Examples, Particles, Samples, Schedule
from bilby_heterodyne.smc.run import Run
from bilby_heterodyne.smc.trends import fit_trends

seeds = st.integers(0, 2**31)


@given(seeds, st.floats(0.2, 1.0))
def test_the_tail_of_a_pareto_distribution(seed, shape):
    drawn = stats.genpareto(shape).rvs(40_000, seed)
    assert weights.pareto_tail(np.log(drawn)).shape == pytest.approx(shape, abs=0.3)


@given(seeds, st.integers(1, 150))
def test_chances_add_up_and_give_distinct_rows(seed, count):
    rng = np.random.default_rng(seed)
    chances = weights.inclusion(3 * rng.normal(size=200), count)
    assert chances.sum() == pytest.approx(count)
    assert len(set(weights.resample(chances, rng))) == count


@given(seeds)
def test_truncated_weights_have_no_larger_share(seed):
    logs = 4 * np.random.default_rng(seed).normal(size=500)
    cut = weights.truncated(logs, 0.04)
    assert np.exp(cut.max() - logsumexp(cut)) == pytest.approx(0.04)
    assert (cut == logs).sum() > 475


@given(seeds, st.floats(0.1, 500))
def test_the_rounds_share_out_all_the_weight_and_give_little_to_a_hole(seed, scatter):
    rng = np.random.default_rng(seed)
    logs, sizes = scatter * rng.normal(size=(50, 6)), rng.integers(100, 5000, 6)
    shares = log_shares(logs, sizes)
    np.testing.assert_allclose(logsumexp(shares, axis=1, b=sizes), 0, atol=1e-9)
    # No weight is far above that of the balance heuristic, which is bounded in a hole.
    balanced = logs - logsumexp(logs, axis=1, b=sizes, keepdims=True)
    assert np.all(shares - balanced < np.log(3 * sizes.sum() / sizes.min()))


def test_a_proposal_has_the_density_that_it_draws_from():
    rng = np.random.default_rng(0)
    cube = rng.random((6000, 5))
    ridge = cube[:, 0] - 0.3 - cube[:, 1] ** 2 / 3
    logs = -(ridge**2) / 0.02 + 2 * np.cos(2 * np.pi * cube[:, 2]) + cube[:, 4]
    logs -= (cube[:, 1] - 0.2 - cube[:, 3] * cube[:, 4]) ** 2 / 0.05
    domain = SimpleNamespace(
        periodic=np.arange(5) == 2,
        trends=[(0, [1]), (1, [4])],
        # It reads a column that has a trend, which must not upset the density.
        derived=lambda cube: cube[:, [3]] + cube[:, [1]],
    )
    fit = fit_particles(Particles(cube, logs), domain, 1.0, rng, logs / 2)
    drawn, uniform = fit.draw(100_000, domain, rng), rng.random((400_000, 5))
    density = np.exp(fit.log_density(uniform, domain))
    assert density.mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(
        density @ uniform**2 / density.sum(), np.mean(drawn**2, axis=0), atol=0.006
    )


@pytest.mark.parametrize("strays", [0, 150])
def test_a_trend_is_the_main_modes_and_has_few_other_terms(strays):
    rng = np.random.default_rng(0)
    cube = rng.random((1000, 4))
    x = stats.norm.ppf(cube)
    expected = 2 * cube[:, 1] ** 3 - np.cos(5 * cube[:, 2]) ** 2
    x[strays:, 0] = expected[strays:] + 0.02 * rng.normal(size=1000 - strays)
    domain = SimpleNamespace(trends=[(0, [1])], derived=lambda cube: np.cos(5 * cube[:, 2:]))
    trends = fit_trends(x, cube, np.ones(1000), domain)
    straight = trends.removed(x, cube, domain)
    assert straight[strays:, 0].std() == pytest.approx(0.02, rel=0.1)
    assert len(trends.trends[0].factors) <= 8
    np.testing.assert_allclose(trends.restored(straight, cube, domain), x, atol=1e-12)


def ridge(count, rng):
    """Examples of a function that depends on two of fifteen features, of very unequal scales."""
    normal = rng.normal(size=(count, 15))
    x, y = normal[:, [0, 7]].T
    return Examples(normal * np.geomspace(1e-3, 1e3, 15), -((x + y) ** 2) / 2 + 2 * np.sin(x - y))


def test_the_emulator_finds_the_few_directions_that_matter():
    rng = np.random.default_rng(0)
    emulator = fit_emulator(None, ridge(600, rng), 1000, rng)
    features, values = ridge(600, rng)
    assert np.median(abs(emulator(features) - values)) < 0.05 * values.std()


def test_the_emulator_learns_from_few_points_how_a_level_differs_from_the_one_before():
    rng = np.random.default_rng(0)
    earlier, few, fresh = (ridge(count, rng) for count in (1500, 80, 600))
    few, fresh = (Examples(x, values + x[:, 7]) for x, values in (few, fresh))

    def miss(*examples):
        return np.median(abs(fit_emulator(*examples, 1000, rng)(fresh.features) - fresh.values))

    assert miss(earlier, few) < min(miss(earlier, None), miss(None, few)) / 2


def test_the_emulator_gives_the_mean_of_a_noisy_likelihood_and_not_of_its_logarithm():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4000, 2))
    noise = np.log(rng.exponential(size=4000))  # Its mean is -0.58.
    emulator = fit_emulator(None, Examples(features, features[:, 0] + noise), 600, rng)
    assert np.mean(emulator(features) - features[:, 0]) == pytest.approx(0, abs=0.1)


class Cube:
    """A domain with a uniform prior."""

    periodic = np.zeros(4, dtype=bool)
    trends = ()

    def derived(self, cube):
        return cube[:, :0]

    def log_prior(self, cube):
        return np.zeros(len(cube))

    def allowed_draws(self, count, rng):
        return np.ones(count, dtype=bool)


class TwoModes:
    """A level with a noisy estimate of two Gaussians of unequal weight and width. ln Z is 0."""

    name = "two modes"
    batch = 25

    def __init__(self, shift=0.0, cost=1.0, informative=True):
        self.modes = [(0.3, 0.3 + shift, 0.025), (0.7, 0.65 + shift, 0.05)]
        self.cost = cost
        self.informative = informative

    def exact(self, cube):
        each = [np.log(w) + stats.norm(m, s).logpdf(cube).sum(axis=1) for w, m, s in self.modes]
        return logsumexp(each, axis=0)

    def features(self, cube):
        return cube if self.informative else 1e6 * cube % 1

    def estimate(self, cube, typical, precision, rng):
        return Estimates(self.exact(cube) + rng.normal(-0.045, 0.3, len(cube)), cube[:, :0])


def schedule(*levels, particle_sets=()):
    def samples(cube, drawn):
        return Samples.of([dict(enumerate(row)) for row in cube], np.zeros(len(cube)))

    return Schedule(Cube(), levels, particle_sets, samples)


def finished(method, seed):
    def run_all(tasks):
        return list(map(Worker([*method.schedule.levels, method.schedule]), tasks))

    state = method.start(seed)
    while state.done < 1:
        state = method.step(state, run_all)
    return state, method.finish(state, run_all)


SCHEDULES = {
    "alone": [TwoModes()],
    "emulated": [TwoModes(cost=8)],
    "useless features": [TwoModes(cost=8, informative=False)],
    "a good guide": [TwoModes(0.01), TwoModes(cost=8)],
    "a bad guide": [TwoModes(-0.1), TwoModes(cost=8)],
    "a guide that misleads the emulator": [TwoModes(-0.04, cost=8), TwoModes(cost=8)],
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_two_modes_whatever_the_levels_before(name):
    _, outcome = finished(Run(schedule(*SCHEDULES[name]), 1000), 1)
    x = np.array([point[0] for point in outcome.samples.points])
    assert len(set(x)) >= 1000
    modes = TwoModes().modes
    cdf = lambda v: sum(w * stats.norm(m, s).cdf(v) for w, m, s in modes)  # noqa: E731
    assert stats.kstest(x, cdf).pvalue > 0.001
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1] < 0.3
    assert not outcome.doubts


def test_no_point_that_may_become_a_sample_has_a_rough_estimate():
    class Noting(TwoModes):
        def estimate(self, cube, typical, precision, rng):
            self.least = min(getattr(self, "least", np.inf), precision)
            return super().estimate(cube, typical, precision, rng)

    guide, last = Noting(0.01), Noting()
    finished(Run(schedule(guide, last), 100), 1)
    assert guide.least < last.least == PRECISION


@pytest.mark.slow
def test_screening_does_not_hide_a_narrow_mode_that_has_yet_to_be_found():
    method = Run(schedule(TwoModes(cost=8)), 100)
    # Without that mode, ln Z would be -0.36.
    assert sum(finished(method, seed)[1].evidence[0] < -0.2 for seed in range(10)) <= 1


def test_a_known_peak_that_no_draw_from_the_prior_would_find():
    level = TwoModes()
    level.modes[0] = 0.3, 0.2, 1e-4
    peak = Particles(np.random.default_rng(0).normal(0.2, 2e-4, (200, 4)), np.zeros(200))
    _, outcome = finished(Run(schedule(TwoModes(), level, particle_sets=[peak]), 500), 1)
    on_peak = np.mean([abs(point[0] - 0.2) < 1e-3 for point in outcome.samples.points])
    assert on_peak == pytest.approx(0.3, abs=0.08)
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1]


def test_many_narrow_peaks_each_keep_their_weight():
    rng = np.random.default_rng(0)
    level, places = TwoModes(), np.linspace(0.1, 0.9, 14)
    level.modes = [(1 / 14, place, 1e-3) for place in places]
    particle_sets = [
        Particles(rng.normal(place, 2e-3, (200, 4)), np.zeros(200), peak)
        for peak, place in enumerate(places)
    ]
    _, outcome = finished(Run(schedule(level, particle_sets=particle_sets), 700), 1)
    x = np.array([point[0] for point in outcome.samples.points])
    counts = np.bincount(abs(x[:, np.newaxis] - places).argmin(axis=1), minlength=14)
    assert stats.chisquare(counts).pvalue > 0.001
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1] < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_peak_that_is_only_roughly_known_is_settled_before_the_run_ends(seed):
    """Its particles are ten times too widely spread, so hardly any first draw has weight."""
    rng, level = np.random.default_rng(seed), TwoModes()
    level.modes = [(0.8, 0.2, 5e-4), (0.2, 0.65, 0.05)]
    particle_sets = [
        Particles(rng.normal(place, width, (200, 4)), np.zeros(200), peak)
        for peak, (place, width) in enumerate([(0.65, 0.05), (0.2, 0.005)])
    ]
    _, outcome = finished(Run(schedule(level, particle_sets=particle_sets), 500), seed)
    on_peak = np.mean([point[0] < 0.3 for point in outcome.samples.points])
    assert on_peak == pytest.approx(0.8, abs=0.07)
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1] < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_on_top_of_a_broad_posterior_is_not_missed(seed):
    """It has a third of the weight, in a hundred-millionth of the broad part's volume."""
    level, domain = TwoModes(), Cube()
    level.modes = [(0.6, 0.5, 0.1), (0.05, 0.55, 0.05), (0.03, 0.55, 0.02), (0.32, 0.55, 0.007)]
    domain.periodic = np.zeros(7, dtype=bool)
    _, outcome = finished(Run(replace(schedule(level), domain=domain), 500), seed)
    cube = np.array([list(point.values()) for point in outcome.samples.points])
    assert np.mean(abs(cube - 0.55).max(axis=1) < 0.025) == pytest.approx(0.326, abs=0.1)
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1] < 0.3


class Rippled:
    """A likelihood with ripples that no fit can follow, as a weak signal's has. ln Z is 0."""

    name = "rippled"
    batch = 500
    cost = 1.0
    depth = 0.7

    def exact(self, cube):
        return np.sum(self.depth * np.cos(20 * np.pi * cube) - np.log(i0(self.depth)), axis=1)

    def estimate(self, cube, typical, precision, rng):
        return Estimates(self.exact(cube), cube[:, :0])


def test_points_that_the_proposals_were_fitted_to_keep_their_weight():
    level, domain = Rippled(), Cube()
    domain.periodic = np.zeros(9, dtype=bool)
    method = Run(replace(schedule(level), domain=domain), 300)
    outcomes = [finished(method, seed)[1] for seed in range(8)]
    cube = np.array([list(p.values()) for each in outcomes for p in each.samples.points])
    expected = 9 * (level.depth * i1(level.depth) / i0(level.depth) - np.log(i0(level.depth)))
    values = level.exact(cube)
    assert values.mean() == pytest.approx(expected, abs=values.std() / 10)
    assert np.mean([each.evidence[0] for each in outcomes]) == pytest.approx(0, abs=0.06)


class HeavyTailed(TwoModes):
    """A likelihood of 1, whose estimates have a Pareto tail of shape 2 that ends at `highest`."""

    def __init__(self, scale, highest):
        super().__init__()
        self.noise = stats.truncpareto(1 / 2, highest / scale, loc=1, scale=scale)

    def estimate(self, cube, typical, precision, rng):
        return Estimates(np.log(self.noise.rvs(len(cube), rng) / self.noise.mean()), cube[:, :0])


def test_a_run_goes_on_until_it_has_seen_the_end_of_a_heavy_tail():
    _, outcome = finished(Run(schedule(HeavyTailed(1e-3, 100)), 1000), 0)
    assert not outcome.doubts
    assert abs(outcome.evidence[0]) < 4 * outcome.evidence[1] < 0.3


@pytest.mark.slow
def test_a_run_that_cannot_reach_the_end_of_a_heavy_tail_stops_and_says_so():
    _, outcome = finished(Run(schedule(HeavyTailed(1e-4, 1000)), 200), 0)
    assert "heavy tail" in outcome.doubts[0]


def test_fewer_samples_cost_fewer_calls_and_more_no_more_than_their_share():
    few, usual, many = (
        finished(Run(schedule(TwoModes()), n), 1)[1].calls for n in (100, 1000, 4000)
    )
    assert few < usual
    assert many < 4 * usual


def test_one_huge_weight_does_not_take_over_a_proposal():
    rng = np.random.default_rng(0)
    particles = Particles(rng.normal(0.65, 0.05, (1000, 4)), np.r_[12.0, np.zeros(999)])
    drawn = fit_particles(particles, Cube(), 1.0, rng).draw(4000, Cube(), rng)
    np.testing.assert_allclose(np.quantile(drawn, [0.16, 0.84]), [0.6, 0.7], atol=0.015)


def test_a_hole_in_one_proposal_does_not_prolong_the_run():
    class Holed(Run):
        def step(self, state, run_all):
            state = super().step(state, run_all)
            if state.done and not holes:
                last = state.population.rounds[-1]
                holes.append(last.values.argmax())
                last.log_proposal[holes[0]] -= 9
            return replace(state, done=self.progress(state))

    holes = []
    plain, holed = (finished(kind(schedule(TwoModes()), 100), 1)[1] for kind in (Run, Holed))
    assert holed.record["steps"] <= plain.record["steps"] + 2
    assert abs(holed.evidence[0]) < min(4 * holed.evidence[1], 0.25)


@pytest.mark.slow
def test_the_evidences_scatter_is_its_stated_error():
    method = Run(schedule(TwoModes()), 100)
    scores = [np.divide(*finished(method, seed)[1].evidence) for seed in range(10)]
    assert 0.001 < stats.chi2(10).cdf(np.sum(np.square(scores))) < 0.999


def test_a_run_does_not_end_on_a_huge_weight_that_smoothing_would_hide():
    method = Run(schedule(TwoModes()), 1000)
    state, _ = finished(method, 1)
    last = state.population.rounds[-1]
    # This gives one point a tenth of the weight, which a small mode could hold.
    share = state.population.log_weights()[-1] - state.population.log_evidence(1.0)
    last.log_share[-1] += np.log(0.1) - share
    assert method.restore(asdict(state)).done < 0.2


@pytest.mark.slow
def test_noise_with_a_heavy_tail_leaves_the_cost_in_proportion_to_the_samples():
    class Spiky(TwoModes):
        def estimate(self, cube, typical, precision, rng):
            noise = 0.6 * rng.exponential(size=len(cube)) + np.log(0.4)
            return Estimates(self.exact(cube) + noise, cube[:, :0])

    usual, many = (finished(Run(schedule(Spiky()), n), 1)[0] for n in (1000, 6000))
    assert many.population.calls < 6 * usual.population.calls


def test_a_feature_that_has_been_constant_may_change():
    rng = np.random.default_rng(0)
    features = np.c_[rng.normal(size=(100, 2)), np.zeros(100)]
    emulator = fit_emulator(None, Examples(features, -(features[:, 0] ** 2)), 50, rng)
    with np.errstate(over="raise", invalid="raise"):
        assert np.isfinite(emulator(features + 1)).all()
