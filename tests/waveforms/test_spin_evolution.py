"""The emulator's cheap evolution of the spins, against LAL's."""

import lal
import lalsimulation
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bilby_heterodyne.waveforms.spin_evolution import evolved_angles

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
    alpha, gamma, cosine = evolved_angles(share, spins, inclination, np.array([start, speed]))[:, 0]

    eta = share * (1 - share)
    orbital = eta / start * (1 + start**2 * (3 / 2 + eta / 6))
    pole = share**2 * spins[:3] + (1 - share) ** 2 * spins[3:] + [0, 0, orbital]
    pole /= np.linalg.norm(pole)
    across = np.cross(pole, [0, np.sin(inclination), np.cos(inclination)])
    across /= np.linalg.norm(across)
    tilts = axes @ np.cross(across, pole) + 1j * axes @ across
    assert abs(np.sqrt(max(1 - cosine**2, 0)) * np.exp(1j * alpha) - tilts[-1]) < 0.04
    phase = np.trapezoid(1 - axes @ pole, np.unwrap(np.angle(tilts)))
    assert abs(alpha + gamma - phase) < 0.01 + 0.03 * abs(phase)


def test_aligned_spins_do_not_precess_in_either_direction_of_time():
    spins = np.array([0, 0, 0.7, 0, 0, -0.3])
    alpha, gamma, cosine = evolved_angles(0.6, spins, 1.0, np.array([0.3, 0.2, 0.5]))
    np.testing.assert_allclose([alpha + gamma, cosine], [[0, 0], [1, 1]], atol=1e-12)
