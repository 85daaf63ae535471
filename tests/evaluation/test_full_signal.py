"""The signal in every bin from the nodes, against Bilby's own detector response."""

from dataclasses import replace

import numpy as np
from problems import HEAVY, SPINS, heterodyned, near_points

from bilby_heterodyne.evaluation.evaluator import FullSignal


def test_the_nodes_give_the_signal_in_every_bin():
    source = {"chirp_mass": 30.9, "mass_ratio": 0.4, "luminosity_distance": 1400.0} | SPINS
    case = replace(HEAVY, approximant="IMRPhenomXPHM", source=source)
    likelihood, ifos = heterodyned(case), case.interferometers()
    signal = FullSignal(likelihood._evaluator().plain())
    for point in near_points(likelihood, 5):
        modes = case.generator().frequency_domain_strain(point)
        for ifo, found in zip(ifos, signal(point), strict=True):
            error = found - ifo.get_detector_response(modes, point)
            assert np.sqrt(ifo.optimal_snr_squared(error).real) < 0.05
    assert likelihood._evaluator().plain().hierarchy.log_likelihood_ratio(point) > 0
