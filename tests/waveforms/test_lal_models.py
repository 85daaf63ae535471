"""LAL's models on the tuned route: precession, tides and higher harmonics."""

from dataclasses import replace

import lal
import lalsimulation
import numpy as np
import pytest
from problems import (
    HEAVY,
    NEUTRON_STARS,
    SPINS,
    Exact,
    assert_agrees,
    assert_fast_and_right,
    few_priors,
    heterodyned,
    near_points,
    summary,
)

from bilby_heterodyne.waveforms import traits

UNEQUAL = {"chirp_mass": 26.0, "mass_ratio": 0.3, "luminosity_distance": 800.0, "theta_jn": 1.0}
ALIGNED = {"chi_1": 0.3, "chi_2": -0.1}
STRONG = SPINS | {"a_1": 0.88, "tilt_1": 1.6}
TIDAL = {key: value for key, value in NEUTRON_STARS.source.items() if not key.startswith("chi_")}


def black_holes(approximant, source, **changes):
    return replace(HEAVY, approximant=approximant, source=source, **changes)


CASES = {
    "strong precession, Pv2": black_holes("IMRPhenomPv2", UNEQUAL | STRONG),
    "strong precession, XP": black_holes("IMRPhenomXP", UNEQUAL | STRONG | {"theta_jn": 1.5}),
    "edge-on at mass ratio 0.1": black_holes(
        "IMRPhenomXPHM",
        UNEQUAL | SPINS | {"mass_ratio": 0.1, "theta_jn": 1.5, "luminosity_distance": 400.0},
        minimum_mass_ratio=0.07,
    ),
    "equal masses face-on": black_holes(
        "IMRPhenomXHM",
        {"chirp_mass": 30.0, "mass_ratio": 1.0, "chi_1": 0.0, "chi_2": 0.0, "theta_jn": 0.0,
         "luminosity_distance": 1500.0},
    ),
    "few cycles": black_holes(
        "IMRPhenomXPHM", UNEQUAL | SPINS | {"chirp_mass": 110.0, "luminosity_distance": 2000.0},
        chirp_mass=(70, 150), distance=(300, 8000),
    ),
    "precessing neutron stars": replace(
        NEUTRON_STARS, approximant="IMRPhenomPv2_NRTidalv2", maximum_spin=0.4,
        source=TIDAL | SPINS | {"a_1": 0.3, "a_2": 0.2},
    ),
    "a neutron star and a black hole": replace(
        NEUTRON_STARS, approximant="IMRPhenomNSBH", chirp_mass=(2.39, 2.41), minimum_frequency=40,
        source={"chirp_mass": 2.4, "mass_ratio": 0.24, "chi_1": 0.02, "chi_2": 0.0, "lambda_1": 0.0,
                "lambda_2": 500.0, "luminosity_distance": 150.0},
    ),
    "TaylorF2": replace(NEUTRON_STARS, approximant="TaylorF2"),
}  # fmt: skip


INTERPOLATED = ("edge-on at mass ratio 0.1", "few cycles")


def check(case, generator=None, count=20, **options):
    generator, priors = generator or case.generator(), case.priors()
    if case.approximant == "IMRPhenomNSBH":
        priors.update(chi_2=0.0, lambda_1=0.0, mass_ratio=type(priors["chirp_mass"])(0.15, 0.4))
        priors.convert_floats_to_delta_functions()
    likelihood = heterodyned(case, generator=generator, priors=priors, **options)
    exact = Exact(case.interferometers(), generator, priors=case.priors(), **options)
    assert_fast_and_right(likelihood, exact, priors, count=count)
    return summary(likelihood)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if "XP" in name else [pytest.mark.slow]) for name in CASES]
)
def test_hard_binaries(name):
    # In two, LAL's interpolation on the full grid errs by 0.1 itself, which a test below covers.
    arguments = (
        {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
        if name in INTERPOLATED
        else {}
    )
    found = check(CASES[name], CASES[name].generator(**arguments))
    assert len(found["harmonics"]) == (4 if "HM" in CASES[name].approximant else 1)


def test_lal_is_never_given_a_sequence_that_it_would_overrun(monkeypatch):
    """IMRPhenomPv2's tidal models corrupt memory at a frequency beyond 0.2 over the total mass."""
    real, ends = lalsimulation.SimInspiralChooseFDWaveformSequence, []

    def watched(*arguments):
        seconds = (arguments[1] + arguments[2]) / lal.MSUN_SI * lal.MTSUN_SI
        if arguments[-2] == lalsimulation.IMRPhenomPv2_NRTidalv2:
            ends.append(arguments[-1].data[-1] * seconds)
            assert ends[-1] < 0.2
        return real(*arguments)

    monkeypatch.setattr(lalsimulation, "SimInspiralChooseFDWaveformSequence", watched)
    source = TIDAL | SPINS | {"chirp_mass": 24.0, "luminosity_distance": 1500.0}
    case = black_holes("IMRPhenomPv2_NRTidalv2", source, chirp_mass=(20, 40))
    priors = few_priors(case)
    likelihood = heterodyned(case, priors=priors)
    exact = Exact(case.interferometers(), case.generator())
    assert_agrees(likelihood, exact, [case.injection | {"chirp_mass": m} for m in (24, 33, 36, 40)])
    assert max(ends) > 0.18


@pytest.mark.slow
def test_lals_own_interpolation_error_is_not_passed_over(log):
    case = CASES["edge-on at mass ratio 0.1"]
    likelihood = heterodyned(case, max_error=0.05)
    assert summary(likelihood)["route"] == "exact"
    # The warning waits for a plain call, since it does not concern our own sampler.
    exact = Exact(case.interferometers(), case.generator())
    assert_agrees(likelihood, exact, [case.injection, case.injection | {"psi": 0.1}])
    warnings = [text for level, text in log if level == "WARNING"]
    assert sum("PhenomXPHMThresholdMband=0" in text for text in warnings) == 1


def test_mode_array_as_an_ini_gives_it_and_a_warning_for_phase_marginalization(log):
    case = black_holes("IMRPhenomXHM", UNEQUAL | ALIGNED)
    modes = [["2", "2"], ["2", "-2"], ["3", "3"], ["3", "-3"]]
    flags = {"phase_marginalization": True, "time_marginalization": True}
    assert check(case, case.generator(mode_array=modes), **flags)["harmonics"] == ["|m|=2", "|m|=3"]
    assert sum("Phase marginalization is not valid" in text for _, text in log) == 1


def test_harmonics_that_do_not_add_up_are_not_used(log, monkeypatch):
    modes = [(2, 2), (3, 3), (2, 1), (4, 4)]
    modes += [(ell, -m) for ell, m in modes]
    monkeypatch.setitem(traits.TABLE, "IMRPhenomXHM*", {"modes": modes})
    case = black_holes("IMRPhenomXHM", UNEQUAL | ALIGNED)
    likelihood = heterodyned(case, priors=few_priors(case, ("chirp_mass", "phase", "theta_jn")))
    assert summary(likelihood)["harmonics"] == ["all"]
    assert sum("do not add up" in text for level, text in log if level == "WARNING") == 1
    assert_agrees(
        likelihood, Exact(case.interferometers(), case.generator()), near_points(likelihood)
    )


def test_an_extrinsic_change_needs_no_new_waveform(monkeypatch):
    import lalsimulation

    calls, real = [], lalsimulation.SimInspiralChooseFDWaveformSequence
    counted = lambda *arguments: calls.append(1) or real(*arguments)  # noqa: E731
    monkeypatch.setattr(lalsimulation, "SimInspiralChooseFDWaveformSequence", counted)
    case = black_holes("IMRPhenomXHM", UNEQUAL | ALIGNED)
    likelihood, point = heterodyned(case, max_error=None), case.injection
    first = likelihood.log_likelihood_ratio(point)
    calls.clear()
    moved = {
        key: point[key] + 0.001
        for key in ("ra", "dec", "psi", "geocent_time", "luminosity_distance")
    }
    assert not np.isclose(likelihood.log_likelihood_ratio(point | moved), first)
    assert not calls
