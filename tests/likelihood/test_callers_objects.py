"""Set-up and sampling do no more to the caller's objects than Bilby's own class does."""

import tempfile
from dataclasses import replace

import bilby
import lal
import lalsimulation
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import HEAVY, Exact, few_priors, heterodyned, sample

from bilby_heterodyne import DynamicSpectrum

CASE = replace(
    HEAVY, approximant="IMRPhenomXHM", source=HEAVY.source | {"mass_ratio": 0.4, "theta_jn": 1.2}
)


def wrapped(
    frequency_array, mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl,
    theta_jn, phase, **arguments,
):  # fmt: skip
    rest = luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl, theta_jn, phase
    return bilby.gw.source.lal_binary_black_hole(
        frequency_array, mass_1, mass_2, *rest, **arguments
    )


def objects(is_wrapped):
    generator = CASE.generator(lal_waveform_dictionary=lal.CreateDict())
    if is_wrapped:
        generator.frequency_domain_source_model = wrapped
    return CASE.interferometers(), generator, few_priors(CASE), dict(CASE.injection)


def state(ifos, generator, priors, guess):
    """All that decides what the objects give a stock sampler."""
    arguments = dict(generator.waveform_arguments)
    dictionary = arguments.pop("lal_waveform_dictionary")
    point = CASE.injection | {"chirp_mass": 31.0}
    return {
        "arguments": arguments,
        "modes": lalsimulation.SimInspiralWaveformParamsLookupModeArray(dictionary) is None,
        "multibanding": lalsimulation.SimInspiralWaveformParamsLookupPhenomXHMThresholdMband(
            dictionary
        ),
        "model": (generator.frequency_domain_source_model, generator.parameter_conversion),
        "waveform": generator.frequency_domain_strain(point),
        "strain": [ifo.frequency_domain_strain for ifo in ifos],
        "noise": [ifo.power_spectral_density_array for ifo in ifos],
        "band": [ifo.frequency_mask for ifo in ifos],
        "calibration": [repr(ifo.calibration_model) for ifo in ifos],
        "priors": {key: repr(prior) for key, prior in priors.items()},
        "guess": guess,
    }


def assert_left_as_bilby_leaves_them(is_wrapped, marginalized, noise, seed):
    options = {f"{name}_marginalization": True for name in marginalized}
    ifos, generator, priors, guess = theirs = objects(is_wrapped)
    Exact(ifos, generator, priors=priors, **options).log_likelihood_ratio(priors.sample())

    ifos, generator, priors, guess = ours = objects(is_wrapped)
    psd = np.outer([1, 1.2], ifos[0].power_spectral_density_array)
    if noise == "drifting":
        ends = ifos[0].start_time + np.array([0, CASE.duration])
        options["dynamic_spectra"] = {"H1": DynamicSpectrum(ends, ifos[0].frequency_array, psd)}
    likelihood = heterodyned(
        CASE, True, ifos, generator, priors=priors, fiducial_parameters=guess, seed=seed, **options
    )
    if noise == "updated":
        likelihood.update_noise({"H1": psd[1]})
    with tempfile.TemporaryDirectory() as folder:
        options = {"noise_marginalization": noise == "sampled", "outdir": folder, "seed": seed}
        result = sample(likelihood, priors, nsamples=30, **options)
    likelihood.check_accuracy(result, 3)
    np.testing.assert_equal(state(*ours), state(*theirs))


SET_UPS = (
    st.booleans(),
    st.sampled_from([(), ("time",)]),
    st.sampled_from(["fixed", "updated", "drifting", "sampled"]),
    st.integers(0, 1000),
)


def test_a_wrapped_model():
    assert_left_as_bilby_leaves_them(True, (), "fixed", 1)


@pytest.mark.slow
@settings(max_examples=16)
@given(*SET_UPS)
def test_many_set_ups(is_wrapped, marginalized, noise, seed):
    assert_left_as_bilby_leaves_them(is_wrapped, marginalized, noise, seed)


def test_a_model_that_set_up_would_leave_changed_is_refused():
    kept = lal.CreateDict()
    ifos, generator, priors, _ = objects(is_wrapped=True)

    def with_own_dictionary(frequency_array, **arguments):
        return wrapped(frequency_array, **arguments | {"lal_waveform_dictionary": kept})

    generator.frequency_domain_source_model = with_own_dictionary
    with pytest.raises(ValueError, match="LAL dictionary"):
        heterodyned(CASE, ifos=ifos, generator=generator, priors=priors)
