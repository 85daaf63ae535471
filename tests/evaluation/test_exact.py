"""The thinned likelihood on which a model is tried when the data are long."""

from dataclasses import replace

import numpy as np
from problems import NEUTRON_STARS

from bilby_heterodyne.evaluation.exact import ExactTransient, for_trials


def test_thinned_data_have_fewer_bins_and_bilbys_snr_and_leave_the_callers_alone():
    case = replace(NEUTRON_STARS, duration=128)
    ifos, generator = case.interferometers(), case.generator()
    thinned = for_trials(ExactTransient(ifos, generator))
    assert len(thinned.waveform_generator.frequency_array) < len(generator.frequency_array) / 1.9
    assert generator.duration == ifos[0].duration == 128
    modes = generator.frequency_domain_strain(dict(case.injection))
    signals = [ifo.get_detector_response(modes, case.injection) for ifo in ifos]
    expected = [ifo.optimal_snr_squared(h).real for ifo, h in zip(ifos, signals, strict=True)]
    np.testing.assert_allclose(thinned.inner_products(case.injection)[1], expected, rtol=1e-3)
