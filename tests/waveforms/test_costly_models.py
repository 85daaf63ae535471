"""LAL's models with a large fixed cost: one call for all harmonics, and few calls in set-up."""

import pickle
from dataclasses import replace

import bilby
import lal
import lalsimulation
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    HEAVY,
    SPINS,
    Exact,
    assert_agrees,
    assert_fast_and_right,
    few_priors,
    heterodyned,
    prior_points,
    summary,
    values,
)

from bilby_heterodyne.waveforms import lal_calls as costly
from bilby_heterodyne.waveforms import model as harmonics
from bilby_heterodyne.waveforms.lal_model import LalModel, stock_traits

UNEQUAL = {"chirp_mass": 26.0, "mass_ratio": 0.3, "luminosity_distance": 800.0, "theta_jn": 1.0}
ASYMMETRIC = ("IMRPhenomXO4a", "IMRPhenomXPNR")
ALIGNED = {"chi_1": 0.3, "chi_2": -0.1}
SPIN_TAYLOR = {"PhenomXPrecVersion": 320}
#: LAL's own interpolation on the full grid would hide our error behind its larger one.
UNINTERPOLATED = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
#: It fills half of the data, and its higher harmonics more than all of it.
LIGHT = replace(
    HEAVY, source=UNEQUAL | SPINS | {"chirp_mass": 11.0, "luminosity_distance": 400.0},
    chirp_mass=(10.5, 11.5), duration=8, sampling_frequency=2048,
)  # fmt: skip


def black_holes(approximant, source, **changes):
    return replace(HEAVY, approximant=approximant, source=source, **changes)


@pytest.fixture
def model_calls(monkeypatch):
    """The calls of LAL's costly models, each as "nodes" or "full"."""
    calls = []

    def count(name, label):
        real = getattr(lalsimulation, name)

        def counted(*arguments):
            (place,) = (n for n, each in enumerate(arguments) if isinstance(each, lal.Dict))
            version = lalsimulation.SimInspiralWaveformParamsLookupPhenomXPrecVersion
            approximant = lalsimulation.GetStringFromApproximant(arguments[place + 1])
            if version(arguments[place]) > 300 or approximant in ASYMMETRIC:
                calls.append(label)
            return real(*arguments)

        monkeypatch.setattr(lalsimulation, name, counted)

    count("SimInspiralChooseFDWaveformSequence", "nodes")
    count("SimInspiralChooseFDWaveform", "full")
    return calls


COSTLY = [
    ("IMRPhenomXPHM", SPIN_TAYLOR),
    ("IMRPhenomXO4a", {}),
    ("IMRPhenomXPNR", {}),
    ("IMRPhenomHM", {}),
]


@pytest.mark.parametrize(
    ("approximant", "version", "expected"),
    [("XPHM", 223, False), ("XPHM", 300, False), ("XPHM", "310", True), ("XAS", 320, False)],
)
def test_only_evolved_angles_make_a_phenom_x_model_costly(approximant, version, expected):
    case = black_holes(f"IMRPhenom{approximant}", UNEQUAL | ALIGNED)
    assert stock_traits(case.generator(PhenomXPrecVersion=version)).costly == expected


@pytest.mark.parametrize(("approximant", "arguments"), COSTLY)
def test_costly_models_harmonics_add_up_on_few_nodes(approximant, arguments):
    case = black_holes(approximant, UNEQUAL | (ALIGNED if approximant == "IMRPhenomHM" else SPINS))
    generator, bins = case.generator(**arguments), np.geomspace(90, 1800, 50).astype(int)
    nodes, groups = (
        generator.frequency_array[bins],
        harmonics.mode_groups(generator.waveform_arguments),
    )
    source = LalModel(generator, groups).at([nodes] * 4)
    for point in [case.injection, *prior_points(case.priors(), 5)]:
        modes, factors = source(point)
        expected = generator.frequency_domain_strain(point)["plus"][bins]
        miss = factors["plus"] * modes["plus"].reshape(4, -1).sum(axis=0) - expected
        # LAL's interpolation on the full grid is good to about a part in a thousand.
        assert np.linalg.norm(miss * nodes**0.5) < 3e-3 * np.linalg.norm(expected * nodes**0.5)


@pytest.mark.parametrize(
    ("approximant", "arguments", "route"), [(*COSTLY[0], "tuned"), (*COSTLY[1], "exact")]
)
def test_a_costly_model_on_short_data_is_seldom_called_in_set_up(
    approximant, arguments, route, monkeypatch
):
    case, calls = black_holes(approximant, UNEQUAL | SPINS), []
    # LAL's interpolation errs here by about max_error, which would leave the route to chance.
    arguments = arguments | UNINTERPOLATED
    priors = bilby.core.prior.PriorDict(
        case.injection
        | {key: case.priors()[key] for key in ("chirp_mass", "geocent_time", "phase", "psi")}
    )
    ifos, real = case.interferometers(), bilby.gw.source._base_lal_cbc_fd_waveform

    def counted(**given):
        calls.append(
            given["waveform_approximant"] == approximant and arguments.keys() <= given.keys()
        )
        return real(**given)

    monkeypatch.setattr(bilby.gw.source, "_base_lal_cbc_fd_waveform", counted)
    likelihood = heterodyned(case, True, ifos, case.generator(**arguments), priors=priors)
    assert (summary(likelihood)["route"], sum(calls) < 200) == (route, True)
    exact = Exact(ifos, case.generator(**arguments))
    found, injected = values(exact, [likelihood.fiducial_parameters, case.injection])
    assert found > injected - 10


@pytest.mark.parametrize(("approximant", "arguments"), COSTLY[:3])
def test_one_call_on_sparse_nodes_gives_the_full_grids_waveform(approximant, arguments):
    """The asymmetric models smooth over neighbours in the sequence, by 1% on the nodes alone."""
    case = replace(LIGHT, approximant=approximant)
    generator = case.generator(**arguments, **UNINTERPOLATED)
    bins = np.unique(np.geomspace(170, 8000, 700).astype(int))
    nodes = generator.frequency_array[bins]
    source = LalModel(generator, {}, one_call=True).at([nodes])
    for point in [case.injection, *prior_points(case.priors(), 4)]:
        modes, factors = source(point)
        expected = generator.frequency_domain_strain(point)["plus"][bins]
        miss = factors["plus"] * modes["plus"] - expected
        assert np.linalg.norm(miss * nodes**0.5) < 2e-3 * np.linalg.norm(expected * nodes**0.5)


@pytest.mark.parametrize(
    ("duration", "arguments"),
    [
        (4, {}),
        (8, {}),
        (16, {"minimum_frequency": 17.77}),
        (8, {"minimum_frequency": 12.0, "reference_frequency": 12.0}),
        (8, {"mode_array": [(2, 2), (2, -2)]}),
    ],
)
def test_spin_taylor_angles_are_the_full_grids_where_the_orbit_nearly_lines_up(duration, arguments):
    """There a sequence that starts at the minimum frequency errs by up to 4% of the norm."""
    case = replace(
        LIGHT, approximant="IMRPhenomXPHM", duration=duration, sampling_frequency=1024,
        maximum_spin=0.15,
    )  # fmt: skip
    generator = case.generator(**SPIN_TAYLOR, **UNINTERPOLATED, **arguments)
    bins = np.unique(np.geomspace(20 * duration, 500 * duration, 200).astype(int))
    nodes = generator.frequency_array[bins]
    source = LalModel(generator, {}, one_call=True).at([nodes])
    found_in_real_data = case.injection | {
        "chirp_mass": 9.77599, "mass_ratio": 0.646056, "a_1": 0.438937, "a_2": 0.545056,
        "tilt_1": 0.557003, "tilt_2": 1.715241, "phi_12": 3.548016,
    }  # fmt: skip
    for point in [found_in_real_data, *prior_points(case.priors(), 10)]:
        modes, factors = source(point)
        expected = generator.frequency_domain_strain(point)["plus"][bins]
        miss = factors["plus"] * modes["plus"] - expected
        assert np.linalg.norm(miss * nodes**0.5) < 2e-4 * np.linalg.norm(expected * nodes**0.5)


def test_a_heavy_binarys_spins_are_evolved_from_where_the_full_grids_are():
    """From just below the band LAL's evolution would fail, and it would take other angles."""
    case = black_holes("IMRPhenomXPHM", UNEQUAL | SPINS | {"chirp_mass": 190.0})
    starts = {"minimum_frequency": 10.0, "reference_frequency": 10.0}
    generator = case.generator(**SPIN_TAYLOR, **UNINTERPOLATED, **starts)
    bins = np.arange(80, 400)
    source = LalModel(generator, {}, one_call=True).at([generator.frequency_array[bins]])
    modes, factors = source(case.injection)
    expected = generator.frequency_domain_strain(case.injection)["plus"][bins]
    miss = factors["plus"] * modes["plus"] - expected
    assert np.linalg.norm(miss) < 0.03 * np.linalg.norm(expected)


def test_a_quadrupole_model_with_spin_taylor_angles_takes_the_exact_route(log):
    case = replace(LIGHT, approximant="IMRPhenomXP")
    priors = few_priors(case, ("luminosity_distance",))
    likelihood = heterodyned(case, generator=case.generator(**SPIN_TAYLOR), priors=priors)
    assert summary(likelihood)["route"] == "exact"
    assert sum("differ between the nodes" in text for level, text in log if level == "WARNING") == 1


@pytest.mark.parametrize("approximant", ASYMMETRIC)
def test_an_asymmetric_model_that_ends_within_the_band(approximant):
    case = replace(LIGHT, approximant=approximant)
    generator, bins = case.generator(**UNINTERPOLATED), np.arange(160, 8000, 20)
    point = case.injection | {"chirp_mass": 50.0}
    modes, factors = LalModel(generator, {}, one_call=True).at([bins / 8])(point)
    expected = generator.frequency_domain_strain(point)["plus"][bins]
    assert not expected[-100:].any()
    miss = factors["plus"] * modes["plus"] - expected
    assert np.linalg.norm(miss) < 2e-3 * np.linalg.norm(expected)


@given(st.sets(st.integers(1, 100_000), min_size=2, max_size=50), st.sampled_from([4, 5.5, 128]))
def test_a_filled_sequence_holds_the_nodes_and_is_dense(bins, duration):
    nodes = np.array(sorted(bins)) / duration
    sequence = costly.filled_in(nodes, 1 / duration)
    assert np.isin(nodes, sequence).all()
    widest = np.maximum(costly.ASYMMETRIC_STEP * sequence[:-1], 1 / duration)
    assert np.all((np.diff(sequence) > 0) & (np.diff(sequence) < 1.0001 * widest))


@given(st.floats(1, 50), st.floats(0.1, 1), st.floats(5, 50))
def test_chirp_times_are_bilbys_leading_order(mass, ratio, frequency):
    binary = {"mass_1": mass, "mass_2": mass * ratio}
    times = costly.chirp_times({"waveform_approximant": "IMRPhenomXO4a"}, binary, frequency)
    chirp_mass = bilby.gw.conversion.component_masses_to_chirp_mass(mass, mass * ratio)
    # Maggiore (2008), equation (4.21), which is good to three figures.
    expected = 2.18 * (1.21 / chirp_mass) ** (5 / 3) * (100 / frequency) ** (8 / 3)
    assert times == pytest.approx({m: expected * (m / 2) ** (8 / 3) for m in range(1, 5)}, rel=0.01)


@pytest.mark.parametrize(
    ("approximant", "arguments"),
    [COSTLY[0], *(pytest.param(*each, marks=pytest.mark.slow) for each in COSTLY[1:3])],
)
@pytest.mark.slow
def test_on_long_data_a_call_is_one_call_of_the_model_and_set_up_spares_it(
    approximant, arguments, model_calls
):
    case = replace(LIGHT, approximant=approximant)
    generator, ifos = case.generator(**arguments, **UNINTERPOLATED), case.interferometers()
    priors = few_priors(case, ("chirp_mass", "mass_ratio", "geocent_time", "phase", "psi"))
    likelihood = heterodyned(case, True, ifos, generator, priors=priors)
    found = summary(likelihood)
    assert (found["route"], found["harmonics"], len(found["nodes"])) == ("tuned", ["all"], 1)
    assert len(model_calls) < 350

    exact = Exact(ifos, generator)
    best, injected = values(exact, [likelihood.fiducial_parameters, case.injection])
    assert best > injected - 10
    rng = np.random.default_rng(1)
    near = [case.injection | {"chirp_mass": 11 + 0.002 * rng.normal()} for _ in range(6)]
    points = near + prior_points(priors, 10)
    model_calls.clear()
    ours = values(likelihood, points)
    assert model_calls == ["nodes"] * len(points)
    assert_agrees(likelihood, exact, points)
    assert values(pickle.loads(pickle.dumps(likelihood)), points[:2]) == pytest.approx(ours[:2])


@pytest.mark.slow
def test_where_the_spin_evolution_is_nearly_all_of_a_call_the_route_is_exact(log, monkeypatch):
    monkeypatch.setattr(costly, "LONGEST_EVOLUTION", 5.0)
    case = black_holes("IMRPhenomXPHM", UNEQUAL | SPINS)
    priors = few_priors(case, ("chirp_mass", "luminosity_distance"))
    likelihood = heterodyned(case, generator=case.generator(**SPIN_TAYLOR), priors=priors)
    assert summary(likelihood)["route"] == "exact"
    assert sum("about as slow" in text for level, text in log if level == "WARNING") == 1


LONG = {
    "SpinTaylor": (
        black_holes("IMRPhenomXPHM", UNEQUAL | SPINS, duration=64),
        SPIN_TAYLOR | UNINTERPOLATED, {},
    ),
    "XO4a": (black_holes("IMRPhenomXO4a", UNEQUAL | SPINS, duration=256), UNINTERPOLATED, {}),
    "XPNR": (black_holes("IMRPhenomXPNR", UNEQUAL | SPINS, duration=256), UNINTERPOLATED, {}),
    "HM": (black_holes("IMRPhenomHM", UNEQUAL | ALIGNED, duration=64), {}, {}),
    "light, marginalized": (
        replace(LIGHT, approximant="IMRPhenomXO4a"), {},
        {"time_marginalization": True, "distance_marginalization": True},
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
def test_costly_models_over_the_whole_posterior_and_prior_on_long_data(name):
    case, arguments, options = LONG[name]
    generator, priors = case.generator(**arguments), case.priors()
    likelihood = heterodyned(case, generator=generator, priors=priors, **options)
    exact = Exact(case.interferometers(), generator, priors=case.priors(), **options)
    assert_fast_and_right(likelihood, exact, priors, count=10)
    assert len(summary(likelihood)["harmonics"]) == (4 if name == "HM" else 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SpinTaylor", "XO4a", "XPNR"])
def test_lals_interpolation_error_is_seen_though_the_guides_points_are_far_from_the_peak(name, log):
    """Over this posterior it makes the exact ln L differ from the nodes' by more than 0.1."""
    case = LONG[name][0]
    generator = case.generator(**(SPIN_TAYLOR if name == "SpinTaylor" else {}))
    likelihood = heterodyned(case, generator=generator)
    assert summary(likelihood)["route"] == "exact"
    values(likelihood, [case.injection] * 2)
    warnings = [text for level, text in log if level == "WARNING"]
    assert sum("PhenomXPHMThresholdMband=0" in text for text in warnings) == 1
