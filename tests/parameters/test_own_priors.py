"""Priors of the user's own making, against closed forms and sums of Bilby's likelihood."""

import healpy
import numpy as np
import pytest
from bilby.core.prior import (
    Cauchy,
    ConditionalPriorDict,
    ConditionalUniform,
    Constraint,
    Prior,
    PriorDict,
    StudentT,
    Uniform,
)
from bilby.gw.prior import BBHPriorDict, HealPixMapPriorDist, HealPixPrior
from hypothesis import given
from hypothesis import strategies as st
from problems import FEW, HEAVY, Function, few_priors, heterodyned, sample
from scipy import stats
from scipy.special import logsumexp, softmax

from bilby_heterodyne.parameters.priors import consistent_prior
from bilby_heterodyne.parameters.space import make_space

TIME = HEAVY.injection["geocent_time"]
SKY = (*FEW, "ra", "dec")


class ByRescale(Prior):
    """It states no bounds, takes one number at a time, and has a density that is not its own."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def rescale(self, val):
        return self.function(float(val))

    def prob(self, val):
        return 1.0


RESCALES = {
    "rising": (lambda u: 2 + 3 * u**2, lambda x: np.sqrt((x - 2) / 3)),
    "falling": (lambda u: -np.log(u), stats.expon.cdf),
    "folded": (lambda u: abs(2 * u - 1), lambda x: x),
}


@given(st.sampled_from(list(RESCALES)), st.floats(0.02, 0.98))
def test_a_prior_is_what_its_rescale_makes_it(name, level):
    rescale, cdf = RESCALES[name]
    prior = consistent_prior("x", ByRescale(rescale))
    low, value, high = prior.rescale(level + np.array([-0.01, 0, 0.01]))
    assert [cdf(value), prior.cdf(value)] == pytest.approx([level, level], abs=1e-3)
    inside = np.linspace(low, high, 2001)
    assert np.trapezoid(prior.prob(inside), inside) == pytest.approx(0.02, rel=0.05)


def test_bilbys_own_priors_are_used_as_they_are():
    for priors in (BBHPriorDict(), BBHPriorDict(aligned_spin=True), HEAVY.priors()):
        for key in priors.non_fixed_keys:
            assert consistent_prior(key, priors[key]) is priors[key], key


def test_conditions_and_conversions_that_mistake_an_array_for_a_point():
    def below_x(reference, x):
        return {"minimum": 0.0, "maximum": np.max(x)}

    entries = {"x": Uniform(0, 1), "y": ConditionalUniform(below_x, minimum=0, maximum=1)}
    priors = ConditionalPriorDict(
        entries | {"least": Constraint(0.1, 1)},
        conversion_function=lambda p: p | {"least": np.min([p["x"], p["y"]])},
    )
    x, y = make_space(priors).draw(np.random.default_rng(0), 300).T
    assert np.all((y > 0.1) & (y < x))


class NorthOfTheSource(PriorDict):
    def evaluate_constraints(self, sample):
        return 1.0 if sample["dec"] > HEAVY.injection["dec"] else 0.0


@pytest.mark.slow
def test_a_dictionarys_own_constraints_are_met_and_normalized():
    cut = few_priors(free=SKY)
    cut["dec"] = type(cut["dec"])(minimum=HEAVY.injection["dec"])
    both = cut, NorthOfTheSource(dict(few_priors(free=SKY)))
    plain, own = (
        sample(heterodyned(HEAVY, priors=each), each, nsamples=100, label=str(n))
        for n, each in enumerate(both)
    )
    assert own.posterior.converged.all()
    assert own.posterior.dec.min() > HEAVY.injection["dec"]
    assert own.log_evidence == pytest.approx(plain.log_evidence, abs=0.35)


class Sorted(PriorDict):
    def rescale(self, keys, theta):
        return sorted(super().rescale(keys, theta))


class Tilted(PriorDict):
    def ln_prob(self, sample, **options):
        return super().ln_prob(sample, **options) + sample["x"]


@pytest.mark.parametrize(("kind", "method"), [(Sorted, "rescale"), (Tilted, "ln_prob")])
def test_a_dictionary_that_changes_its_entries_prior_is_refused(kind, method):
    priors = kind({"x": Uniform(0, 1), "y": Uniform(0, 1)})
    with pytest.raises(ValueError, match=f"{kind.__name__} has its own {method}"):
        sample(Function(lambda x, y: 0.0), priors)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A run under the usual priors, which any other's evidence follows from by reweighting."""
    priors = few_priors(free=SKY)
    folder = tmp_path_factory.mktemp("plain")
    return sample(heterodyned(HEAVY, priors=priors), priors, nsamples=3000, outdir=str(folder))


def assert_is_reweighted(plain, changed, log_ratios, **options):
    """`log_ratios` are of the changed priors over the usual ones, at the usual samples."""
    priors = PriorDict(dict(few_priors(free=SKY)) | changed)
    result = sample(heterodyned(HEAVY, priors=priors), priors, nsamples=200, **options)
    assert result.posterior.converged.all()
    expected = plain.log_evidence + logsumexp(log_ratios, b=1 / len(log_ratios))
    assert result.log_evidence == pytest.approx(expected, abs=0.3)
    for key in set(changed) & set(plain.posterior):
        mean = softmax(log_ratios) @ plain.posterior[key]
        assert abs(result.posterior[key].mean() - mean) < 0.35 * result.posterior[key].std(), key


def test_a_distance_prior_that_takes_one_number_and_a_leftover_jitter(plain):
    distances = plain.posterior.luminosity_distance.to_numpy()
    logs = Uniform(500, 3500).ln_prob(distances) - HEAVY.priors()["luminosity_distance"].ln_prob(
        distances
    )
    changed = {
        "luminosity_distance": ByRescale(lambda u: 500 + 3000 * u),
        "time_jitter": Uniform(-1e-3, 1e-3, boundary="periodic"),
    }
    assert_is_reweighted(plain, changed, logs)


@pytest.mark.parametrize(
    ("key", "prior", "period"),
    [
        pytest.param("geocent_time", Cauchy(TIME, 0.03), 1e6, marks=pytest.mark.slow),
        ("ra", StudentT(2, HEAVY.injection["ra"], 0.3), 2 * np.pi),
    ],
)
def test_long_tails(plain, key, prior, period):
    values = plain.posterior[key].to_numpy()
    density = sum(prior.prob(values + turns * period) for turns in range(-50, 51))
    assert_is_reweighted(plain, {key: prior}, np.log(density / HEAVY.priors()[key].prob(values)))


def write_map(density, distances=()):
    """A map whose density goes as that function of each pixel's ra and dec."""
    polar, ra = healpy.pix2ang(64, np.arange(healpy.nside2npix(64)))
    chances = density(ra, np.pi / 2 - polar)
    chances /= chances.sum()
    healpy.write_map("sky.fits", [chances, *(0 * ra + each for each in distances)], dtype=float)
    names = ["ra", "dec", "luminosity_distance"][: 2 + bool(distances)]
    sky = HealPixMapPriorDist("sky.fits", names, distance=bool(distances))
    return chances, {key: HealPixPrior(sky, key) for key in names}


def tilted_band(ra, dec):
    return np.exp(-(((dec - HEAVY.injection["dec"] - 0.3 * np.sin(ra - 2)) / 0.08) ** 2) / 2)


@pytest.mark.parametrize(
    ("distances", "options"),
    [
        ((), {}),
        pytest.param((1300.0, 150.0, 1.0), {}, marks=pytest.mark.slow),
        pytest.param((), {"ntemps": 4}, marks=pytest.mark.slow),
    ],
)
def test_a_sky_map(plain, distances, options):
    chances, priors = write_map(tilted_band, distances)
    samples = plain.posterior
    with np.errstate(divide="ignore"):
        logs = np.log(
            len(chances) * chances[healpy.ang2pix(64, np.pi / 2 - samples.dec, samples.ra)]
        )
    if distances:
        own = stats.norm(*distances[:2]).pdf(samples.luminosity_distance) / (1300**2 + 150**2)
        logs += np.log(own * (4000**3 - 100**3) / 3)
    assert_is_reweighted(plain, priors, logs, **options)
