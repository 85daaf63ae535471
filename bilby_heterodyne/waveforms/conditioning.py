"""Starting, filtering and ending a time-domain waveform, as LAL does before its Fourier transform.

LAL's own functions take one pair of polarizations at a time. For all of a binary's harmonics that
would add a quarter to the cost of the model, so they are treated together here.
"""

import math
from typing import NamedTuple

import lal
import lalsimulation
import numpy as np

from .._support.compiling import compiled
from .._support.types import Complexes, Floats
from .lal_parameters import Binary

#: LAL starts early by this share of the chirp time and by so many cycles, and tapers that part.
EXTRA_SHARE = 0.1
EXTRA_CYCLES = 3.0
#: The order of its Butterworth filter, and the share of the power that passes at the cut-off.
FILTER_ORDER = 8
PASSED_POWER = 0.99
#: Its tapers of a single cycle have at least so many samples.
SHORTEST_TAPER = 4


class Conditioning(NamedTuple):
    """How a waveform begins and ends. Frequencies are in Hz.

    start: where the model starts. taper: the seconds over which it rises.
    cut_off: the frequency below which it is filtered.
    first, last: the frequencies of the single cycles that are tapered after filtering.
    """

    start: float
    taper: float
    cut_off: float
    first: float
    last: float


def conditioning(binary: Binary, minimum_frequency: float) -> Conditioning:
    _, mass_1, mass_2, _, _, z1, _, _, z2, *_ = binary
    half_period = math.pi * (mass_1 + mass_2) / lal.MSUN_SI * lal.MTSUN_SI
    first = min(minimum_frequency, 1 / (9**1.5 * half_period))
    chirp = lalsimulation.SimInspiralChirpTimeBound(first, mass_1, mass_2, z1, z2)
    spin = lalsimulation.SimInspiralFinalBlackHoleSpinBound(z1, z2)
    merger = lalsimulation.SimInspiralMergeTimeBound(mass_1, mass_2)
    ringdown = lalsimulation.SimInspiralRingdownTimeBound(mass_1 + mass_2, spin)
    taper = EXTRA_SHARE * chirp + EXTRA_CYCLES / first
    whole = taper + chirp + merger + ringdown
    start = lalsimulation.SimInspiralChirpStartFrequencyBound(whole, mass_1, mass_2)
    return Conditioning(start, taper, minimum_frequency, first, 1 / (6**1.5 * half_period))


@compiled
def _high_pass(series: Floats, corner: float, damping: float) -> None:
    """Filter (times, series) in place by s^2 / (s^2 + 2 damping corner s + corner^2).

    That is one section of a Butterworth filter, where s = (z - 1) / (z + 1).
    """
    gain = 1 / (1 + 2 * damping * corner + corner**2)
    feedback_1 = 2 * (1 - corner**2) * gain
    feedback_2 = (2 * damping * corner - 1 - corner**2) * gain
    last = np.zeros(series.shape[1])
    before = np.zeros(series.shape[1])
    for t in range(len(series)):
        for k in range(len(last)):
            state = series[t, k] + feedback_1 * last[k] + feedback_2 * before[k]
            series[t, k] = gain * (state - 2 * last[k] + before[k])
            before[k] = last[k]
            last[k] = state


def _taper(series: Floats, length: int) -> None:
    """Let the first `length` rows rise from zero, in place, as half of a Hann window does."""
    rows = np.arange(min(length, len(series)))
    series[: len(rows)] *= np.sin(rows[:, np.newaxis] * np.pi / (2 * length)) ** 2


def conditioned(strains: Complexes, step: float, how: Conditioning) -> Complexes:
    """(strains, times), each of which is h+ - 1j hx, with samples `step` seconds apart."""
    series = strains.T.copy().view(float)
    _taper(series, round(how.taper / step))
    # The filter runs forwards and backwards, so that it shifts no phase.
    corner = math.tan(math.pi * how.cut_off * step)
    corner *= (PASSED_POWER**-0.5 - 1) ** (0.5 / FILTER_ORDER)
    for section in range(FILTER_ORDER // 2):
        damping = math.sin(math.pi * (section + 0.5) / FILTER_ORDER)
        _high_pass(series, corner, damping)
        _high_pass(series[::-1], corner, damping)
    # The last taper would reach zero one sample past the end.
    window = np.ones((len(series) + 1, 1))
    _taper(window, max(round(1 / (how.first * step)), SHORTEST_TAPER))
    _taper(window[::-1], max(round(1 / (how.last * step)), SHORTEST_TAPER))
    return (series * window[:-1]).view(complex).T
