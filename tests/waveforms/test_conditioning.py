"""The conditioning of many series at once, against LAL's of one."""

import lal
import lalsimulation
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bilby_heterodyne.waveforms.time_domain import Conditioning, conditioned


def by_lal(strain, step, how):
    pair = [lal.CreateREAL8TimeSeries("", 0, 0, step, lal.StrainUnit, len(strain)) for _ in "+x"]
    pair[0].data.data = strain.real
    pair[1].data.data = -strain.imag
    lalsimulation.SimInspiralTDConditionStage1(*pair, how.taper, how.cut_off)
    lalsimulation.SimInspiralTDConditionStage2(*pair, how.first, how.last)
    return pair[0].data.data - 1j * pair[1].data.data


@given(st.integers(0, 2**32), st.sampled_from([512, 1024, 8192]))
def test_it_is_lals(seed, rate):
    rng = np.random.default_rng(seed)
    cut_off = rng.uniform(5, 40)
    how = Conditioning(
        start=np.nan,
        taper=rng.uniform(0.05, 0.9),
        cut_off=cut_off,
        first=cut_off * rng.uniform(0.5, 1),
        last=rng.uniform(20, 400),
    )
    strains = rng.standard_normal((3, rate + rng.integers(99), 2)) @ [1, 1j]
    expected = [by_lal(each, 1 / rate, how) for each in strains]
    np.testing.assert_allclose(conditioned(strains, 1 / rate, how), expected, atol=1e-8)
