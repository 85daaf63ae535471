"""A call works through the grids from coarse to fine, and ends with the exact likelihood."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from problems import HEAVY, Exact, assert_agrees, heterodyned, near_points, prior_points, values

from bilby_heterodyne.evaluation.binning import Anchor, anchored
from bilby_heterodyne.preparation.check import check_grid, make_checks


def test_a_value_depends_on_nothing_but_the_point(heavy):
    points = near_points(heavy) + prior_points(HEAVY.priors())
    np.testing.assert_array_equal(values(heavy, points), values(heavy, points[::-1])[::-1])


@pytest.mark.parametrize(
    "change",
    [
        {"geocent_time": HEAVY.injection["geocent_time"] - 1.0},
        {"chirp_mass": 6.0},
        {"chirp_mass": 150.0},
        {"luminosity_distance": 5.0},
        {"mass_ratio": 0.05, "chi_1": 0.98},
    ],
)
def test_points_outside_the_priors(heavy, change):
    exact = Exact(HEAVY.interferometers(), HEAVY.generator())
    assert_agrees(heavy, exact, [HEAVY.injection | change])


def test_grid_usage_counts_every_call(heavy):
    before = heavy.grid_usage
    values(heavy, [heavy.fiducial_parameters, HEAVY.injection | {"geocent_time": 1126259461.0}])
    first, *_, last = (heavy.grid_usage[key] - before[key] for key in before)
    assert (first, last) == (1, 1)


def test_the_finer_grids_are_the_same_whenever_they_are_made():
    likelihood = heterodyned(HEAVY, max_error=0.01)
    assert len(likelihood.grid_usage) == 2
    stored = pickle.dumps(likelihood)
    points = prior_points(HEAVY.priors())
    expected = values(likelihood, points)
    assert len(likelihood.grid_usage) > 2
    np.testing.assert_array_equal(values(pickle.loads(stored), points[::-1])[::-1], expected)


def test_one_anchor_with_a_large_error_does_not_shift_every_value(heavy):
    evaluator = heavy.sampling_problem(HEAVY.priors()).evaluator
    binning = evaluator.hierarchy.binnings[0]
    signal_at = evaluator.hierarchy.signals.route.at(binning.grid.harmonic_frequencies)
    points = near_points(heavy)[:9]
    exact = [evaluator.exact.detector_values(point) for point in points]
    exact[0] += 1.0
    anchors = list(map(Anchor, points, points, exact))
    assert abs(anchored(binning, signal_at, anchors).residual).max() < 0.02


def test_a_check_point_that_the_first_grid_passes_on_does_not_make_it_finer(heavy):
    placement, exact = heavy._setup.placement, heavy._evaluator().exact
    findings, grid = placement.findings, heavy._hierarchy.binnings[0].grid
    stray = findings.reference | {"chirp_mass": findings.reference["chirp_mass"] / 2}
    findings = replace(findings, pilot_points=[stray, *findings.pilot_points[1:]])
    verdict = check_grid(make_checks(replace(placement, findings=findings), exact, False), grid)
    assert verdict.hierarchy.binnings[0].grid.size == grid.size
    assert not isinstance(verdict.hierarchy.near().evaluate(stray), tuple)
