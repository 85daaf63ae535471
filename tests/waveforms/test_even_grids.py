"""Users' models that need evenly spaced frequencies, against Bilby's exact likelihood."""

from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.source import lal_binary_black_hole, lal_binary_neutron_star
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    HEAVY,
    NEUTRON_STARS,
    SPINS,
    Exact,
    assert_agrees,
    few_priors,
    heterodyned,
    near_points,
    prior_points,
    summary,
    values,
)

from bilby_heterodyne.heterodyne.legendre import discrete_legendre, make_bands
from bilby_heterodyne.heterodyne.spacing import roundest
from bilby_heterodyne.simulation import Simulation
from bilby_heterodyne.waveforms.generators import NO_MULTIBANDING
from bilby_heterodyne.waveforms.source_model import covering_grids

HLV = ("H1", "L1", "V1")
SOURCE = {"chirp_mass": 10.0, "mass_ratio": 0.4, "luminosity_distance": 700.0} | SPINS
LIGHT = replace(
    HEAVY, approximant="IMRPhenomXPHM", source=SOURCE, chirp_mass=(9.5, 10.5), duration=16
)
some_bins = st.sets(st.integers(1, 5000), min_size=3, max_size=40).map(sorted).map(np.array)


@given(st.integers(1, 3000), st.integers(0, 200))
def test_the_roundest_number_in_a_range(low, width):
    best = max(range(low, low + width + 1), key=lambda number: number & -number)
    assert roundest(np.array([low]), np.array([low + width])) == best


@given(some_bins, st.booleans())
def test_every_node_lies_on_one_grid(bins, shortened):
    grids = covering_grids(bins, 64, 5000, shortened)
    assert sorted(np.concatenate([each.rows for each in grids])) == list(range(len(bins)))
    for stride, last, rows in grids:
        assert set(bins[rows]) <= set(range(0, last + 1, stride))


@given(some_bins, st.integers(0, 999))
def test_snapped_bands_still_fit_a_parabola_exactly(edges, origin):
    edges = 8 * (edges - edges[0])
    bands = make_bands(edges, 2, 3, origin)
    assert (np.diff(bands.nodes) > 0).all()
    values = (bands.nodes - 77.0) ** 2
    for low, high, members, fit in zip(
        bands.edges, bands.edges[1:], bands.members, bands.fit, strict=False
    ):
        bins = np.arange(high - low + 1)
        found = discrete_legendre(bins, np.array(high - low), 2) @ fit @ values[members]
        np.testing.assert_allclose(found, (low + bins - 77.0) ** 2, rtol=1e-7, atol=1e-3)


def dispersed(
    frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl,
    theta_jn, phase, delay, **arguments,
):  # fmt: skip
    dispersed.lengths.append(len(frequency_array))
    spins = a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl
    modes = lal_binary_black_hole(
        frequency_array, mass_1, mass_2, luminosity_distance, *spins, theta_jn, phase, **arguments
    )
    turn = np.exp(50j * delay / np.maximum(frequency_array, 1))
    return {name: turn * strain for name, strain in modes.items()}


dispersed.lengths = []


def with_model(case, model, **arguments):
    stock = case.generator(**arguments)
    return bilby.gw.WaveformGenerator(
        stock.duration,
        stock.sampling_frequency,
        stock.start_time,
        model,
        parameter_conversion=stock.parameter_conversion,
        waveform_arguments=stock.waveform_arguments,
    )


def checked(case, model, extra, **arguments):
    """Our likelihood, once it has agreed with Bilby's near the peak and over the prior."""
    priors = few_priors(case)
    priors.update(extra)
    free = {key: 0.0 for key, prior in extra.items() if isinstance(prior, Uniform)}
    likelihood = heterodyned(
        case,
        generator=with_model(case, model, **arguments),
        priors=priors,
        fiducial_parameters=case.injection | free,
    )
    exact = Exact(case.interferometers(), with_model(case, model, **arguments))
    assert_agrees(likelihood, exact, near_points(likelihood, 10) + prior_points(priors, 5))
    return likelihood


@pytest.mark.slow
def test_a_wrapped_model_gets_its_harmonics_and_few_frequencies(log):
    # With LAL's interpolation on, its own error of 0.13 sends this case to the exact route.
    likelihood = checked(LIGHT, dispersed, {"delay": Uniform(-3, 3)}, **NO_MULTIBANDING)
    assert "coarser even grids" in summary(likelihood)["route_description"]
    assert len(summary(likelihood)["harmonics"]) == 4
    assert not [text for level, text in log if level == "WARNING"]
    dispersed.lengths.clear()
    likelihood.log_likelihood_ratio(likelihood.fiducial_parameters | {"delay": 0.01})
    assert 0 < sum(dispersed.lengths) < summary(likelihood)["frequency_bins"] / 2


@pytest.mark.slow
def test_check_points_from_a_guide_are_held_to_max_error(log):
    # They lie far below this model's peak, where a call may err by more than the posterior's may.
    # LAL's interpolation puts ln L out by up to 0.13 in this posterior, so there must be a warning.
    spins = {"a_1": 0.45, "a_2": 0.3, "tilt_1": 0.9, "tilt_2": 1.2, "phi_12": 1.7, "phi_jl": 0.3}
    source = {"chirp_mass": 15.3, "mass_ratio": 0.28, "luminosity_distance": 600.0, "theta_jn": 0.8}
    case = Simulation("IMRPhenomXPHM", source | spins, (13, 18), (100, 2500), HLV, duration=16)
    priors = case.priors()
    priors["delay"] = Uniform(-3, 3)
    likelihood = heterodyned(
        case, search=True, generator=with_model(case, dispersed), priors=priors
    )
    likelihood.log_likelihood_ratio(likelihood.fiducial_parameters)
    warnings = [text for level, text in log if level == "WARNING"]
    assert sum("PhenomXPHMThresholdMband=0" in text for text in warnings) == 1


@pytest.mark.slow
def test_check_points_lie_in_the_posterior_however_wide_the_prior_of_a_deviation():
    case = replace(LIGHT, approximant="IMRPhenomXP")
    likelihood = checked(case, dispersed, {"delay": Uniform(-30, 30)})
    exact = Exact(case.interferometers(), with_model(case, dispersed))
    injected = values(exact, [case.injection | {"delay": 0.0}])
    assert np.median(injected - values(exact, likelihood._setup.pilot_points[:12])) < 15


def test_a_model_that_depends_on_where_its_grid_ends():
    def wrapped(
        frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2,
        phi_jl, theta_jn, phase, lambda_1, lambda_2, **arguments,
    ):  # fmt: skip
        binary = mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl
        return lal_binary_neutron_star(
            frequency_array, *binary, theta_jn, phase, lambda_1, lambda_2, **arguments
        )

    assert summary(checked(NEUTRON_STARS, wrapped, {}))["route"] == "general"


def test_a_model_that_depends_on_its_spacing_takes_the_exact_route(log):
    def smoothed(
        frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2,
        phi_jl, theta_jn, phase, **arguments,
    ):  # fmt: skip
        binary = mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl
        modes = lal_binary_black_hole(frequency_array, *binary, theta_jn, phase, **arguments)
        return {name: np.convolve(h, [0.25, 0.5, 0.25], "same") for name, h in modes.items()}

    case = replace(HEAVY, duration=16)
    assert summary(checked(case, smoothed, {}))["route"] == "exact"
    assert sum("slower (exact route)" in text for level, text in log if level == "WARNING") == 1


@pytest.mark.slow
@pytest.mark.parametrize("test", ["tiger", "siqm", "ssb"])
def test_the_source_models_of_bilby_tgr(test):
    source = pytest.importorskip(f"bilby_tgr.{test}.source")
    name, key, reach, approximant = {
        "tiger": ("lal_binary_black_hole_TIGER_PhenomX", "dchi_3", 0.3, "IMRPhenomXPHM"),
        "siqm": ("lal_binary_black_hole", "dQuadMon1", 50.0, "IMRPhenomPv2"),
        "ssb": ("lal_binary_black_hole", "ssb_coeff", 1e3, "IMRPhenomXPHM"),
    }[test]
    case = replace(LIGHT, approximant=approximant)
    model = getattr(source, name)
    others = with_model(case, model).source_parameter_keys - case.generator().source_parameter_keys
    extra = {each: bilby.core.prior.DeltaFunction(0.0) for each in others}
    # With LAL's interpolation on, its own error sends this case to the exact route.
    arguments = NO_MULTIBANDING if test == "ssb" else {}
    likelihood = checked(case, model, extra | {key: Uniform(-reach, reach)}, **arguments)
    assert "coarser even grids" in summary(likelihood)["route_description"]
