"""The extrinsic marginalization against brute force on Bilby's waveforms and detectors."""

import pickle
from dataclasses import replace

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Constraint, Cosine, DeltaFunction, Gaussian, PriorDict, Sine, Uniform
from hypothesis import given
from hypothesis import strategies as st
from problems import HEAVY, NEUTRON_STARS, SPINS, Exact, few_priors, heterodyned, sample, values
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax

from bilby_heterodyne.extrinsic import geometry as tables
from bilby_heterodyne.extrinsic import kernels, series
from bilby_heterodyne.extrinsic.drawn_phase import DrawnPhase, drawn_phase
from bilby_heterodyne.extrinsic.precise import precise_value

TIME = HEAVY.injection["geocent_time"]
PRECESSING = replace(
    HEAVY,
    approximant="IMRPhenomXPHM",
    source={"chirp_mass": 30.9, "mass_ratio": 0.4, "theta_jn": 1.0, "luminosity_distance": 1400.0}
    | SPINS,
)
EXTRINSIC = "ra", "dec", "psi", "phase", "luminosity_distance", "geocent_time"
UNINTERPOLATED = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


def at(case, distance, *detectors):
    source = case.source | {"luminosity_distance": distance}
    return replace(case, source=source, detectors=detectors, distance=(distance / 20, 4 * distance))


def proposal(priors, keys, draws, count, rng):
    """Points and ln of their prior over proposal density. Half are near `draws`, half anywhere."""
    free = [key for key in keys if not priors[key].is_fixed]
    points = pd.DataFrame({key: np.full(count, priors[key].rescale(0.5)) for key in keys})
    if not free:
        return points[:1], np.zeros(1)
    known = np.array([priors[key].cdf(draws[key].to_numpy()) for key in free]).T
    # Each kernel has the shape of the draws nearest to it.
    scaled = known / known.std(axis=0)
    near = np.argsort(np.sum((scaled[:, None] - scaled) ** 2, axis=-1), axis=1)[:, :16]
    kernels = [
        stats.multivariate_normal(known[rows[0]], 1.5 * np.cov(known[rows].T), allow_singular=True)
        for rows in near
    ]
    each = count // 2 // len(kernels)
    cube = np.concatenate([kernel.rvs(each, rng).reshape(each, -1) for kernel in kernels])
    share, cube = len(cube) / count, np.r_[cube, rng.random((count - len(cube), len(free)))]
    density = 1 - share + share * np.mean([kernel.pdf(cube) for kernel in kernels], axis=0)
    inside = np.all((cube > 0) & (cube < 1), axis=1)
    for key, column in zip(free, cube.T, strict=True):
        points[key] = priors[key].rescale(column.clip(0, 1))
    return points[inside], -np.log(count * density[inside])


def brute_force(exact, priors, point, draws, snr):
    """ln of the integral, its error, and the mean distance, with no help from our code but `draws`.

    Sky and polarization are by importance sampling, and time, phase and distance are on grids.
    """
    ifos, time_key = exact.interferometers, f"{exact.time_reference}_time"
    sky = ["ra", "dec"] if "ra" in priors else ["azimuth", "zenith"]
    points, log_weights = proposal(priors, [*sky, "psi"], draws, 4000, np.random.default_rng(0))

    def grid(key, count):
        prior = priors[key]
        levels = (np.arange(1 if prior.is_fixed else count) + 0.5) / count
        return np.full(len(levels), prior.peak) if prior.is_fixed else prior.rescale(levels)

    phases, unit = grid("phase", int(8 * snr)), point | {"luminosity_distance": 1.0}
    eight = [
        exact.waveform_generator.frequency_domain_strain(unit | {"phase": k * np.pi / 4})
        for k in range(8)
    ]
    harmonics = np.fft.fft([[each["plus"], each["cross"]] for each in eight], axis=0)[1:5] / 8
    turns = np.exp(1j * np.outer(np.arange(1, 5), phases))
    views = [
        exact.get_sky_frame_parameters(row | {time_key: TIME}) for row in points.to_dict("records")
    ]
    delays = np.array(
        [
            [
                v["geocent_time"] - TIME + ifo.time_delay_from_geocenter(v["ra"], v["dec"], TIME)
                for v in views
            ]
            for ifo in ifos
        ]
    )
    # The times are a window about the first detector's arrival.
    first = [exact.get_sky_frame_parameters(row) for row in draws.to_dict("records")]
    first = np.array(
        [
            v["geocent_time"] - TIME + ifos[0].time_delay_from_geocenter(v["ra"], v["dec"], TIME)
            for v in first
        ]
    )
    prior, window = priors[time_key], np.median(first) + 7 * first.std() * np.linspace(-1, 1, 25)
    times, log_times = np.zeros((len(views), 1)), np.zeros((len(views), 1))
    if not prior.is_fixed:
        times = window - delays[0][:, None]
        with np.errstate(divide="ignore"):
            log_times = np.log(prior.prob(TIME + times) * (window[1] - window[0]))
    x, y, lags = 0, 0, np.arange(-0.08, 0.08, 1e-4)
    for ifo, delay in zip(ifos, delays, strict=True):
        mask = ifo.frequency_mask
        h, weight = harmonics[..., mask], 4 / ifo.duration / ifo.power_spectral_density_array[mask]
        shift = np.exp(
            -2j * np.pi * np.outer(ifo.frequency_array[mask], lags + (TIME - ifo.start_time))
        )
        z = CubicSpline(
            lags, h * weight * ifo.frequency_domain_strain[mask].conj() @ shift, axis=-1
        )
        f = np.array(
            [
                [
                    ifo.antenna_response(v["ra"], v["dec"], TIME, psi, mode)
                    for mode in ("plus", "cross")
                ]
                for v, psi in zip(views, points.psi, strict=True)
            ]
        )
        x = x + np.einsum("np,mpnt->ntm", f, z(times + delay[:, None]))
        gram = np.einsum(
            "apf,bqf,aj,bj->pqj", h.conj() * weight, h, turns.conj(), turns, optimize=True
        )
        y = y + np.einsum("np,nq,pqj->nj", f, f, gram.real)
    distances, sums, moments = grid("luminosity_distance", 40_000), [], []
    far = priors["luminosity_distance"]
    if not far.is_fixed:
        distances = np.geomspace(far.minimum, far.maximum, int(8 * snr))
    log_far = (
        np.log(far.prob(distances) * np.gradient(distances)) if len(distances) > 1 else np.zeros(1)
    )
    top = values(exact, draws[:20].to_dict("records")).min() - 8
    for own, power, log_time in zip(x, y, log_times, strict=True):
        own = (own @ turns).real
        rows, columns = np.nonzero(
            (own > 0) & (own**2 / power / 2 > top) & (log_time[:, None] > -np.inf)
        )
        logs = np.outer(own[rows, columns], 1 / distances) - np.outer(
            power[columns], 0.5 / distances**2
        )
        logs = np.r_[logs + log_time[rows, None] + log_far, np.full((1, len(distances)), -1e9)]
        sums.append(logsumexp(logs) - np.log(len(phases)))
        moments.append(softmax(logs).sum(axis=0) @ distances)
    weights = softmax(log_weights + sums)
    error = np.linalg.norm(weights) if len(weights) > 1 else 0.0
    return logsumexp(log_weights + sums), error, weights @ moments


HOST = {"ra": DeltaFunction(1.95), "dec": DeltaFunction(-1.25)}
UNEVEN = {
    "ra": Uniform(1, 4),
    "dec": Cosine(-1.5, 0.3),
    "psi": Uniform(0.2, 2.0),
    "phase": Gaussian(1.5, 0.6),
    "geocent_time": Gaussian(TIME + 0.004, 0.005),
    "luminosity_distance": Uniform(100, 2400),
}
FRAME = {"reference_frame": "H1L1", "time_reference": "L1"}
CASES = {
    "precessing": (at(PRECESSING, 1800.0, "H1", "L1"), {}, {}),
    "snr 100": (at(PRECESSING, 220.0, "H1", "L1", "V1"), {}, {}),
    "one detector": (at(HEAVY, 1500.0, "H1"), {}, {}),
    "one site": (at(HEAVY, 9000.0, "ET"), {}, {}),
    "five detectors": (at(HEAVY, 1500.0, "H1", "L1", "V1", "K1", "A1"), {}, {}),
    "known host": (at(NEUTRON_STARS, 90.0, "H1", "L1"), HOST, {}),
    "uneven priors": (at(HEAVY, 2400.0, "H1", "L1"), UNEVEN, {}),
    "detector frame": (at(HEAVY, 1800.0, "H1", "L1", "V1"), {}, FRAME),
    "fixed time, phase and distance": (
        at(HEAVY, 2400.0, "H1", "L1"),
        {
            key: DeltaFunction(value)
            for key, value in (
                ("geocent_time", TIME),
                ("phase", 1.3),
                ("luminosity_distance", 2400.0),
            )
        },
        {},
    ),
}
QUICK = ("detector frame",)


def integrated_both_ways(case, changes, frame):
    """Our likelihood, its one point, its draws there, and the brute-force integral and distance."""
    priors, ifos = PriorDict(dict(case.priors()) | changes), case.interferometers()
    generator = case.generator(**UNINTERPOLATED if "HM" in case.approximant else {})
    if frame:
        del priors["ra"], priors["dec"]
        priors.update(
            L1_time=priors.pop("geocent_time"), zenith=Sine(), azimuth=Uniform(0, 2 * np.pi)
        )
    # Only the extrinsic parameters are free, which spares set-up its search.
    priors.update(
        {
            key: DeltaFunction(case.injection[key])
            for key in priors
            if key in {*case.source, "theta_jn"} - {"luminosity_distance"}
        }
    )
    sampled = priors.copy()
    ours = heterodyned(
        case,
        ifos=ifos,
        generator=generator,
        priors=sampled,
        extrinsic_marginalization=True,
        **frame,
    )
    assert all(prior.is_fixed for prior in PriorDict(dict(sampled)).values())
    point = PriorDict(dict(sampled)).sample()
    bilby.core.utils.random.seed(1)
    draws = pd.DataFrame(
        [
            ours.generate_posterior_sample_from_marginalized_likelihood(dict(point))
            for _ in range(200)
        ]
    )
    exact = Exact(ifos, generator, **frame)
    expected, error, distance = brute_force(
        exact, priors, point, draws, ours.meta_data["heterodyne"]["reference_snr"]
    )
    assert error < 0.08
    return ours, point, draws, (expected, error, distance)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_the_integral_and_its_draws_against_brute_force(name):
    ours, point, draws, (expected, error, distance) = integrated_both_ways(*CASES[name])
    assert ours.log_likelihood_ratio(point) == pytest.approx(
        expected, abs=3 * np.hypot(error, 0.05)
    )
    assert draws.luminosity_distance.mean() == pytest.approx(
        distance, abs=0.35 * draws.luminosity_distance.std() + 1e-6
    )


@pytest.mark.slow
def test_a_drawn_phase_is_unbiased_and_four_waveforms_make_it_precise():
    inclined = replace(PRECESSING, source=PRECESSING.source | {"mass_ratio": 0.25, "theta_jn": 1.4})
    ours, point, _, (expected, error, _) = integrated_both_ways(
        at(inclined, 700.0, "H1", "L1"), {}, {}
    )
    # As on the exact route, where the model gives the sum of its harmonics alone.
    summed = replace(ours._extrinsic, nodes=None, orders=np.zeros(1, int))
    from_four = drawn_phase(summed, None, [point])
    assert len(from_four.finder.orders) == 4
    rng, variances = np.random.default_rng(0), []
    # One draw in twenty hits so narrow a phase, so it takes thousands to show their scatter.
    for drawn, draws in ((DrawnPhase(summed, None), 4000), (from_four, 300)):
        found = [drawn.estimate(point, rng, 14, expected).value for _ in range(draws)]
        ratios = np.exp(np.array(found) - expected)
        assert ratios.mean() == pytest.approx(1, abs=3 * np.hypot(stats.sem(ratios), error))
        variances.append(ratios.var())
    assert variances[1] < variances[0] / 2


@pytest.fixture(scope="module")
def marginalized():
    priors = HEAVY.priors()
    return heterodyned(
        HEAVY, priors=priors, extrinsic_marginalization="True", time_marginalization=True
    ), priors


def test_the_value_is_a_pure_function_of_the_rest(marginalized):
    ours, priors = marginalized
    assert "time_jitter" not in priors
    points = [HEAVY.injection, HEAVY.injection | {"chirp_mass": 26.0}]
    moved = [point | {"ra": 0.1, "luminosity_distance": 77.0, "phase": 3.0} for point in points]
    np.testing.assert_array_equal(
        values(ours, points), values(pickle.loads(pickle.dumps(ours)), moved[::-1])[::-1]
    )


def test_the_nodes_and_the_full_grid_agree(marginalized):
    likelihood = marginalized[0]._extrinsic
    full = replace(likelihood, nodes=None)
    for point in (HEAVY.injection, HEAVY.injection | {"chirp_mass": 27.0, "mass_ratio": 0.3}):
        assert precise_value(likelihood, point) == pytest.approx(
            precise_value(full, point), abs=0.2
        )


def test_bilbys_post_processing_draws_all_six_and_the_report_checks_them(marginalized):
    ours, priors = marginalized
    held = {key: prior for key, prior in priors.items() if isinstance(prior, float)}
    assert len(held) == 6
    table = pd.DataFrame([HEAVY.injection | held] * 20)
    samples = bilby.gw.conversion.generate_all_bbh_parameters(table, ours)
    assert all(samples[key].nunique() == 20 for key in held)
    exact = Exact(HEAVY.interferometers(), HEAVY.generator())
    found = values(exact, samples[list(HEAVY.injection)].to_dict("records"))
    assert found.min() > values(exact, [HEAVY.injection]) - 10
    assert (samples.H1_log_likelihood > 20).all()
    np.testing.assert_allclose(ours.check_accuracy(samples).exact, found)
    assert ours.check_accuracy(table).passed
    with np.load(ours.cached_lookup_table_filename) as stored:  # bilby_pipe asks for it.
        assert stored["lookup_table"].shape == (400, 800)


def test_what_cannot_be_integrated_stays_sampled_with_its_reason(log):
    priors = bilby.gw.prior.BBHPriorDict(dict(HEAVY.priors()))
    priors["mass_1_source"] = Constraint(5, 100)
    priors["delta_phase"] = priors.pop("phase")
    ours = heterodyned(HEAVY, priors=priors, extrinsic_marginalization=True)
    assert set(ours.marginalized_parameters) == {
        "geocent_time",
        "ra",
        "dec",
        "psi",
        "delta_phase",
        "phase",
    }
    assert any(
        level == "WARNING" and "luminosity_distance stays sampled" in text for level, text in log
    )
    point = {key: HEAVY.injection.get(key, 0.0) for key in priors if key != "mass_1_source"}
    drawn = ours.generate_posterior_sample_from_marginalized_likelihood(point)
    del drawn["phase"]
    exact = Exact(HEAVY.interferometers(), HEAVY.generator())
    assert values(exact, [drawn]) > values(exact, [HEAVY.injection]) - 10
    with pytest.raises(ValueError, match="new likelihood"):
        ours.distance_marginalization = True


@given(st.floats(0.01, 0.25), st.floats(0, 1))
def test_the_spline_gives_a_wave_but_for_its_aliases(frequency, fraction):
    coefficients = np.exp(2j * np.pi * frequency * np.arange(-2, 4)) * series.sharpening(
        frequency, 1.0
    )
    error = abs(
        np.dot(series.spline_weights(fraction), coefficients)
        - np.exp(2j * np.pi * frequency * fraction)
    )
    assert error < 2.1 * (frequency / (1 - frequency)) ** 6 + 1e-12


@given(st.floats(0.001, 0.999), st.floats(0.01, 3))
def test_a_table_has_its_priors_quantiles_and_density(level, width):
    prior = stats.norm(1, width)
    bounds, cdf = tables.tabulate(prior.pdf, -50, 50)
    value = tables.quantile(cdf, *bounds, level)
    assert value == pytest.approx(prior.ppf(level), abs=1e-4 * width)
    assert tables.cell_density(cdf, *bounds, value) == pytest.approx(prior.pdf(value), rel=0.005)


def test_a_dependence_that_no_name_shows_is_found_by_trial():
    def convert(parameters):
        twisted = parameters | {"phase": parameters["phase"] + parameters["psi"] / 3}
        return bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters(twisted)

    generator = HEAVY.generator()
    generator.parameter_conversion = convert
    priors = PriorDict(
        dict(HEAVY.priors()) | {"height": Constraint(-2, 0)},
        conversion_function=lambda p: p | {"height": np.sin(p["dec"])},
    )
    ours = heterodyned(HEAVY, generator=generator, priors=priors, extrinsic_marginalization=True)
    assert set(ours.marginalized_parameters) == {
        "geocent_time",
        "ra",
        "phase",
        "luminosity_distance",
    }


UNDERRATED = {
    # Its polarizations differ in shape, so their sum fits far worse than the best of them.
    "edge-on": {
        "chirp_mass": 27.2, "mass_ratio": 0.85, "theta_jn": 1.5, "a_1": 0.99, "tilt_1": 0.76,
        "ra": 2.77, "dec": 0.71, "psi": 0.14, "luminosity_distance": 1200.0,
    },
    # Its harmonics add in phase, so their sum has more power than they have apart.
    "heavy and unequal": {
        "chirp_mass": 57.4, "mass_ratio": 0.3, "theta_jn": 2.2, "a_1": 0.17, "tilt_1": 1.07,
        "a_2": 0.72, "tilt_2": 2.36, "phi_12": 5.5, "phi_jl": 3.9, "phase": 0.2,
        "ra": 4.96, "dec": -0.93, "psi": 3.1, "luminosity_distance": 1300.0,
    },
}  # fmt: skip


@pytest.mark.parametrize("name", UNDERRATED)
@pytest.mark.slow
def test_a_likely_precessing_binary_is_not_taken_for_hopeless(name):
    case = replace(PRECESSING, source=SPINS | UNDERRATED[name], detectors=("H1", "L1", "V1"))
    priors = few_priors(case, EXTRINSIC)
    generator = case.generator(**UNINTERPOLATED)
    likelihood = heterodyned(
        case, generator=generator, priors=priors, extrinsic_marginalization=True
    )
    value, rng = likelihood.log_likelihood_ratio(case.injection), np.random.default_rng(0)
    rough = [likelihood._extrinsic.estimate(case.injection, rng, 14, value + 1) for _ in range(200)]
    assert np.mean([each.value < value - 2 for each in rough]) < 0.02


# Of 500 solar masses, so that most of the signal in the band is in the higher harmonics.
FAINT_QUADRUPOLE = {
    "chirp_mass": 90.0, "mass_ratio": 0.06, "theta_jn": 0.8, "a_1": 0.9, "tilt_1": 1.2,
    "phi_jl": 4.6, "luminosity_distance": 1500.0,
}  # fmt: skip

HARD_TO_INTEGRATE = {
    "a weak signal's many modes": at(PRECESSING, 7000.0, "H1", "L1", "V1"),
    "a faint quadrupole": replace(
        PRECESSING, source=SPINS | FAINT_QUADRUPOLE, detectors=("H1", "L1", "V1")
    ),
}


@pytest.mark.parametrize("name", HARD_TO_INTEGRATE)
def test_a_quick_estimate_is_no_noisier_than_was_asked(name):
    case = HARD_TO_INTEGRATE[name]
    priors = few_priors(case, EXTRINSIC)
    likelihood = heterodyned(case, priors=priors, extrinsic_marginalization=True)._extrinsic
    rng = np.random.default_rng(0)
    value = likelihood.estimate(case.injection, rng, 4000).value
    quick = [likelihood.estimate(case.injection, rng, 14, value).value for _ in range(400)]
    assert np.std(quick) < 14**-0.5


@given(st.integers(0, 1000))
def test_a_ring_keeps_its_kernels_spread_in_time_and_polar_angle(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4)) * 10 ** rng.uniform(0, 3, (4, 1))
    precision = root @ root.T + 12 * np.eye(4)
    factors = np.linalg.cholesky(precision)[..., np.newaxis].copy()
    both = kernels.with_rings(kernels.Kernels(rng.random((4, 1)), factors, np.ones(1)))
    expected = np.eye(4) / 12
    expected[:2, :2] = kernels.RING_WIDENING**2 * np.linalg.inv(precision)[:2, :2]
    ring = both.factors[..., 1]
    np.testing.assert_allclose(np.linalg.inv(ring @ ring.T), expected, rtol=1e-6, atol=1e-15)
    assert both.shares.sum() == pytest.approx(1)


def test_a_slight_departure_from_pure_harmonics_is_left_to_the_last_check():
    """LAL's rounding has one of this size for a few binaries of very unequal masses."""

    def convert(parameters):
        uneven = parameters | {"phase": parameters["phase"] + 0.003 * np.sin(parameters["phase"])}
        return bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters(uneven)

    generator = PRECESSING.generator(**UNINTERPOLATED)
    generator.parameter_conversion = convert
    priors = few_priors(PRECESSING, ("chirp_mass", *EXTRINSIC))
    ours = heterodyned(PRECESSING, generator=generator, priors=priors)
    assert ours.sampling_problem(priors).schedule(None).levels[-1].phases is None
    posterior = sample(ours, priors, nsamples=50).posterior
    exact = Exact(PRECESSING.interferometers(), generator)
    expected = values(exact, posterior[list(priors)].to_dict("records"))
    np.testing.assert_allclose(posterior.log_likelihood, expected, atol=0.1)
