"""From points of a unit cube, through tabulated priors, to antenna patterns and arrival times.

The cube's four sides are time, polar angle, longitude and polarization. Under a broad prior, time
is the arrival time in the loudest detector, and the pole lies along the line to the second
loudest. A ring of constant delay is then straight. Under a narrow prior, or a fixed value, a side
is that prior's CDF.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._support.compiling import compiled
from .._support.types import Complexes, Floats
from ..detectors.dynamic import antenna_patterns, as_site
from ..heterodyne.sums import TURN, phasor
from ..marginalization.marginalized import PRIOR_DEPTH

#: The rows of the tables. Time is in seconds after the start of the data. The last is the prior
#: of ln(1 / distance in Mpc), in which a power law is smooth.
TIME, POLAR, LONGITUDE, PSI, PHASE, LOG_AMPLITUDE = range(6)
#: The density is constant within each of this many cells, which errs by under 1e-3 in ln L.
CELLS = 8192
#: A table is tried between the prior's quantiles at these levels. Each interval's mass must be
#: right to the share below, and at most that share of the prior may lie beyond the table.
TRIAL_LEVELS = ndtr(np.linspace(-3.6, 3.6, 37))
MASS_ERROR = 0.02

#: The first of the last three columns of `Network.sites`.
POSITION = 13
#: The last row of a detector's response. Those before it are its patterns: F+ and Fx, and then
#: the same two for each further function of the `basis`.
ARRIVAL = -1


def tabulate(density: Callable[[Floats], Floats], low: float, high: float) -> tuple[Floats, Floats]:
    """The bounds, (2,), within which the density counts, and its CDF, (CELLS + 1,), across them."""
    for _ in range(3):
        edges = np.linspace(low, high, CELLS + 1)
        mass = np.asarray(density((edges[1:] + edges[:-1]) / 2), dtype=float)
        (likely,) = np.nonzero(mass >= mass.max() * np.exp(-PRIOR_DEPTH))
        if likely[-1] - likely[0] > CELLS * 0.9:
            break
        low = edges[max(likely[0] - 1, 0)]
        high = edges[min(likely[-1] + 2, CELLS)]
    return edges[[0, -1]], np.r_[0, np.cumsum(mass)] / mass.sum()


def follows(bounds: Floats, cdf: Floats, quantiles: Floats) -> bool:
    """Whether a table is that of the prior which has these quantiles at the `TRIAL_LEVELS`."""
    inside = (quantiles >= bounds[0]) & (quantiles <= bounds[1])
    found = abs(
        np.diff(np.interp(quantiles[inside], np.linspace(bounds[0], bounds[1], len(cdf)), cdf))
    )
    expected = np.diff(TRIAL_LEVELS[inside])
    return expected.sum() > 1 - MASS_ERROR and np.allclose(found, expected, MASS_ERROR, 1e-4)


@compiled
def cell_density(cdf: Floats, low: float, high: float, value: float) -> float:
    """The slope of a CDF that is linear between even steps from `low` to `high`, or else zero."""
    place = (value - low) / (high - low) * (len(cdf) - 1)
    if not 0 <= place < len(cdf) - 1:
        return 0.0
    cell = np.uint64(place)
    return (cdf[cell + np.uint64(1)] - cdf[cell]) * (len(cdf) - 1) / (high - low)


@compiled
def cumulative(cdf: Floats, low: float, high: float, value: float) -> float:
    """A tabulated CDF at `value`."""
    place = min(max((value - low) / (high - low), 0.0), 1.0) * (len(cdf) - 1)
    cell = min(int(place), len(cdf) - 2)
    return cdf[cell] + (place - cell) * (cdf[cell + 1] - cdf[cell])


@compiled
def quantile(cdf: Floats, low: float, high: float, level: float) -> float:
    """The inverse of a tabulated CDF. A fixed parameter has `low` equal to `high`."""
    if low == high:
        return low
    cells = len(cdf) - 1
    first = min(max(int(level * cells), 0), cells - 1)
    if not cdf[first] <= level < cdf[first + 1]:  # The guess is right for a uniform prior.
        first = 0
        last = cells
        while last - first > 1:
            middle = (first + last) >> 1
            first, last = (middle, last) if cdf[middle] <= level else (first, middle)
    within = (level - cdf[first]) / max(cdf[first + 1] - cdf[first], 1e-300)
    return low + (high - low) * (first + min(within, 1.0)) / cells


class Network(NamedTuple):
    """The detectors and the priors, in axes fixed to the Earth. Positions are in light seconds.

    sites: (detectors, 16), the six distinct entries of the detector tensor, and the `site_row`.
    origin: (3,), the place at which the time parameter is measured.
    sky_axes: (3, 3), whose rows are the directions of the axes of the user's sky frame.
    bounds, cdfs: (6, 2) and (6, cells + 1), the priors' tables.
    zenith: whether the polar angle is measured from the pole, and not from the equator.
    isotropic: whether the sky prior is. broad_sky: whether it covers much of the sky.
    half_turn: whether psi is uniform over pi. Only half of that is then sampled, since the other
        half just changes the strain's sign.
    anchors, fit: see `ResponseBasis`. They are empty for a static response.
    sky_cdf: see `sky_density`. It is empty until the sky's posterior is known.
    """

    sites: Floats
    origin: Floats
    sky_axes: Floats
    bounds: Floats
    cdfs: Floats
    zenith: bool
    isotropic: bool
    broad_sky: bool
    half_turn: bool
    anchors: Floats
    fit: Floats
    sky_cdf: Floats


class Chart(NamedTuple):
    """The meaning of the cube's sides for one binary.

    axes: (3, 3), the rows x, y and z of the sky's frame, if `by_delay`.
    pivot: (3,), where the time is measured, from `earliest` to `latest`, if `by_arrival`.
    """

    axes: Floats
    pivot: Floats
    earliest: float
    latest: float
    by_arrival: bool
    by_delay: bool


@compiled
def direction_at(
    axes: Floats, height: float, ring: float, turns: float
) -> tuple[float, float, float]:
    """A unit vector towards the source.

    `ring` is the distance from the axis. It is negative for an angle beyond the pole.
    """
    turned = phasor(-turns) * ring
    return (
        turned.real * axes[0, 0] + turned.imag * axes[1, 0] + height * axes[2, 0],
        turned.real * axes[0, 1] + turned.imag * axes[1, 1] + height * axes[2, 1],
        turned.real * axes[0, 2] + turned.imag * axes[1, 2] + height * axes[2, 2],
    )


@compiled
def _add_dynamic_patterns(responses: Floats, network: Network, angles: Complexes) -> None:
    """Fill in those after F+ and Fx. `angles` are exp(1j x) of longitude, declination and 2 psi."""
    hours, declinations, turns = angles[0], angles[1], angles[2]
    changes = np.empty((2, len(hours)), np.complex128)
    for d, row in enumerate(network.sites):
        site = as_site(row)
        own = responses[d]
        for a, anchor in enumerate(network.anchors):
            frequency, for_arms, earth = anchor[0], anchor[1], complex(anchor[2], anchor[3])
            for n in range(len(hours)):
                even, odd = antenna_patterns(
                    site, hours[n], declinations[n], earth, frequency, for_arms
                )
                changes[0, n] = even * turns[n].real + odd * turns[n].imag - own[0, n]
                changes[1, n] = odd * turns[n].real - even * turns[n].imag - own[1, n]
            for p in range(2 * len(network.fit)):
                real, imag = network.fit[p // 2, 2 * a], network.fit[p // 2, 2 * a + 1]
                change, pattern = changes[p % 2], own[p + 2]
                for n in range(len(hours)):
                    pattern[n] += real * change[n].real + imag * change[n].imag


@compiled
def locate(
    cube: Floats, network: Network, chart: Chart, with_angles: bool
) -> tuple[Floats, Floats, Floats]:
    """The responses, (detectors, patterns + 1, points), the prior density, and the parameters.

    The parameters, (points, 4), are in the order of the cube's sides. Unless `with_angles`, the
    sky position may be left out.
    """
    sites, origin, sky, bounds, cdfs = network[:5]
    axes = chart.axes
    pivot = chart.pivot
    span = chart.latest - chart.earliest
    time_cdf = cdfs[TIME]
    polar_cdf = cdfs[POLAR]
    longitude_cdf = cdfs[LONGITUDE]
    psi_cdf = cdfs[PSI]
    responses = np.zeros((len(sites), 3 + 2 * len(network.fit), len(cube)))
    angles = np.empty((3, len(cube)), np.complex128)
    density = np.empty(len(cube))
    parameters = np.empty((len(cube), 4))
    for n in range(len(cube)):
        inside = 0 <= cube[n, TIME] <= 1 and 0 <= cube[n, POLAR] <= 1
        prior = 1.0 if inside else 0.0
        polar = 0.0
        longitude = 0.0
        if chart.by_delay:
            height = min(max(2 * cube[n, POLAR] - 1, -1.0), 1.0)
            x, y, z = direction_at(axes, height, math.sqrt(1 - height * height), cube[n, LONGITUDE])
            if with_angles or not network.isotropic:
                u = x * sky[0, 0] + y * sky[0, 1] + z * sky[0, 2]
                v = x * sky[1, 0] + y * sky[1, 1] + z * sky[1, 2]
                ring = math.sqrt(u * u + v * v)
                start = bounds[LONGITUDE, 0]
                polar = math.atan2(x * sky[2, 0] + y * sky[2, 1] + z * sky[2, 2], ring)
                polar = math.pi / 2 - polar if network.zenith else polar
                longitude = start + (math.atan2(v, u) - start) % TURN
                if not network.isotropic:
                    prior *= cell_density(polar_cdf, bounds[POLAR, 0], bounds[POLAR, 1], polar)
                    prior *= cell_density(longitude_cdf, start, bounds[LONGITUDE, 1], longitude)
                    prior *= 2 * TURN / max(ring, 1e-6)
        else:
            polar = quantile(polar_cdf, bounds[POLAR, 0], bounds[POLAR, 1], cube[n, POLAR])
            longitude = quantile(
                longitude_cdf, bounds[LONGITUDE, 0], bounds[LONGITUDE, 1], cube[n, LONGITUDE] % 1
            )
            height = math.cos(polar) if network.zenith else math.sin(polar)
            ring = math.sin(polar) if network.zenith else math.cos(polar)
            x, y, z = direction_at(sky, height, ring, longitude / TURN)

        lead = origin[0] * x + origin[1] * y + origin[2] * z
        if chart.by_arrival:
            at_centre = (
                chart.earliest + span * cube[n, TIME] + pivot[0] * x + pivot[1] * y + pivot[2] * z
            )
            prior *= span * cell_density(
                time_cdf, bounds[TIME, 0], bounds[TIME, 1], at_centre - lead
            )
        else:
            at_centre = lead + quantile(time_cdf, bounds[TIME, 0], bounds[TIME, 1], cube[n, TIME])
        level = cube[n, PSI] % 1 * (0.5 if network.half_turn else 1.0)
        psi = quantile(psi_cdf, bounds[PSI, 0], bounds[PSI, 1], level)
        parameters[n, TIME] = at_centre - lead
        parameters[n, POLAR] = polar
        parameters[n, LONGITUDE] = longitude
        parameters[n, PSI] = psi
        density[n] = prior

        # The polarization tensors at psi = 0, from the unit vectors to the west and to the north.
        ring = max(math.sqrt(x * x + y * y), 1e-300)
        wx = y / ring
        wy = -x / ring
        nx = -z * x / ring
        ny = -z * y / ring
        turned = phasor(-psi / math.pi)
        angles[0, n] = complex(-wy, wx)
        angles[1, n] = complex(ring, z)
        angles[2, n] = turned
        for d in range(len(sites)):
            xx = sites[d, 0]
            yy = sites[d, 1]
            zz = sites[d, 2]
            xy = sites[d, 3]
            xz = sites[d, 4]
            yz = sites[d, 5]
            even = xx * (wx * wx - nx * nx) + yy * (wy * wy - ny * ny) - zz * ring * ring
            even += 2 * (xy * (wx * wy - nx * ny) - ring * (xz * nx + yz * ny))
            odd = xx * wx * nx + yy * wy * ny + xy * (wx * ny + wy * nx)
            odd = 2 * (odd + ring * (xz * wx + yz * wy))
            responses[d, 0, n] = even * turned.real + odd * turned.imag
            responses[d, 1, n] = odd * turned.real - even * turned.imag
            ahead = sites[d, POSITION] * x + sites[d, POSITION + 1] * y + sites[d, POSITION + 2] * z
            responses[d, ARRIVAL, n] = at_centre - ahead
    _add_dynamic_patterns(responses, network, angles)
    return responses, density, parameters
