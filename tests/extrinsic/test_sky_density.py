"""The proposal from the sky's posterior must draw from the density that it states."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.stats import sem

from bilby_heterodyne.extrinsic.geometry import Chart
from bilby_heterodyne.extrinsic.sky_density import density_on_sky, draw_on_sky, sky_cdf, sky_cells
from bilby_heterodyne.extrinsic.timing import Timing


@settings(max_examples=6)
@given(seed=st.integers(0, 999), by_delay=st.booleans())
def test_draws_weighted_by_their_density_are_uniform(seed, by_delay):
    rng = np.random.default_rng(seed)
    chart = Chart(Rotation.random(None, rng).as_matrix(), np.zeros(3), 0.0, 1.0, True, by_delay)
    none = np.zeros(0)
    timing = Timing(np.r_[0, np.cumsum(rng.uniform(1, 3, 20))], none, none, 0.0, 1.0, 0.0, 0.0, 0.0)
    seen = rng.random((200_000, 4))
    cdf = sky_cdf([(sky_cells(seen, chart), 2 * seen[:, 1] + np.sin(2 * np.pi * seen[:, 2]))])
    cube = rng.random((50_000, 4))
    draw_on_sky(cube, chart, timing, cdf)
    assert cube[:, 1].mean() > 0.6
    weights = 1 / density_on_sky(cube, chart, timing, cdf)
    for values, mean in (1, 1), (cube[:, 1], 1 / 2), (cube[:, 0] * cube[:, 2] ** 2, 1 / 6):
        assert np.mean(weights * values) == pytest.approx(mean, abs=4 * sem(weights * values))
