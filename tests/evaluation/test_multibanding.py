"""The (2, 2) mode from the full grid, beside the other modes from the nodes."""

from dataclasses import replace

import numpy as np
import pytest
from problems import few_priors, heterodyned

from bilby_heterodyne.evaluation.multibanding import multibanded_quadrupole
from bilby_heterodyne.heterodyne.spacing import band_of
from bilby_heterodyne.simulation import PRECESSING_BINARY
from bilby_heterodyne.waveforms.generators import NO_MULTIBANDING


def test_it_has_the_full_grids_quadrupole_and_the_uninterpolated_weak_modes():
    """How much of LAL's error that takes out varies with the binary, so no test can bound it."""
    case = replace(PRECESSING_BINARY, sampling_frequency=1024)
    priors = few_priors(case, ("chirp_mass", "geocent_time", "phase"))
    ifos = case.interferometers()
    problem = heterodyned(case, True, ifos, priors=priors).sampling_problem(priors)
    corrected = multibanded_quadrupole(problem.approximate)
    band = band_of(corrected.data.frequencies)
    quadrupole = {"mode_array": [[2, 2], [2, -2]]}

    def signal(point, **arguments):
        modes = case.generator(**arguments).frequency_domain_strain(point)
        return np.array([ifo.get_detector_response(modes, point)[band] for ifo in ifos])

    def norm(strain):
        return np.linalg.norm(strain * corrected.data.whitening)

    # The grid's own error grows away from the peak.
    for point in sorted(problem.setup.pilot_points, key=problem.approximate.log_likelihood_ratio)[
        -5:
    ]:
        error = signal(point, **quadrupole) - signal(point, **quadrupole, **NO_MULTIBANDING)
        expected = signal(point, **NO_MULTIBANDING) + error
        on_nodes = corrected.whole(point)[:, band]
        assert norm(corrected.signal(point) - expected) < norm(on_nodes - expected) / 2
        white = expected * corrected.data.whitening
        exact = np.vdot(corrected.data.strain - white / 2, white).real
        assert corrected.products(point) @ [1, 0, -0.5] == pytest.approx(exact, abs=0.03)
