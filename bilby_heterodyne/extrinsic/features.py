"""Cheap quantities of which a binary's ln L is a smooth function, for the sampler's emulator.

ln L is rugged in Bilby's spin angles, which are given long before the signal is loud. So most of
these come from a template instead: a cheap quadrupole at a few nodes. They are its SNR in each
detector, its shape beside the reference's, and its polarization. The masses and spins then stand
for what the template lacks, such as the higher harmonics.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import lal
import numpy as np
from bilby.gw import WaveformGenerator
from numpy.typing import NDArray
from scipy import fft

from .._support.types import Complexes, Floats, Integers, Parameters
from ..waveforms.lal_parameters import Binary
from ..waveforms.templates import aligned_templates, circular_templates, read_binaries
from .full_series import FullSeries

#: The template is taken at this many nodes, which leave out this share of the squared SNR.
NODES = 40
LEFT_OUT = 0.004
#: Its arrival times reach this many seconds from the reference's, with so many to each cycle of the
#: reference's bandwidth.
REACH = 0.05
TIMES_PER_CYCLE = 20
#: The data are summed over this many Hz, within which those times hardly turn the phase.
BLOCK = 1.0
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
class TemplateFilter:
    """The data, heterodyned with the reference's aligned template.

    frequencies, carrier: (nodes,), in Hz, and that template there.
    weights: (detectors, nodes, times), of (d|h). power: (detectors, nodes), of (h|h).
    """

    generator: WaveformGenerator
    frequencies: Floats
    carrier: Complexes
    weights: Complexes
    power: Floats

    def _slow_terms(self, binaries: Sequence[Binary]) -> Complexes:
        """(binaries, 2, nodes), with each one's delay from the carrier taken out."""
        slow = circular_templates(self.generator, binaries, self.frequencies) / self.carrier
        gaps = np.diff(self.frequencies)
        turns = np.sum(slow[..., 1:] * slow[..., :-1].conj(), axis=1)
        # A first delay comes from the closest nodes, between which the phase cannot wrap.
        slope = np.zeros(len(slow))
        for used in (gaps <= np.median(gaps), gaps > 0):
            weights = used * self.power.sum(axis=0)[1:] * abs(turns) / gaps**2
            angles = np.angle(turns * np.exp(-1j * np.outer(slope, gaps)))
            slope += weights * angles @ gaps / (weights @ gaps**2 + 1e-300)
        return slow * np.exp(-1j * np.outer(slope, self.frequencies))[:, np.newaxis]

    def _shapes(self, slow: Complexes) -> Floats:
        """(templates, terms), the parts of each that no amplitude, phase or delay can remove."""
        power = self.power.sum(axis=0)
        scale = np.sqrt(power)[:, np.newaxis]
        white = slow * np.exp(-1j * np.angle(slow @ power))[:, np.newaxis] * scale.T
        ranks = 2 * np.cumsum(power) / power.sum() - 1
        polynomials = np.polynomial.legendre.legvander(ranks, PHASE_TERMS)
        amplitudes = np.linalg.qr(scale * polynomials).Q[:, 1 : AMPLITUDE_TERMS + 1]
        phases = np.linalg.qr(scale * np.c_[self.frequencies, polynomials]).Q[:, 2:]
        return np.c_[white.real @ amplitudes, white.imag @ phases]

    def _snrs(self, major: Complexes, minor: Complexes) -> list[Floats]:
        """In each detector, the major polarization's ln L, and the minor one's SNR at that time."""
        columns = []
        for weights, power in zip(self.weights, self.power, strict=True):
            overlaps = major.astype(np.complex64) @ weights
            times, top = _highest(overlaps.real**2 + overlaps.imag**2)
            columns.append(top / (2 * abs(major) ** 2 @ power + 1e-30))
            columns.append(abs(np.sum(minor * weights.T[times], axis=1)))
        return columns

    def __call__(self, points: Sequence[Parameters]) -> Floats:
        """(points, features)."""
        binaries = read_binaries(self.generator, points)
        slow = self._slow_terms(binaries)
        products = slow * self.power.sum(axis=0) @ slow.conj().swapaxes(1, 2)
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
                *self._snrs(major, minor),
            ]
        )


def _arrival(full: FullSeries, products: Complexes, window: tuple[float, float]) -> float:
    """When the loudest detector's SNR peaks, within about `window`. `products` are of some bins."""
    size = fft.next_fast_len(2 * products.shape[1], real=True)
    step = full.generator.duration / size
    rows = np.arange((window[0] - REACH / 2) // step, (window[1] + REACH / 2) / step).astype(int)
    series = [fft.fft(own.astype(np.complex64), size).take(rows, mode="wrap") for own in products]
    return float(rows[np.abs(series).max(axis=0).argmax()] * step)


def make_template_filter(
    full: FullSeries, reference: Parameters, window: tuple[float, float]
) -> TemplateFilter | None:
    """Make the filter for a signal that arrives within `window`.

    None if the reference has no template.
    """
    generator = full.generator
    ends = np.searchsorted(np.cumsum(full.power) / full.power.sum(), [LEFT_OUT, 1 - LEFT_OUT])
    first, last = np.searchsorted(full.data.frequencies, full.pilot[ends])
    kept = slice(first, last + 1)
    frequencies = full.data.frequencies[kept]
    (carrier,) = aligned_templates(generator, read_binaries(generator, [reference]), frequencies)
    white = carrier * full.data.whitening[:, kept]
    if not (norm := np.linalg.norm(white)):
        return None
    white /= norm
    power = abs(white) ** 2
    products = full.data.strain[:, kept].conj() * white

    # The nodes are even in the mean of the squared SNR so far and the logarithm of frequency.
    logs = np.log(frequencies / frequencies[0])
    places = np.cumsum(power.sum(axis=0)) + logs / (logs[-1] + 1e-100)
    bins = np.unique(np.searchsorted(places, np.linspace(places[0], places[-1], NODES)))
    if len(bins) <= PHASE_TERMS + 2:
        return None

    products *= np.exp(-2j * np.pi * _arrival(full, products, window) * frequencies)
    starts = np.arange(0, len(frequencies), max(int(BLOCK * generator.duration), 1))

    def summed(values: NDArray) -> NDArray:
        return np.add.reduceat(values, starts, axis=-1)

    centres = summed(frequencies) / summed(np.ones(len(frequencies)))
    hats = np.array([np.interp(centres, frequencies[bins], unit) for unit in np.eye(len(bins))])
    bandwidth = np.sqrt(np.cov(frequencies, aweights=power.sum(axis=0), ddof=0))
    times = np.linspace(-REACH, REACH, int(2 * REACH * TIMES_PER_CYCLE * bandwidth) + 3)
    turns = np.exp(-2j * np.pi * np.outer(centres, times))
    weights = (summed(products)[:, np.newaxis] * hats) @ turns
    return TemplateFilter(
        generator,
        frequencies[bins],
        carrier[bins],
        weights.astype(np.complex64),
        summed(power) @ hats.T,
    )
