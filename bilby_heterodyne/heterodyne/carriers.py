"""Carriers: the reference waveform, made safe to divide by.

The raw reference is zero past its cut-off and has nulls, where other templates still have power.
A carrier follows it while it is strong, and goes on smoothly where it is not.
"""

from collections.abc import Callable

import numpy as np

from .._support.compiling import compiled
from .._support.types import Complexes, Floats, Signal
from .frequency_grid import Carriers
from .summary_data import WhitenedData

#: The envelope follows the amplitude, but falls no faster than this power of frequency.
STEEPEST_FALL = 2
#: The carrier's amplitude stays above this fraction of the envelope.
FLOOR = 0.2
#: Below this fraction of the envelope the reference's phase is not trusted.
DEAD = 1e-3


def polar_form(
    signal_at: Callable[[list[Floats]], Signal], frequencies: Floats, harmonics: int, chunk: int
) -> tuple[Floats, Floats, Floats]:
    """The network's amplitudes, (harmonics, bins), its phase steps from bin to bin, and arrivals.

    `signal_at` gives the reference at one array of frequencies a harmonic, `chunk` bins at a time.
    """
    amplitude, steps = (
        np.empty((harmonics, len(frequencies))),
        np.empty((harmonics, len(frequencies) - 1)),
    )
    for start in range(0, len(frequencies) - 1, chunk):
        part = frequencies[start : start + chunk + 1]
        strain, arrival = signal_at([part] * harmonics)
        strain = np.nan_to_num(strain, copy=False).reshape(len(arrival), harmonics, len(part))
        amplitude[:, start : start + len(part)] = np.linalg.norm(strain, axis=0)
        change = np.sum(strain[..., 1:] * strain[..., :-1].conj(), axis=0)
        steps[:, start : start + len(part) - 1] = np.angle(change)
    return amplitude, steps, arrival


def smooth_carrier(amplitude: Floats, steps: Floats, frequencies: Floats) -> Complexes:
    """One harmonic's carrier, (bins,), from its row of `polar_form`. `amplitude` is overwritten."""
    tilt = np.maximum(frequencies, frequencies[1] - frequencies[0]) ** STEEPEST_FALL
    envelope = np.maximum.accumulate(amplitude * tilt) / tilt
    alive = amplitude > DEAD * envelope
    (trusted,) = np.nonzero(alive[1:] & alive[:-1])
    if not len(trusted):
        return np.full(len(frequencies), max(amplitude.max(), 1e-25), dtype=complex)
    amplitude[: trusted[0]] = envelope[: trusted[0]] = amplitude[trusted[0]]

    steps = np.asarray(np.unwrap(steps[trusted]), dtype=float)
    # Where the amplitude passes through zero, the sign belongs in the slow term.
    jumps = abs(np.diff(steps)) > np.pi / 2
    steady = np.r_[True, ~(jumps[1:] & jumps[:-1]), True][: len(steps)]
    steps = np.interp(np.arange(len(frequencies) - 1), trusted[steady], np.unwrap(steps[steady]))
    # A running product keeps full precision, where a summed phase of 1e7 would not.
    carrier = np.ones(len(frequencies), dtype=complex)
    carrier.real[1:], carrier.imag[1:] = np.cos(steps), np.sin(steps)
    np.cumprod(carrier, out=carrier)
    carrier *= np.hypot(amplitude, FLOOR * envelope)
    return carrier


@compiled
def cumulative_power(carriers: Complexes, whitening: Floats, drift: Floats) -> Floats:
    """See `Carriers` and `WhitenedData`."""
    power = np.empty((len(carriers), len(whitening), carriers.shape[1] + 1))
    for harmonic, carrier in enumerate(carriers):
        for detector, scales in enumerate(whitening):
            row, total = power[harmonic, detector], 0.0
            row[0] = 0.0
            for k in range(len(carrier)):
                scale = scales[k] * drift[harmonic, detector, k] if len(drift) else scales[k]
                total += (carrier[k].real * scale) ** 2 + (carrier[k].imag * scale) ** 2
                row[k + 1] = total
    return power


def make_carriers(strain: Complexes, arrival: Floats, data: WhitenedData) -> Carriers:
    power = cumulative_power(strain, data.whitening, data.drift)
    return Carriers(data.frequencies, strain, power, arrival)
