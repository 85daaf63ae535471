"""The emulator's cheap evolution of the spins, against LAL's."""

import lal
import lalsimulation
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bilby_heterodyne.waveforms.templates import evolved_spinors

TOTAL_MASS = 25.0
SECONDS = np.pi * TOTAL_MASS * lal.MTSUN_SI
SPINS = st.lists(st.floats(-0.5, 0.5), min_size=6, max_size=6).map(np.array)


def lal_axes(share, spins, start, end):
    """The orbit's axis at each time, and the last speed."""
    masses = np.array([share, 1 - share]) * TOTAL_MASS * lal.MSUN_SI
    frame = 0, 0, 1, 1, 0, 0
    tides = 0, 0, 1, 1
    orders = -1, -1, 7, 0
    series = lalsimulation.SimInspiralSpinTaylorPNEvolveOrbit(
        1 / 512, *masses, start, end, *spins, *frame, *tides, *orders, lalsimulation.SpinTaylorT4
    )
    return np.array([each.data.data for each in series[8:11]]).T, series[0].data.data[-1]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(share=st.floats(0.5, 0.8), spins=SPINS, inclination=st.floats(0.8, 2.3))
def test_the_orbits_axis_and_its_phase_are_lals(share, spins, inclination):
    axes, speed = lal_axes(share, spins, 20.0, 60.0)
    start = np.cbrt(SECONDS * 20)
    speeds = np.array([start, start, speed])
    sight = 0.0, np.sin(inclination), np.cos(inclination)
    spinors = evolved_spinors(share, spins, sight, speeds)

    # The two parts' phases follow the areas that the axis sweeps out about the line of sight.
    cosines = axes @ sight
    azimuths = np.unwrap(np.arctan2(axes @ np.cross(sight, [1, 0, 0]), axes[:, 0]))
    phases = np.array([np.trapezoid(sign - cosines, azimuths) / 2 for sign in (1, -1)])
    expected = np.sqrt((1 + np.array([1, -1]) * cosines[-1]) / 2) * np.exp(1j * phases)
    found = spinors[:, 1] * np.exp(-1j * np.angle(spinors[:, 0]))
    assert np.linalg.norm(found - expected) < 0.025 + 0.03 * abs(phases).max()


def test_aligned_spins_do_not_precess_in_either_direction_of_time():
    spins = np.array([0, 0, 0.7, 0, 0, -0.3])
    spinors = evolved_spinors(0.6, spins, (0.0, np.sin(1), np.cos(1)), np.array([0.3, 0.2, 0.5]))
    np.testing.assert_allclose(abs(spinors.T), [[np.cos(0.5), np.sin(0.5)]] * 2, atol=1e-7)
    np.testing.assert_allclose(spinors[:, 0], spinors[:, 1], atol=1e-12)
