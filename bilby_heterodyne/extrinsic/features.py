"""Cheap quantities of which a binary's ln L is a smooth function, for the sampler's emulator.

ln L is rugged in Bilby's spin angles, which are given long before the signal is loud. So most of
these come from a template instead: a cheap quadrupole at a few nodes. They are its SNR in each
detector, its shape beside the reference's, and its polarization. The masses and spins then stand
for what the template lacks, such as the higher harmonics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import lal
import numpy as np
from bilby.gw import WaveformGenerator

from .._support.types import Complexes, Floats, Integers, Parameters
from ..heterodyne.carriers import make_carriers
from ..heterodyne.frequency_grid import TimeRows, make_grid
from ..heterodyne.matched_filter import MatchedFilter, matched_filter, trimmed
from ..waveforms.dephasing import Dephasing
from ..waveforms.lal_parameters import Binary
from ..waveforms.templates import aligned_templates, circular_templates, read_binaries
from .full_series import FullSeries

#: The template is taken at this many nodes, which leave out this share of the squared SNR.
NODES = 32
LEFT_OUT = 0.004
#: Its arrival times reach this many seconds from the reference's, with so many to each cycle of the
#: reference's bandwidth.
REACH = 0.05
TIMES_PER_CYCLE = 20
#: The number of polynomials that describe the template's amplitude, and its phase.
AMPLITUDE_TERMS = 2
PHASE_TERMS = 4


def intrinsic_features(binaries: Sequence[Binary]) -> Floats:
    """(binaries, features), from the masses, the spins, the tides and the inclination."""
    _, mass_1, mass_2, x1, y1, z1, x2, y2, z2, iota, tide_1, tide_2 = np.transpose(binaries)
    total = (mass_1 + mass_2) / lal.MSUN_SI
    share_1 = mass_1 / (mass_1 + mass_2)
    share_2 = 1 - share_1
    eta = share_1 * share_2
    spin_orbit = (113 * (share_1**2 * z1 + share_2**2 * z2) + 75 * eta * (z1 + z2)) / 12
    in_plane = (x1 + 1j * y1).conj() * (x2 + 1j * y2) / (np.hypot(x1, y1) + 1e-100)
    return np.column_stack(
        [
            # The inspiral's phase, at 0, 1 and 1.5 post-Newtonian orders.
            1 / (eta * total ** (5 / 3)),
            (3715 / 756 + 55 / 9 * eta) / (eta * total),
            (spin_orbit - 4 * np.pi) / (eta * total ** (2 / 3)),
            np.log(total),
            np.log(share_2 / share_1),
            share_1 * z1 + share_2 * z2,
            z1 - z2,
            tide_1 * share_1**4 * (12 - 11 * share_1) + tide_2 * share_2**4 * (12 - 11 * share_2),
            np.hypot(x1, y1),
            abs(in_plane),
            in_plane.real,
            in_plane.imag,
            np.cos(iota),
        ]
    )


def _highest(squares: Floats) -> tuple[Integers, Floats]:
    """The column of the peak in each row of (templates, times), and a parabola's value there."""
    columns = squares[:, 1:-1].argmax(axis=1) + 1
    before, top, after = (squares[np.arange(len(squares)), columns + k] for k in (-1, 0, 1))
    curvature = np.maximum(2 * top - before - after, abs(before - after)) + 1e-30
    return columns, top + (before - after) ** 2 / (8 * curvature)


@dataclass(frozen=True)
class TemplateFeatures:
    """Gives the features of points. The filter's carrier is the reference's aligned template."""

    generator: WaveformGenerator
    filter: MatchedFilter
    dephasing: Dephasing | None

    def _shapes(self, slow: Complexes) -> Floats:
        """(templates, terms), the parts of each that no amplitude, phase or delay can remove."""
        grid = self.filter.grid
        power = grid.node_power.sum(axis=0) / grid.node_power.sum()
        scale = np.sqrt(power)[:, np.newaxis]
        white = slow * np.exp(-1j * np.angle(slow @ power))[:, np.newaxis] * scale.T
        ranks = 2 * np.cumsum(power) - 1
        polynomials = np.polynomial.legendre.legvander(ranks, PHASE_TERMS)
        amplitudes = np.linalg.qr(scale * polynomials).Q[:, 1 : AMPLITUDE_TERMS + 1]
        phases = np.linalg.qr(scale * np.c_[grid.frequencies, polynomials]).Q[:, 2:]
        return np.c_[white.real @ amplitudes, white.imag @ phases]

    def _snrs(self, major: Complexes, minor: Complexes) -> list[Floats]:
        """In each detector, the major polarization's ln L, and the minor one's SNR at that time."""
        columns = []
        series = self.filter.overlaps(major.astype(np.complex64))
        parts = zip(series, self.filter.weights, self.filter.grid.node_power, strict=True)
        for overlaps, weights, power in parts:
            times, top = _highest(overlaps.real**2 + overlaps.imag**2)
            columns.append(top / (2 * abs(major) ** 2 @ power + 1e-30))
            columns.append(abs(np.sum(minor * weights[times], axis=1)))
        return columns

    def __call__(self, points: Sequence[Parameters]) -> Floats:
        """(points, features)."""
        grid = self.filter.grid
        binaries = read_binaries(self.generator, points)
        templates = circular_templates(self.generator, binaries, grid.frequencies)
        if self.dephasing:
            ratios = list(map(self.dephasing.at(grid.frequencies), points))
            templates *= np.array(ratios)[:, np.newaxis]
        norm = np.sqrt(grid.node_power.sum())
        slow = self.filter.undelayed(templates * grid.inverse_carrier)
        products = slow * (grid.node_power.sum(axis=0) / norm**2) @ slow.conj().swapaxes(1, 2)
        powers, axes = np.linalg.eigh(products)
        norms = np.sqrt(powers.sum(axis=1)) + 1e-6
        minor, major = (axes.conj().swapaxes(1, 2) @ slow).swapaxes(0, 1) / norms[:, np.newaxis]
        handedness = 2 * abs(axes[:, 0, 1]) ** 2 - 1
        return np.column_stack(
            [
                intrinsic_features(binaries),
                np.log(norms + 1e-2),
                np.sqrt(abs(powers[:, 0])) / norms,
                handedness,
                handedness**2,
                self._shapes(major),
                *self._snrs(major / norm, minor / norm),
            ]
        )


def template_features(
    full: FullSeries,
    reference: Parameters,
    window: tuple[float, float],
    dephasing: Dephasing | None = None,
) -> TemplateFeatures | None:
    """Prepare the features of a signal that arrives within `window`.

    None if the reference has no template.
    """
    generator = full.generator
    pilot = np.searchsorted(full.data.frequencies, full.pilot)
    data = trimmed(full.data, pilot, full.power, LEFT_OUT)
    frequencies = data.frequencies
    carrier = aligned_templates(generator, read_binaries(generator, [reference]), frequencies)
    if dephasing:
        carrier *= dephasing.at(frequencies)(reference)
    if not (norm := np.linalg.norm(carrier * data.whitening)):
        return None
    # It is zero beyond the model's last frequency.
    carrier[carrier == 0] = 1e-3 * abs(carrier).max()
    carriers = make_carriers(carrier, np.zeros(len(data.strain)), data)

    # The nodes are even in the mean of the squared SNR so far and the logarithm of frequency.
    power = carriers.cumulative_power[0].sum(axis=0) / norm**2
    logs = np.log(frequencies / frequencies[0])
    places = power[1:] + logs / (logs[-1] + 1e-100)
    bins = np.searchsorted(places, np.linspace(places[0], places[-1], NODES))
    edges = np.union1d(bins, len(frequencies) - 1)
    if len(edges) <= PHASE_TERMS + 2:
        return None
    step = 1 / (TIMES_PER_CYCLE * np.sqrt(np.cov(frequencies, aweights=np.diff(power), ddof=0)))
    reach = int(REACH / step) + 2
    rows = TimeRows(step, int(window[0] / step) - 2 * reach, int(window[1] / step) + 2 * reach)
    whole = matched_filter(make_grid(carriers, [edges], rows, 1, 2), data)
    # Only the times about the reference's own peak are kept.
    first = abs(whole.weights[:, reach:-reach].sum(axis=2)).max(axis=0).argmax()
    weights = whole.weights[:, first : first + 2 * reach + 1].copy()
    return TemplateFeatures(generator, replace(whole, weights=weights), dephasing)
