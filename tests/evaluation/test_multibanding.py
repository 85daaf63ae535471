"""The (2, 2) mode from the full grid, beside the other modes from the nodes."""

from dataclasses import replace

import numpy as np
from problems import Exact, few_priors, heterodyned, values

from bilby_heterodyne.evaluation.multibanding import multibanded_quadrupole
from bilby_heterodyne.simulation import PRECESSING_BINARY


def test_it_has_most_of_the_error_of_lals_interpolation():
    case = replace(PRECESSING_BINARY, sampling_frequency=1024)
    priors = few_priors(case, ("chirp_mass", "geocent_time", "phase"))
    problem = heterodyned(case, True, priors=priors).sampling_problem(priors)
    points = problem.setup.pilot_points[:20]
    exact = values(Exact(case.interferometers(), case.generator()), points)
    on_nodes = list(map(problem.approximate.log_likelihood_ratio, points))
    products = map(multibanded_quadrupole(problem.approximate).inner_products, points)
    errors = np.array([np.sum(overlaps.real - powers / 2) for overlaps, powers in products]) - exact
    assert abs(errors).max() < problem.max_error / 2
    assert np.linalg.norm(errors) < np.linalg.norm(on_nodes - exact) / 2
