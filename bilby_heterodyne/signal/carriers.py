"""Carriers: the reference waveform, made safe to divide by.

The raw reference is zero past its cut-off and has nulls, where other templates still have power.
A carrier follows it while it is strong, and goes on smoothly where it is not.
"""

from collections.abc import Iterable

import numpy as np

from ..aliases import Complexes, Floats
from ..quadrature.grid import WhitenedData
from ..quadrature.layout import Carriers

#: The envelope follows the amplitude, but falls no faster than this power of frequency.
STEEPEST_FALL = 2
#: The carrier's amplitude stays above this fraction of the envelope.
FLOOR = 0.2
#: Below this fraction of the envelope the reference's phase is not trusted.
DEAD = 1e-3


def smooth_carrier(strain: Complexes, frequencies: Floats) -> Complexes:
    """One carrier, (bins,), for a harmonic's unshifted (detectors, bins) strain."""
    power, change = np.zeros(len(frequencies)), np.zeros(len(frequencies) - 1, dtype=complex)
    for row in strain:
        power += row.real**2 + row.imag**2
        change += row[1:] * row[:-1].conj()
    amplitude = np.sqrt(power)
    tilt = np.maximum(frequencies, frequencies[1] - frequencies[0]) ** STEEPEST_FALL
    envelope = np.maximum.accumulate(amplitude * tilt) / tilt
    alive = amplitude > DEAD * envelope
    (trusted,) = np.nonzero(alive[1:] & alive[:-1])
    if not len(trusted):
        return np.full(len(frequencies), max(amplitude.max(), 1e-25), dtype=complex)
    amplitude[: trusted[0]] = envelope[: trusted[0]] = amplitude[trusted[0]]

    steps = np.unwrap(np.angle(change[trusted]))
    # Where the amplitude passes through zero, the sign belongs in the slow term.
    jumps = abs(np.diff(steps)) > np.pi / 2
    steady = np.r_[True, ~(jumps[1:] & jumps[:-1]), True][: len(steps)]
    steps = np.interp(np.arange(len(change)), trusted[steady], np.unwrap(steps[steady]))
    # A running product keeps full precision, where a summed phase of 1e7 would not.
    turns = np.cumprod(np.r_[1, np.exp(1j * steps)])
    return np.hypot(amplitude, FLOOR * envelope) * turns


def make_carriers(harmonics: Iterable[Complexes], arrival: Floats, data: WhitenedData) -> Carriers:
    """`harmonics` yields each harmonic's unshifted (detectors, bins) reference strain."""
    strain = np.array([smooth_carrier(each, data.frequencies) for each in harmonics])
    cumulative = np.zeros((len(strain), len(arrival), len(data.frequencies) + 1))
    for rows, carrier in zip(cumulative, strain, strict=True):
        for row, whitening in zip(rows, data.whitening, strict=True):
            np.cumsum((abs(carrier) * whitening) ** 2, out=row[1:])
    return Carriers(data.frequencies, strain, cumulative, arrival)
