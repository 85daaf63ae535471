"""Every marginalization against Bilby's, and the post-processing that undoes them."""

import itertools
import pickle
from dataclasses import replace

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Gaussian, PowerLaw
from bilby.gw.conversion import generate_all_bbh_parameters
from bilby.gw.detector import CubicSpline
from bilby.gw.detector.calibration import Precomputed
from problems import HEAVY, Exact, assert_agrees, heterodyned, near_points, prior_points, values
from scipy import stats
from scipy.special import logsumexp

KINDS = ("time", "phase", "distance", "calibration")
COMBINATIONS = [kinds for size in (1, 2, 3, 4) for kinds in itertools.combinations(KINDS, size)]


class SummedOverDistance(Exact):
    """Bilby's own sum over distances, done at each call in place of minutes on its table."""

    def _setup_distance_marginalization(self, lookup_table=None):
        pass

    def distance_marginalized_likelihood(self, d_inner_h, h_inner_h, parameters=None):
        scale = parameters["luminosity_distance"] / self._distance_array[::12]
        x, y = np.multiply.outer(d_inner_h, scale), np.multiply.outer(np.real(h_inner_h), scale**2)
        y = y[:, np.newaxis] if x.ndim == 3 else y
        logs = (bilby.gw.utils.ln_i0(abs(x)) if self.phase_marginalization else x.real) - y / 2
        prior = self.distance_prior_array[::12]
        return logsumexp(logs, b=prior / prior.sum(), axis=-1)


def both(kinds, case=HEAVY, **options):
    """Our likelihood, Bilby's, and the priors that a sampler would get."""
    options |= {f"{kind}_marginalization": True for kind in kinds} | {
        "number_of_response_curves": 6
    }
    made = []
    for _ in range(2):
        ifos, priors = case.interferometers(), case.priors()
        for ifo in ifos if "calibration" in kinds else []:
            ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", 20, 512, 5)
            names = itertools.product(("amplitude", "phase"), range(5))
            priors.update(
                {f"recalib_{ifo.name}_{kind}_{knot}": Gaussian(0, 0.1) for kind, knot in names}
            )
        bilby.core.utils.random.seed(1)
        if made:  # It reads the calibration curves that the first has written.
            made.append(SummedOverDistance(ifos, case.generator(), priors=priors, **options))
        else:
            made.append(heterodyned(case, ifos=ifos, priors=priors, **options))
    return *made, priors


@pytest.mark.parametrize("kinds", COMBINATIONS, ids="+".join)
def test_values_are_bilbys(kinds):
    ours, exact, priors = both(kinds)
    drawn = prior_points(priors, 8)
    jitters = [{key: p[key] for key in p if key == "time_jitter"} for p in drawn]
    near = [point | jitter for point, jitter in zip(near_points(ours, 8), jitters, strict=True)]
    assert_agrees(ours, exact, near_points(ours, 8) + near + drawn)
    assert ours.grid_usage["exact"] == 0
    assert ours.fiducial_parameters.items() >= HEAVY.injection.items()
    theirs = exact.compute_per_detector_log_likelihood(dict(near[0]))
    assert pickle.loads(pickle.dumps(ours)).compute_per_detector_log_likelihood(
        dict(near[0])
    ) == pytest.approx(theirs, abs=0.05)


def test_time_without_jitter_and_with_signal_in_the_nyquist_bin():
    case = replace(
        HEAVY, sampling_frequency=256, source=HEAVY.source | {"luminosity_distance": 500.0}
    )
    ours, exact, priors = both(["time", "phase"], case, jitter_time=False)
    assert "time_jitter" not in priors
    assert_agrees(ours, exact, near_points(ours), max_error=0.03)


def test_distance_at_snr_a_thousand():
    case = replace(HEAVY, source=HEAVY.source | {"luminosity_distance": 30.0}, distance=(10, 5000))
    ours = heterodyned(case, distance_marginalization=True)
    plain, prior = Exact(case.interferometers(), case.generator()), PowerLaw(2, 10, 5000)
    distances = np.linspace(29.5, 30.5, 201)
    each = values(plain, [case.injection | {"luminosity_distance": d} for d in distances])
    expected = logsumexp(each, b=prior.prob(distances) * 0.005)
    assert values(ours, [case.injection | {"luminosity_distance": 900.0}])[0] == pytest.approx(
        expected, abs=0.03
    )


def test_the_table_for_bilby_pipe_is_one_that_bilby_can_use():
    flags = {"distance_marginalization": True, "phase_marginalization": True}
    ours, summed, priors = both(
        ["distance", "phase"], distance_marginalization_lookup_table="table"
    )
    assert ours.cached_lookup_table_filename == "table.npz"
    stock = Exact(
        HEAVY.interferometers(), HEAVY.generator(), priors=HEAVY.priors(), **flags,
        distance_marginalization_lookup_table="table.npz",
    )  # fmt: skip
    points = near_points(ours, 5) + prior_points(priors, 5)
    np.testing.assert_allclose(values(stock, points), values(summed, points), atol=0.02)


def test_a_sampled_index_into_precomputed_curves():
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    for ifo in ifos:
        band = ifo.frequency_array[ifo.frequency_mask]
        ifo.calibration_model = Precomputed.constant_uncertainty_spline(
            0.1, 0.1, band, 5, ifo.name, 20
        )
        priors[f"recalib_index_{ifo.name}"] = bilby.core.prior.Categorical(20)
    ours = heterodyned(HEAVY, ifos=ifos, priors=priors)
    points = [point | HEAVY.injection for point in prior_points(priors)]
    assert_agrees(ours, Exact(ifos, HEAVY.generator()), points)
    assert ours.grid_usage["exact"] == 0


@pytest.mark.parametrize(
    ("kinds", "npool"),
    [
        pytest.param(("time", "phase", "distance"), 2, marks=pytest.mark.slow),
        (("time",), 1),
        (("phase", "calibration"), 1),
    ],
)
def test_post_processing_gives_bilbys_distributions(kinds, npool):
    ours, exact, _ = both(kinds)
    samples = pd.DataFrame([ours._setup.marginalization.as_sampled(HEAVY.injection)] * 150)
    bilby.core.utils.random.seed(2)
    mine, theirs = (
        generate_all_bbh_parameters(samples, each, npool=npool) for each in (ours, exact)
    )
    assert set(mine) == set(theirs)
    for key in [*ours.marginalized_parameters, "H1_optimal_snr"]:
        if key == "phase":
            # Bilby draws it on a grid coarser than its width, so only the centres can be compared.
            assert stats.circmean(mine.phase, np.pi) == pytest.approx(
                stats.circmean(theirs.phase, np.pi), abs=0.02
            )
            # At the right phase, the argument of (d|h) is normal with width 1 / SNR.
            overlap = sum(
                mine[f"{name}_matched_filter_snr"] * mine[f"{name}_optimal_snr"]
                for name in ("H1", "L1")
            )
            assert stats.kstest(np.angle(overlap) * abs(overlap) ** 0.5, "norm").pvalue > 0.001
        elif theirs[key].std() > 1e-6:
            digits = 2 if "snr" in key else 9
            assert (
                stats.ks_2samp(mine[key].round(digits), theirs[key].round(digits)).pvalue > 0.001
            ), key
    np.testing.assert_allclose(mine.L1_log_likelihood, theirs.L1_log_likelihood, atol=0.05)
    for _, row in mine[:5].iterrows():
        modes = exact.waveform_generator.frequency_domain_strain(dict(row))
        snrs = exact.calculate_snrs(modes, exact.interferometers[0], False, dict(row))
        assert row.H1_matched_filter_snr == pytest.approx(snrs.complex_matched_filter_snr, abs=0.01)


def test_post_processing_makes_no_full_waveform(monkeypatch):
    ours, _, _ = both(["time", "phase", "distance"])
    monkeypatch.setattr(bilby.gw.source, "_base_lal_cbc_fd_waveform", None)
    assert (
        generate_all_bbh_parameters(pd.DataFrame(near_points(ours)), ours).H1_optimal_snr.min() > 10
    )


def test_the_likelihoods_generator_still_gives_the_full_waveform(heavy):
    generator, point = heavy.waveform_generator, HEAVY.injection
    assert isinstance(generator, bilby.gw.WaveformGenerator)
    modes, expected = (
        each.frequency_domain_strain(point) for each in (generator, HEAVY.generator())
    )
    np.testing.assert_array_equal(modes["cross"], expected["cross"])
    # A waveform that the user has changed must be taken as it is.
    modes["plus"], modes["cross"] = 2 * expected["plus"], 2 * expected["cross"]
    doubled = heavy.calculate_snrs(modes, heavy.interferometers[0], parameters=point)
    single = heavy.calculate_snrs(expected, heavy.interferometers[0], parameters=point)
    assert doubled.optimal_snr_squared == pytest.approx(4 * single.optimal_snr_squared)


@pytest.mark.parametrize("phase", [False, True])
def test_the_reports_distance_integral_against_quadrature_of_bilbys_likelihood(phase):
    ours = heterodyned(HEAVY, distance_marginalization=True, phase_marginalization=phase)
    plain = Exact(
        HEAVY.interferometers(),
        HEAVY.generator(),
        priors=HEAVY.priors(),
        phase_marginalization=phase,
    )
    prior, points = HEAVY.priors()["luminosity_distance"], near_points(ours, 2)
    distances = np.linspace(prior.minimum, prior.maximum, 200)
    for point, found in zip(points, ours.check_accuracy(pd.DataFrame(points)).exact, strict=True):
        each = values(plain, [point | {"luminosity_distance": d} for d in distances])
        weights = prior.prob(distances) * (distances[1] - distances[0])
        assert found == pytest.approx(logsumexp(each, b=weights), abs=2e-3)
