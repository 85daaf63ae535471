"""The detectors' response over the whole sky, as a short sum of functions of frequency.

With the merger's delay taken out, F+ or Fx at any sky position is

    F(f) = F_0 + sum over b of c_b B_b(f),

where F_0 is the static pattern. The functions B_b come from an SVD, and are the same for all
detectors, polarizations and sky positions. The real numbers c_b follow from the response at a few
*anchor* frequencies, as in empirical interpolation (Field et al. 2014, arXiv:1308.3565). F_0 and
the c_b are the *patterns* of the extrinsic integral. A static response has no B_b.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import qr

from .._support.types import Complexes, Floats, Parameters
from ..detectors.dynamic import DynamicResponse, project_dynamically
from ..heterodyne.frequency_grid import FrequencyGrid
from ..waveforms.harmonic_times import LOWEST_FREQUENCY, QUADRUPOLE, quadrupole_roots, read_inspiral
from .geometry import Network

#: The SVD is of the response at so many frequencies of each harmonic, from so many directions.
FREQUENCIES = 96
DIRECTIONS = 48
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class ResponseBasis:
    """The functions B_b, and how their coefficients are found.

    splines: by each harmonic's order, the (functions,) against ln f.
    frequencies, roots: (anchors,), in Hz, and their `quadrupole_roots`.
    fit: (functions, 2 anchors), from the real and imaginary part of F - F_0 at each, to the c_b.
    """

    response: DynamicResponse | None
    splines: dict[int, BSpline]
    frequencies: Floats
    roots: Floats
    fit: Floats

    def at(self, frequencies: Floats, order: int) -> Complexes:
        """(1 + functions, frequencies): 1, and then the B_b, for the harmonic of this order."""
        values = np.ones((1 + len(self.fit), len(frequencies)), dtype=complex)
        if self.splines:
            spline = self.splines.get(order) or next(iter(self.splines.values()))
            values[1:] = spline(np.log(frequencies.clip(LOWEST_FREQUENCY))).T
        return values

    def on(self, grid: FrequencyGrid) -> Complexes:
        """The same at the nodes of all harmonics."""
        count = len(grid.bands)
        orders = self.response.orders_of(count) if self.response else [QUADRUPOLE] * count
        return np.hstack(list(map(self.at, grid.harmonic_frequencies, orders)))

    def network(self, network: Network, point: Parameters, detectors: slice) -> Network:
        """The network of some detectors, with the anchors at the times of this binary.

        An anchor is its frequency, that for the arms, and the cosine and sine of the Earth's angle.
        """
        network = network._replace(sites=network.sites[detectors])
        if not self.response:
            return network
        angles = self.response.angles(self.roots, point)
        arms = self.frequencies * self.response.finite_arms
        anchors = np.column_stack([self.frequencies, arms, np.cos(angles), np.sin(angles)])
        return network._replace(anchors=anchors, fit=self.fit)


def _patterns(sites: Floats, frequencies: Floats, angles: Floats, finite_arms: bool) -> Complexes:
    """(examples, frequencies): F+ and Fx of each detector, from directions all over the sky."""
    ones = np.ones(len(frequencies), dtype=complex)
    rows = []
    for n in range(DIRECTIONS):
        sky = n * GOLDEN_ANGLE, math.asin((2 * n + 1) / DIRECTIONS - 1)
        for plus, cross in ((1 + 0j, 0j), (0j, 1 + 0j)):
            arguments = plus, cross, frequencies, angles, finite_arms, *sky, 0.0
            rows.append(project_dynamically(sites, ones, ones, *arguments)[0])
    return np.concatenate(rows)


def _weights(
    response: DynamicResponse, reference: Parameters, pilot: Floats, power: Floats
) -> Floats:
    """(harmonics, pilot): about the most squared SNR that each has, from the signal's `power`."""
    weights = np.tile(power, (len(response.orders), 1))
    for row, order in zip(weights[1:], response.orders[1:], strict=True):
        mass = sum(read_inspiral(response.generator, reference)[:2])
        speed = np.cbrt(math.pi * mass) / quadrupole_roots(pilot, order)
        row *= speed.clip(max=1) ** (2 * abs(order - QUADRUPOLE))
    return weights


def response_basis(
    response: DynamicResponse | None,
    reference: Parameters,
    frequencies: Floats,
    power: Floats,
    error: float,
) -> ResponseBasis:
    """Fit a basis with as few functions as keep the error's norm to this, on average.

    `power` is the reference's squared SNR at each of the `frequencies`.
    """
    static = ResponseBasis(None, {}, np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    if not response:
        return static
    orders = response.orders
    pilot = np.geomspace(max(frequencies[0], LOWEST_FREQUENCY), frequencies[-1], FREQUENCIES)
    edges = np.r_[0.0, np.sqrt(pilot[1:] * pilot[:-1]), np.inf]
    power = np.diff(np.r_[0.0, np.cumsum(power)][np.searchsorted(frequencies, edges)])
    # Each column of what follows is one harmonic at one frequency.
    scale = np.sqrt(_weights(response, reference, pilot, power)).ravel()
    nodes = np.tile(pilot, len(orders))
    roots = np.concatenate([quadrupole_roots(pilot, order) for order in orders])
    sites = response.sites
    first = _patterns(sites, np.zeros(1), np.zeros(1), False)
    rest = _patterns(sites, nodes, response.angles(roots, reference), response.finite_arms) - first
    typical = np.linalg.norm(first)
    vectors, sizes, shapes = np.linalg.svd((rest * scale).view(float), full_matrices=False)
    left_out = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    if not (count := int(np.sum(left_out > error * typical))):
        return static
    # The c_b are then about as large as F_0.
    functions = vectors[:, :count].T @ rest / typical
    anchors = np.unique(qr(shapes[:count], mode="r", pivoting=True)[1][:count] // 2)
    weights = scale[anchors].repeat(2)
    fit = np.linalg.pinv(functions.take(anchors, axis=1).view(float) * weights).T * weights
    splines = {
        order: make_interp_spline(np.log(pilot), own.T, k=5)
        for order, own in zip(orders, np.split(functions, len(orders), axis=1), strict=True)
    }
    return ResponseBasis(response, splines, nodes[anchors], roots[anchors], fit.copy())
