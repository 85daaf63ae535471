"""Starting the spline-and-lines model from a periodogram: its knots, its lines and its priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from bilby.core.utils import logger
from bilby.gw.detector import Interferometer
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import gammainccinv
from scipy.stats import kstest

from .._support.types import Booleans, Complexes, Floats
from .data import sensitive_bins
from .spline_lines import ABSENT, SplineLines

#: Knots lie this far apart in ln f, or this many bins if that is wider.
KNOT_SPACING = 0.15
KNOT_BINS = 24
FEWEST_BINS = 4 * KNOT_BINS
#: A chain starts with at most so many lines, and has room for so many more.
MOST_LINES = 80
SPARE_LINES = 12
#: A line's ln A lies between the spline's lowest value and this far above its highest.
LINE_RANGE = 20.0
#: Its width is at least so many bins. It is at most 1 Hz, held between the second numbers of bins,
#: since a wider line could stand in for the spline.
NARROWEST_LINE = 1 / 8
WIDEST_LINE = (4.0, 32.0)
#: The expected number of lines that pure noise gives at each of the widths searched, in bins.
FALSE_LINES = 0.1
LINE_WIDTHS = (1, 3, 7, 15)
#: Half the width of the prior on each spline coefficient, about its first fit.
SPLINE_RANGE = 4.0
#: Over the fitted PSD, Gaussian noise has an exponential distribution of power. Real noise may be
#: this much further from it than chance allows, and have no bin above the second number.
MISFIT = 0.03
LOUDEST_BIN = 50.0
#: A window is believed if it raises ln L by this much.
WINDOW_EVIDENCE = 8.0
#: Shares of its power that whitened noise may still have where a window is zero.
LEAKAGES = np.array([0.01, 0.03, 0.1, 0.3])


def _knots(frequencies: Floats) -> Floats:
    logs = np.log(frequencies)
    chosen = [0]
    while True:
        wanted = int(np.searchsorted(logs, logs[chosen[-1]] + KNOT_SPACING))
        if (index := max(wanted, chosen[-1] + KNOT_BINS)) >= len(logs) - KNOT_BINS:
            return np.pad(logs[[*chosen, -1]], 3, mode="edge")
        chosen.append(index)


def _first_spline(
    frequencies: Floats, periodogram: Floats, weight: float
) -> tuple[SplineLines, Floats]:
    """A fit to the running median, which lines do not move."""
    typical = median_filter(periodogram, 2 * KNOT_BINS + 1, mode="mirror") / (weight * np.log(2))
    unit = float(np.median(typical))
    model = SplineLines(frequencies, unit, _knots(frequencies), np.zeros(0), np.zeros(0))
    basis = model.basis
    values = np.linalg.lstsq((basis.T @ basis).toarray(), basis.T @ np.log(typical / unit))[0]
    return replace(model, low=values - SPLINE_RANGE, high=values + SPLINE_RANGE), values


def _strongest_excess(ratio: Floats) -> tuple[int, int] | None:
    """The bin and width of the power that the model explains worst, unless noise could make it."""
    best = 1.0
    found = None
    for width in LINE_WIDTHS:
        mean = uniform_filter1d(ratio, width, mode="constant")
        excess = mean * width / gammainccinv(width, FALSE_LINES / len(ratio))
        if excess.max() > best:
            best = excess.max()
            found = (int(excess.argmax()), width)
    return found


def _check_fit(name: str, frequencies: Floats, ratio: Floats) -> None:
    """Refuse noise that the model cannot describe.

    `ratio` is the periodogram over the fitted PSD.
    """
    if ratio.max() > LOUDEST_BIN:
        raise ValueError(
            f"{name}: the noise model's {MOST_LINES} lines leave {ratio.max():.0f} times the "
            f"expected power at {frequencies[ratio.argmax()]:g} Hz. Narrow the band, or notch it"
        )
    if kstest(ratio, "expon").statistic > MISFIT + 2.5 / np.sqrt(len(ratio)):
        raise ValueError(
            f"{name}: the noise model cannot describe these data, whose power does not scatter as "
            "that of Gaussian noise does. They may have a loud glitch, or no noise at all"
        )


def fit_noise(
    name: str, frequencies: Floats, periodogram: Floats, weight: float, rng: np.random.Generator
) -> tuple[SplineLines, Floats]:
    """A model for one detector's periodogram, and a typical vector of its parameters."""
    if len(frequencies) < FEWEST_BINS or not np.all(median_filter(periodogram, KNOT_BINS) > 0):
        raise ValueError(
            f"{name}: the noise model needs noise in at least {FEWEST_BINS} frequency bins"
        )
    model, values = _first_spline(frequencies, periodogram, weight)
    resolution = np.diff(frequencies).min()
    floors = np.log(model.smooth(values))
    widest = np.clip(1.0, *np.multiply(WIDEST_LINE, resolution))
    # The prior does not depend on the lines that are found here. They only start the chain.
    low = [floors.min(), frequencies[0] - resolution / 2, np.log(NARROWEST_LINE * resolution)]
    high = [
        floors.max() + LINE_RANGE,
        frequencies[-1] + resolution / 2,
        np.log(widest),
    ]

    def with_line(model: SplineLines) -> SplineLines:
        return replace(model, low=np.r_[model.low, low], high=np.r_[model.high, high])

    for count in range(MOST_LINES):
        found = _strongest_excess(periodogram / (weight * model.psd(values)))
        if found is None:
            break
        peak, bins = found
        near = slice(max(peak - bins // 2, 0), peak + bins // 2 + 1)
        height = np.log(periodogram[near].mean() / (weight * model.unit))
        line = height, frequencies[peak], np.log(resolution * bins / 4)
        model = with_line(model)
        values = np.r_[values, np.clip(line, low, high)]
        # Let the lines so far take their shapes, so that their wings are not found as lines.
        if count % 4 == 3 or periodogram[peak] > 100 * model.unit * np.exp(floors[peak]):
            values = model.swept(values, periodogram, weight, 12, rng)
    for _ in range(SPARE_LINES):
        model = with_line(model)
        values = np.r_[values, ABSENT, low[1:]]
    values = model.update(values, periodogram, weight, 150, rng)
    _check_fit(name, frequencies, periodogram / (weight * model.psd(values)))
    return model, values


def tukey_factor(residual: Complexes, mask: Booleans) -> float:
    """The share of the noise's power that a Tukey window has kept, as the data themselves show.

    `residual` is on the full grid, and `mask` has its analysed bins.
    """
    from scipy.signal.windows import tukey  # It is slow to import, and seldom needed.

    typical = median_filter(abs(residual[mask]), 2 * KNOT_BINS + 1, mode="mirror") + 1e-300
    white = np.zeros(len(residual), dtype=complex)
    # Lines would ring on where the window is zero, so no bin may stand out.
    white[mask] = residual[mask] / np.maximum(typical, abs(residual[mask]) / 3)
    power = np.fft.irfft(white) ** 2 + 1e-300

    def misfit(alpha: float) -> float:
        shapes = tukey(len(power), alpha) ** 2 + LEAKAGES[:, np.newaxis]
        return float(np.min(np.log(np.mean(power / shapes, axis=1)) + np.log(shapes).mean(axis=1)))

    alpha = min(np.geomspace(0.003, 1, 60), key=misfit)
    gain = mask.sum() * (misfit(0.0) - misfit(alpha))
    return float(1 - 5 / 8 * alpha) if gain > WINDOW_EVIDENCE else 1.0


class NoiseFit(NamedTuple):
    """One detector's model, a typical vector of it, and what `fit_noise` was given.

    mask: the model's bins among the detector's.
    """

    model: SplineLines
    values: Floats
    periodogram: Floats
    weight: float
    mask: Booleans


def _periodogram(residual: Complexes, duration: float) -> Floats:
    return (residual.real**2 + residual.imag**2) * (2 / duration)


@dataclass(frozen=True)
class NoiseModels:
    """Every detector's fit, by name, and their (detectors, bins) strain on the full grid."""

    fits: dict[str, NoiseFit]
    strain: Complexes
    duration: float

    def periodograms(self, signal: Complexes) -> dict[str, Floats]:
        """Periodograms of the strain less this (detectors, bins) signal, in the models' bins."""
        return {
            name: _periodogram(residual[fit.mask], self.duration)
            for (name, fit), residual in zip(self.fits.items(), self.strain - signal, strict=True)
        }

    def on_grid(self, psds: Mapping[str, Floats]) -> dict[str, Floats]:
        """PSDs in the models' bins, as ones on the full grid that are infinite elsewhere."""
        whole = {name: np.full(self.strain.shape[1], np.inf) for name in psds}
        for name, psd in psds.items():
            whole[name][self.fits[name].mask] = psd
        return whole


def fit_models(interferometers: Sequence[Interferometer], signal: Complexes) -> NoiseModels:
    """Fit the models to the residual of this signal.

    They are the same every time, so no checkpoint holds them.
    """
    rng = np.random.default_rng(0)
    strain = np.array(
        [np.where(sensitive_bins(ifo), ifo.frequency_domain_strain, 0) for ifo in interferometers]
    )
    fits = {}
    for ifo, residual in zip(interferometers, strain - signal, strict=True):
        mask = sensitive_bins(ifo) & (ifo.frequency_array > 0)
        weight = float(ifo.strain_data.window_factor)
        if weight == 1 and mask.sum() >= FEWEST_BINS:
            # Bilby does not know the window of data that were given in the frequency domain.
            weight = tukey_factor(residual, mask)
            logger.info(f"{ifo.name}: the data's window appears to keep {weight:.0%} of the noise")
        periodogram = _periodogram(residual[mask], ifo.duration)
        model, values = fit_noise(ifo.name, ifo.frequency_array[mask], periodogram, weight, rng)
        fits[ifo.name] = NoiseFit(model, values, periodogram, weight, mask)
    return NoiseModels(fits, strain, interferometers[0].duration)
