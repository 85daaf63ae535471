"""Users' own source models, generators and detectors."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby.gw.detector import Interferometer
from problems import (
    HEAVY,
    Exact,
    assert_agrees,
    assert_fast_and_right,
    heterodyned,
    prior_points,
    summary,
    values,
)

from bilby_heterodyne.simulation import add_signal_and_noise

TRUTH = {key: HEAVY.injection[key] for key in ("ra", "dec", "psi", "geocent_time")}
TRUTH |= {"sweep": 3e4, "luminosity_distance": 900.0, "phase": 1.0, "extra": 0.3}


def chirp(frequency_array, sweep, luminosity_distance, phase, extra, order=2, **_):
    f = np.maximum(frequency_array, 10)
    strain = 2e-18 / luminosity_distance * f ** (-7 / 6) * np.exp(-((f / 300) ** 2))
    strain = strain * np.exp(
        1j * order * phase - 1j * (order / 2) ** (8 / 3) * sweep * f ** (-5 / 3)
    )
    return {"plus": strain, "cross": -0.8j * strain}


def with_breathing(frequency_array, sweep, luminosity_distance, phase, extra, **_):
    modes = chirp(frequency_array, sweep, luminosity_distance, phase, extra)
    return modes | {"breathing": extra * modes["plus"]}


def with_a_hole(frequency_array, sweep, luminosity_distance, phase, extra, **_):
    return (
        None if extra < -0.2 else chirp(frequency_array, sweep, luminosity_distance, phase, extra)
    )


def uniform_only(frequency_array, sweep, luminosity_distance, phase, extra, **_):
    modes = chirp(frequency_array, sweep, luminosity_distance, phase, extra)
    turn = np.exp(1j * extra * np.arange(len(frequency_array)) / 500)
    return {mode: turn * strain for mode, strain in modes.items()}


def third(frequency_array, sweep, luminosity_distance, phase, extra, **_):
    modes = chirp(frequency_array, sweep, luminosity_distance, phase, extra, order=3)
    return {mode: 0.5 * extra * strain for mode, strain in modes.items()}


def two_harmonics(frequency_array, sweep, luminosity_distance, phase, extra, **_):
    parts = [
        each(frequency_array, sweep, luminosity_distance, phase, extra) for each in (chirp, third)
    ]
    return {mode: parts[0][mode] + parts[1][mode] for mode in parts[0]}


def second(frequency_array, sweep, luminosity_distance, phase, extra, **_):
    return chirp(frequency_array, sweep, luminosity_distance, phase, extra)


two_harmonics.harmonics = {"second": second, "third": third}


def problem(model, truth=TRUTH):
    start = HEAVY.generator().start_time
    generator = bilby.gw.WaveformGenerator(
        4, 1024, start, model, parameter_conversion=bilby.gw.conversion.identity_map_conversion
    )
    ifos = HEAVY.interferometers(signal=False)
    add_signal_and_noise(ifos, generator, truth, 4)
    priors = bilby.core.prior.PriorDict(
        {key: prior for key, prior in HEAVY.priors().items() if key in truth}
    )
    priors.update(sweep=Uniform(2.5e4, 3.5e4), extra=Uniform(-1, 1))
    return ifos, generator, priors


@pytest.mark.parametrize("model", [second, with_breathing, with_a_hole, two_harmonics])
def test_models_that_work_on_the_nodes(model):
    ifos, generator, priors = problem(model)
    likelihood, exact = (
        heterodyned(HEAVY, True, ifos, generator, priors=priors),
        Exact(ifos, generator),
    )
    assert values(exact, [likelihood.fiducial_parameters]) > values(exact, [TRUTH]) > 100
    assert_fast_and_right(likelihood, exact, priors, "general")
    assert len(summary(likelihood)["harmonics"]) == len(getattr(model, "harmonics", "1"))
    hole = [TRUTH | {"extra": -0.5}]
    assert (values(likelihood, hole)[0] < -1e300) == (model is with_a_hole)


def test_a_slow_term_that_aliases_is_not_taken_for_a_smooth_one():
    """The paper's spacing for a pure power law turns the phase evenly from node to node."""
    ifos, generator, priors = problem(second)
    likelihood = heterodyned(
        HEAVY, False, ifos, generator, priors=priors, fiducial_parameters=TRUTH
    )
    assert_agrees(likelihood, Exact(ifos, generator), prior_points(priors, 2000))


def test_an_own_harmonic_that_vanishes_at_the_reference():
    truth = TRUTH | {"extra": 0.0}
    ifos, generator, priors = problem(two_harmonics, truth)
    likelihood = heterodyned(
        HEAVY, False, ifos, generator, priors=priors, fiducial_parameters=truth
    )
    assert_fast_and_right(likelihood, Exact(ifos, generator), priors, "general")
    assert summary(likelihood)["nodes"][0] < 300


def test_a_model_for_uniform_arrays_falls_back_and_says_so_once(log):
    ifos, generator, priors = problem(uniform_only)
    likelihood, exact = (
        heterodyned(HEAVY, True, ifos, generator, priors=priors),
        Exact(ifos, generator),
    )
    points = prior_points(priors, 5)
    np.testing.assert_array_equal(values(likelihood, points), values(exact, points))
    assert values(exact, [likelihood.fiducial_parameters]) > values(exact, [TRUTH]) - 3
    (warning,) = [text for level, text in log if level == "WARNING"]
    assert "exact route" in warning
    assert "sparse frequencies" in warning


class Doubling(bilby.gw.WaveformGenerator):
    def frequency_domain_strain(self, parameters=None):
        return {mode: 2 * h for mode, h in super().frequency_domain_strain(parameters).items()}


@pytest.mark.parametrize("kind", ["subclass", "IMRPhenomT"])
def test_generators_with_no_sparse_form(kind):
    generator = HEAVY.generator(
        waveform_approximant="IMRPhenomT" if kind != "subclass" else "IMRPhenomD"
    )
    if kind == "subclass":
        generator.__class__ = Doubling
    likelihood, points = heterodyned(HEAVY, generator=generator), prior_points(HEAVY.priors(), 3)
    assert summary(likelihood)["route"] == "exact"
    exact = Exact(HEAVY.interferometers(), generator)
    np.testing.assert_array_equal(values(likelihood, points), values(exact, points))


class LongArms(Interferometer):
    def get_detector_response(self, waveform_polarizations, parameters, frequencies=None):
        strain = super().get_detector_response(waveform_polarizations, parameters, frequencies)
        frequencies = self.frequency_array if frequencies is None else frequencies
        return strain * np.sinc(frequencies * np.cos(parameters["dec"]) / 200)


class FullGridOnly(LongArms):
    def get_detector_response(self, waveform_polarizations, parameters):
        return super().get_detector_response(waveform_polarizations, parameters)


@pytest.mark.parametrize(("kind", "route"), [(LongArms, "general"), (FullGridOnly, "exact")])
@pytest.mark.slow
def test_own_detector_classes(heavy, kind, route):
    ifos = HEAVY.interferometers()
    ifos[0].__class__ = kind
    likelihood = heterodyned(HEAVY, ifos=ifos)
    assert summary(likelihood)["route"] == route
    points = [HEAVY.injection, *prior_points(HEAVY.priors())]
    assert_agrees(likelihood, Exact(ifos, HEAVY.generator()), points)
    assert abs(values(likelihood, points[:1]) - values(heavy, points[:1])) > 0.1
