"""The emulator's template, against Bilby's waveforms and its inner products."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import HEAVY, SPINS, Exact

from bilby_heterodyne.extrinsic.features import template_features
from bilby_heterodyne.extrinsic.full_series import make_full_series
from bilby_heterodyne.noise.data import analysed_band, whiten
from bilby_heterodyne.waveforms.templates import circular_templates, read_binaries

SOURCE = {"chirp_mass": 9.0, "mass_ratio": 0.5, "theta_jn": 0.9, "luminosity_distance": 900.0}
CASE = replace(HEAVY, approximant="IMRPhenomXP", source=SOURCE | SPINS, chirp_mass=(7, 12))
CASE = replace(CASE, duration=16)


def matches(generator, point):
    """Of Bilby's waveform and the template, in each circular polarization, over the inspiral."""
    bins = np.searchsorted(generator.frequency_array, np.geomspace(21, 90, 40))
    modes = generator.frequency_domain_strain(point)
    expected = np.array([modes["plus"] + sign * modes["cross"] for sign in (1j, -1j)])[:, bins] / 2
    binaries = read_binaries(generator, [point])
    frequencies = generator.frequency_array[bins]
    (found,) = circular_templates(generator, binaries, frequencies)
    delays = np.exp(2j * np.pi * np.outer(frequencies, np.linspace(-0.02, 0.02, 400)))
    overlap = abs(found.conj() * expected @ delays).sum(axis=0).max()
    return overlap / np.linalg.norm(found) / np.linalg.norm(expected)


@pytest.mark.parametrize("version", [223, 320])
@settings(max_examples=15)
@given(st.floats(0.1, 3), st.floats(0, 6.28), st.floats(0.5, 2.5))
def test_the_template_precesses_as_the_model_does(version, theta_jn, phi_jl, tilt_1):
    point = CASE.injection | {"theta_jn": theta_jn, "phi_jl": phi_jl, "tilt_1": tilt_1}
    assert matches(CASE.generator(PhenomXPrecVersion=version), point) > 0.999


def test_the_filter_gives_each_detectors_ln_l_at_its_best_time_and_amplitude():
    ifos, generator, point = CASE.interferometers(), CASE.generator(), CASE.injection
    data = whiten(ifos, analysed_band(ifos, 20.0, np.inf))
    full = make_full_series(generator, data, data.frequencies, np.full(len(data.frequencies), 0.1))
    arrival = point["geocent_time"] - ifos.start_time
    features = template_features(full, point, (arrival - 0.1, arrival + 0.1))([point])[0]

    exact = Exact(ifos, generator)
    modes = generator.frequency_domain_strain(point)
    for ifo, found in zip(ifos, features[-2 * len(ifos) :: 2], strict=True):
        near = [point | {"geocent_time": point["geocent_time"] + k * 1e-4} for k in range(-30, 31)]
        snrs = [exact.calculate_snrs(modes, ifo, parameters=each) for each in near]
        best = max(abs(each.complex_matched_filter_snr) for each in snrs)
        assert found == pytest.approx(best**2 / 2, rel=0.05)
