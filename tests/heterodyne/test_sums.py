"""The numerics of the bands and their weights, against direct sums and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bilby_heterodyne.heterodyne import sums
from bilby_heterodyne.heterodyne.carriers import make_carriers, polar_form, smooth_carrier
from bilby_heterodyne.heterodyne.frequency_grid import TimeRows, make_grid, refine
from bilby_heterodyne.heterodyne.legendre import discrete_legendre, make_bands
from bilby_heterodyne.heterodyne.spacing import envelope, linear_spacing
from bilby_heterodyne.heterodyne.summary_data import WhitenedData, make_summary_data

BINS = 700
FREQUENCIES = 20 + np.arange(BINS) / 4
edge_sets = st.sets(st.integers(1, BINS - 2), min_size=1, max_size=25).map(
    lambda inner: np.array([0, *sorted(inner), BINS - 1])
)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def problem(edges, order, samples, seed=0):
    """Random data for two detectors, and a chirp for each harmonic."""
    rng = np.random.default_rng(seed)
    data = WhitenedData(FREQUENCIES, random_complex(rng, 2, BINS), rng.uniform(0.5, 2, (2, BINS)))
    chirps = np.exp(4e3j * np.outer(1 + np.arange(len(edges)), FREQUENCIES ** (-5 / 3)))
    carriers = make_carriers(chirps, np.array([1.3, 1.31]), data)
    return data, make_grid(carriers, edges, TimeRows(1 / 512, -40, 60), order, samples)


@given(st.integers(2, 300))
def test_first_polynomials_are_the_papers(last):
    k = np.arange(last + 1)
    second = 1 - 6 * k / last + 6 * k * (k - 1) / (last * (last - 1))
    expected = np.column_stack([np.ones(last + 1), 1 - 2 * k / last, second])
    np.testing.assert_allclose(discrete_legendre(k, last, 2), expected, atol=1e-12)


@given(st.integers(1, 200), st.integers(0, 9))
def test_polynomials_are_orthogonal(last, order):
    basis = discrete_legendre(np.arange(last + 1), last, order)[:, : last + 1]
    products = basis.T @ basis
    scale = np.sqrt(np.diag(products))
    np.testing.assert_allclose(products / np.outer(scale, scale), np.eye(len(scale)), atol=1e-9)


@given(st.integers(10, 400), st.integers(1, 4), st.integers(1, 4))
def test_extra_samples_give_the_least_squares_fit(last, order, extra):
    bands = make_bands(np.array([0, last]), order, order + 1 + extra)
    x = bands.nodes[bands.members[0]]
    y = np.sin(5 * x / last)
    fitted = discrete_legendre(x, last, order) @ bands.fit[0] @ y
    np.testing.assert_allclose(fitted, np.polynomial.Polynomial.fit(x, y, order)(x), atol=1e-9)


@given(st.lists(edge_sets, min_size=1, max_size=3), st.integers(1, 4), st.integers(0, 2),
       st.integers(0, 100))  # fmt: skip
def test_polynomial_slow_terms_give_the_direct_sums(edges, order, extra, row):
    data, grid = problem(edges, order, order + 1 + extra)
    rng, x = np.random.default_rng(1), np.linspace(-1, 1, BINS)
    slow = random_complex(rng, 2, len(edges), order + 1) @ x ** np.arange(order + 1)[:, np.newaxis]
    terms = np.concatenate([slow[:, h, bands.nodes] for h, bands in enumerate(grid.bands)], axis=1)
    overlaps, norms = make_summary_data(grid, data).series(terms.copy(), np.array([row, row]), 1)

    times = grid.carriers.arrival + grid.rows.shifts[row]
    strain = np.sum(slow * grid.carriers.strain, axis=1) * data.whitening
    strain *= np.exp(-2j * np.pi * np.outer(times, FREQUENCIES))
    np.testing.assert_allclose(overlaps[:, 0], np.sum(data.strain.conj() * strain, 1), atol=1e-7)
    np.testing.assert_allclose(norms, np.sum(abs(strain) ** 2, axis=1), rtol=1e-9)


@given(st.integers(1, 4), st.floats(1, 6))
def test_error_estimate_is_near_the_true_error(order, turning):
    edges = np.linspace(0, BINS - 1, 13).astype(int)
    data, grid = problem([edges], order, order + 1)
    slow = np.exp(1j * turning * np.linspace(0, 1, BINS) ** 2)
    bands, error = grid.bands[0], np.zeros(BINS, dtype=complex)
    for low, high, members in zip(edges[:-1], edges[1:], bands.members, strict=True):
        nodes, inside = bands.nodes[members], np.arange(low, high)
        error[inside] = slow[inside] - np.polynomial.Polynomial.fit(nodes, slow[nodes], order)(
            inside
        )
    terms = np.tile(slow[bands.nodes], (2, 1))
    estimate = grid.band_errors(terms[np.newaxis]).sum()
    assert estimate * (1 - 1e-9) <= sums.error_norm(terms, *grid.stencils) < 1.5 * estimate
    assert np.sqrt(estimate) == pytest.approx(np.linalg.norm(error * data.whitening), rel=0.2)


@given(st.floats(-1e5, 1e5))
def test_phasor_is_the_exponential(turns):
    assert abs(sums.phasor(turns) - np.exp(-2j * np.pi * (turns - round(turns)))) < 1e-14


@given(st.floats(-0.07, 0.11))
def test_a_delay_in_the_waveform_moves_into_the_table(delay):
    _, grid = problem([np.unique(np.geomspace(1, BINS, 30).astype(int)) - 1], 2, 3)
    strain = np.tile(np.exp(-2j * np.pi * delay * grid.frequencies) / grid.inverse_carrier, (2, 1))
    _, rows, inside = grid.slow_terms((strain, grid.carriers.arrival))
    assert inside
    assert abs(grid.rows.shifts[rows] - delay).max() <= 0.5001 * grid.rows.step


def test_linear_spacing_of_a_parabola():
    bins, tolerance = np.arange(2001), 0.01
    chosen = linear_spacing(bins, 1e-4 * bins[np.newaxis] ** 2 + 0j, np.full(2001, tolerance))
    # A chord of length s misses a x^2 by a s^2 / 4.
    assert np.all(abs(np.diff(chosen)[:-1] - np.sqrt(4 * tolerance / 1e-4)) <= 2)


@given(edge_sets, st.integers(1, 4))
def test_envelope_is_nowhere_coarser_than_the_linear_spacing(linear, order):
    edges = envelope(linear, order)
    assert (edges[0], edges[-1]) == (0, BINS - 1)
    for low, high in pairwise(edges):
        overlapped = ((linear[:-1] < high) & (linear[1:] > low))[:-1]
        assert np.all(high - low <= order * np.diff(linear)[:-1][overlapped])


def test_refinement_puts_nodes_at_a_narrow_feature():
    _, grid = problem([np.array([0, 300, BINS - 1])], 2, 3)

    def excess(trial, rows=None):
        slow = 1 / (1 + 1j * (trial.frequencies - 60))
        return trial.band_errors(np.tile(slow, (1, 2, 1))) / 0.01**2

    refined = refine(grid, excess, 1, 400)
    assert excess(refined).sum() <= 1
    assert (
        np.median(np.diff(refined.frequencies)[abs(refined.frequencies[1:] - 60) < 3])
        < 0.5
        < np.diff(refined.frequencies)[-1] / 20
    )
    assert refine(grid, excess, 1, 15).size <= 15


@pytest.mark.parametrize("stride", [1, 3])
def test_carrier_goes_on_past_a_cut_off_and_through_a_null(stride):
    chirp = FREQUENCIES ** (-7 / 6) * np.exp(2e3j * FREQUENCIES ** (-5 / 3))
    strain = (chirp * np.tanh((80.1 - FREQUENCIES) / 3) * (FREQUENCIES < 150))[np.newaxis]

    def signal_at(nodes):
        return strain[:, np.searchsorted(FREQUENCIES, nodes[0])], np.zeros(1)

    bins = np.arange(0, BINS - 1, stride)
    amplitude, steps, _ = polar_form(signal_at, FREQUENCIES, bins, 1, chunk=100)
    slow = chirp / smooth_carrier(amplitude[0], steps[0], bins, FREQUENCIES)
    assert abs(slow).max() < 20
    assert abs(np.angle(slow / slow[0])[FREQUENCIES < 150]).max() < 1e-3
