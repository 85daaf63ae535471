"""Carriers: the reference waveform, made safe to divide by.

The raw reference is zero past its cut-off and has nulls, where other templates still have power.
A carrier follows it while it is strong, and goes on smoothly where it is not.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import pchip_interpolate

from .._support.compiling import compiled
from .._support.types import Complexes, Floats, Integers, Signal
from .frequency_grid import Carriers
from .summary_data import WhitenedData
from .sums import TURN, phasor

#: The envelope follows the amplitude, but falls no faster than this power of frequency.
STEEPEST_FALL = 2
#: The carrier's amplitude stays above this fraction of the envelope.
FLOOR = 0.2
#: Below this fraction of the envelope the reference's phase is not trusted.
DEAD = 1e-3


def polar_form(
    signal_at: Callable[[list[Floats]], Signal],
    frequencies: Floats,
    bins: Integers,
    harmonics: int,
    chunk: int,
) -> tuple[Floats, Floats, Floats]:
    """The network's amplitudes and phase steps to the next bin, (harmonics, bins), and arrivals.

    `signal_at` gives the reference at one array of frequencies a harmonic, `chunk` bins at a time.
    """
    amplitude = np.empty((harmonics, len(bins)))
    steps = np.empty((harmonics, len(bins)))
    for start in range(0, len(bins), chunk):
        part = slice(start, start + chunk)
        both = np.union1d(bins[part], bins[part] + 1)
        here = np.searchsorted(both, bins[part])
        strain, arrival = signal_at([frequencies[both]] * harmonics)
        strain = np.nan_to_num(strain, copy=False).reshape(len(arrival), harmonics, len(both))
        size = np.linalg.norm(strain, axis=0)
        amplitude[:, part] = np.where(size[:, here + 1] > DEAD * size[:, here], size[:, here], 0.0)
        steps[:, part] = np.angle(np.sum(strain[..., here + 1] * strain[..., here].conj(), axis=0))
    return amplitude, steps, arrival


def _between(wanted: Floats, known: Floats, values: Floats) -> Floats:
    """Interpolated values, held level beyond the ends. Where few are known, they are smooth."""
    if not 3 < len(known) < len(wanted) / 2:
        return np.interp(wanted, known, values)
    return pchip_interpolate(known, values, wanted.clip(known[0], known[-1]))


@compiled
def _running_product(sizes: Floats, steps: Floats) -> Complexes:
    """The carrier with these steps of phase. A summed phase of 1e7 would lose precision."""
    carrier = np.ones(len(sizes), dtype=np.complex128)
    for k in range(len(steps)):
        carrier[k + 1] = phasor(steps[k] * (-1 / TURN))
    turned = 1 + 0j
    for k in range(len(sizes)):
        turned *= carrier[k]
        carrier[k] = turned * sizes[k]
    return carrier


def smooth_carrier(
    amplitude: Floats, steps: Floats, bins: Integers, frequencies: Floats
) -> Complexes:
    """One harmonic's carrier at all `frequencies`, from its row of `polar_form` at these `bins`."""
    known = frequencies[bins]
    tilt = np.maximum(known, frequencies[1] - frequencies[0]) ** STEEPEST_FALL
    envelope = np.maximum.accumulate(amplitude * tilt) / tilt
    (trusted,) = np.nonzero(amplitude > DEAD * envelope)
    if not len(trusted):
        return np.full(len(frequencies), max(amplitude.max(), 1e-25), dtype=complex)
    size = np.hypot(amplitude, FLOOR * envelope)
    size[: trusted[0]] = size[trusted[0]]

    steps = np.asarray(np.unwrap(steps[trusted]), dtype=float)
    # Where the amplitude passes through zero, the sign belongs in the slow term.
    jumps = abs(np.diff(steps)) > np.pi / 2
    steady = np.r_[True, ~(jumps[1:] & jumps[:-1]), True][: len(steps)]
    steps = _between(frequencies[:-1], known[trusted[steady]], np.unwrap(steps[steady]))
    return _running_product(_between(frequencies, known, size), steps)


@compiled
def cumulative_power(carriers: Complexes, whitening: Floats, drift: Floats) -> Floats:
    """The carriers' squared SNR up to each frequency: see `Carriers` and `WhitenedData`."""
    power = np.empty((len(carriers), len(whitening), carriers.shape[1] + 1))
    for harmonic, carrier in enumerate(carriers):
        for detector, scales in enumerate(whitening):
            row = power[harmonic, detector]
            total = 0.0
            row[0] = 0.0
            for k in range(len(carrier)):
                scale = scales[k] * drift[harmonic, detector, k] if len(drift) else scales[k]
                total += (carrier[k].real * scale) ** 2 + (carrier[k].imag * scale) ** 2
                row[k + 1] = total
    return power


def make_carriers(strain: Complexes, arrival: Floats, data: WhitenedData) -> Carriers:
    drift = data.drift.template if data.drift else np.zeros((0, 0, 0))
    power = cumulative_power(strain, data.whitening, drift)
    return Carriers(data.frequencies, strain, power, arrival)
