"""The (2, 2) mode from the full grid, beside the other modes from the nodes."""

from dataclasses import replace

import numpy as np
from problems import Exact, few_priors, heterodyned, values

from bilby_heterodyne.evaluation.multibanding import multibanded_quadrupole
from bilby_heterodyne.heterodyne.spacing import band_of
from bilby_heterodyne.simulation import PRECESSING_BINARY


def test_it_has_most_of_the_error_of_the_interpolated_angles():
    case = replace(PRECESSING_BINARY, sampling_frequency=1024)
    priors = few_priors(case, ("chirp_mass", "geocent_time", "phase"))
    # LAL also interpolates the weak modes themselves, which this does not correct.
    ifos, generator = case.interferometers(), case.generator(PhenomXHMThresholdMband=0)
    problem = heterodyned(case, True, ifos, generator, priors=priors).sampling_problem(priors)
    # The grid's own error grows away from the peak.
    points = sorted(problem.setup.pilot_points, key=problem.approximate.log_likelihood_ratio)[-20:]
    corrected = multibanded_quadrupole(problem.approximate)
    found = np.array(list(map(corrected.products, points))) @ [1, 0, -0.5]
    assert abs(found - values(Exact(ifos, generator), points)).max() < problem.max_error / 2

    # The error in ln L is one product with the noise, so the signals' own errors are compared.
    band = band_of(corrected.data.frequencies)

    def error(signals):
        return np.linalg.norm((np.array(signals) - expected) * corrected.data.whitening)

    expected = [
        [ifo.get_detector_response(generator.frequency_domain_strain(p), p)[band] for ifo in ifos]
        for p in points
    ]
    on_nodes = [corrected.whole(point)[:, band] for point in points]
    assert error(list(map(corrected.signal, points))) < error(on_nodes) / 2
