"""Locally stationary noise: a dynamic spectrum S(f, t), and whitening by it.

S is split into its mean over time, which holds the lines and is applied bin by bin, and a smooth
drift about that mean. The drift is a short sum of products of a function of time and a function of
frequency, and each factor is applied in its own domain. A spectrum is estimated from the power in
Wilson-Daubechies-Meyer wavelets.
"""

from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import Interferometer
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator, make_interp_spline
from scipy.ndimage import gaussian_filter
from wdm_transform.transforms import from_time_to_wdm

from .._support.types import Complexes, Floats

MEYER = {"a": 1 / 3, "d": 1.0, "dt": 1.0}
#: The transform's cost grows as the square of the number of time pixels.
MOST_TIMES = 2048
#: The drift is tabulated at no fewer times than this, and averaged over about so many bands.
TABLE_TIMES = 2048
TABLE_BANDS = 256
#: The terms of its sum that are kept give its inverse root to this root mean square.
TERM_ERROR = 1e-6


@dataclass(frozen=True, eq=False)
class DynamicSpectrum:
    """A one-sided PSD that changes with time. It is interpolated between the points given.

    Parameters
    ----------
    times : ndarray, (times,)
        GPS seconds, ascending. They must span the data.
    frequencies : ndarray, (frequencies,)
        Hertz, ascending. They must span the analysed band.
    psd : ndarray, (times, frequencies)
        In 1/Hz.

    Examples
    --------
    >>> doubling = DynamicSpectrum([0, 4], [10, 512], [[1e-46, 1e-46], [2e-46, 2e-46]])
    """

    times: Floats
    frequencies: Floats
    psd: Floats

    @classmethod
    def from_strain(
        cls,
        interferometer: Interferometer,
        time_resolution: float,
        frequency_resolution: float | None = None,
    ) -> "DynamicSpectrum":
        """Estimate how an interferometer's noise drifts about its own PSD.

        Parameters
        ----------
        interferometer : Interferometer
            With its strain and PSD.
        time_resolution : float
            The full width at half maximum, in seconds, of the Gaussian that smooths the power.
        frequency_resolution : float, optional
            The same in Hz. By default one drift is common to all frequencies.

        Examples
        --------
        >>> spectrum = DynamicSpectrum.from_strain(interferometers[0], time_resolution=1)
        """
        ifo = interferometer
        widths = {"time_resolution": time_resolution}
        if frequency_resolution is not None:
            widths["frequency_resolution"] = frequency_resolution
        for name, width in widths.items():
            if not 0 < width < np.inf:
                raise ValueError(f"{name} must be positive, not {width!r}")
        psd = ifo.power_spectral_density_array
        mask = ifo.frequency_mask & np.isfinite(psd) & (psd > 0)
        white = np.zeros(len(psd), dtype=complex)
        white[mask] = ifo.frequency_domain_strain[mask] * np.sqrt(2 / (ifo.duration * psd[mask]))
        if not (mask.any() and np.isfinite(white).all() and white.any()):
            raise ValueError(f"{ifo.name}: the strain is empty or not finite in the analysed band")
        tiles = _tiling(ifo, time_resolution / 8)
        power = tiles.transform(white) ** 2
        # By Parseval's theorem, so that unit white noise has unit power in a pixel.
        power = power[:, 1:-1] * (2 * np.sum(abs(white) ** 2) / power.sum())
        # What unit white noise in the analysed bins alone would put in each layer.
        layer = np.rint(ifo.frequency_array / tiles.frequencies[1]).astype(int)
        filled = (np.bincount(layer, mask) / np.bincount(layer))[1:-1]
        expected = np.broadcast_to(filled, power.shape)
        step = ifo.duration / len(power)
        layer_width = tiles.frequencies[1]
        sigma = [time_resolution / step / 2.355, (frequency_resolution or 0) / layer_width / 2.355]
        power, expected = (
            gaussian_filter(each, sigma, mode="reflect") for each in (power, expected)
        )
        if frequency_resolution is None:
            power, expected = (
                np.broadcast_to(x.sum(1, keepdims=True), x.shape) for x in (power, expected)
            )
        seen = expected[0] > 0.05 * expected[0].max()
        drift = power[:, seen] / expected[:, seen]
        count = int(min(4 * ifo.duration / time_resolution, len(power))) + 2
        times = np.linspace(0, ifo.duration, count)
        frequencies = ifo.frequency_array[mask]
        rows = drift[np.rint(times / step).astype(int).clip(0, len(drift) - 1)]
        drift = np.array(
            [np.interp(frequencies, tiles.frequencies[1:-1][seen], row) for row in rows]
        )
        return cls(ifo.start_time + times, frequencies, drift * psd[mask])


@dataclass(frozen=True)
class Tiling:
    """A grid of `count` time pixels by layers centred on `frequencies`."""

    count: int
    duration: float
    frequencies: Floats

    def transform(self, spectrum: Complexes) -> Floats:
        layers = len(self.frequencies) - 1
        coefficients = from_time_to_wdm(np.fft.irfft(spectrum), nt=self.count, nf=layers, **MEYER)
        return np.reshape(coefficients, (self.count, layers + 1))


def _tiling(ifo: Interferometer, pixel_duration: float) -> Tiling:
    """The tiling nearest to this pixel duration that the number of samples allows."""
    samples = 2 * (len(ifo.frequency_array) - 1)
    counts = np.arange(4, min(MOST_TIMES, samples // 8) + 1, 2)
    counts = counts[samples % (2 * counts) == 0]
    if not len(counts):
        raise ValueError(
            f"{ifo.name}: {samples} samples cannot be tiled with wavelets. Choose a duration and "
            "sampling frequency whose product is a multiple of a power of two, 256 or more"
        )
    count = int(counts[np.argmin(abs(np.log(counts * pixel_duration / ifo.duration)))])
    layers = np.linspace(0, ifo.frequency_array[-1], samples // count + 1)
    return Tiling(count, ifo.duration, layers)


def _checked(ifo: Interferometer, spectrum: DynamicSpectrum) -> tuple[Floats, Floats, Floats]:
    """The part of the spectrum that spans the data, with times from their start."""

    def refuse(fault: str) -> ValueError:
        return ValueError(f"{ifo.name}: the dynamic spectrum {fault}")

    try:
        times, frequencies, psd = (
            np.asarray(getattr(spectrum, name), dtype=float)
            for name in ("times", "frequencies", "psd")
        )
    except (AttributeError, TypeError, ValueError) as error:
        raise refuse("must be a DynamicSpectrum of numeric times, frequencies and psd") from error
    band = ifo.frequency_array[ifo.frequency_mask]
    # A sample's length to spare, so that the data's own time array will do.
    end = ifo.start_time + ifo.duration - 1.001 / ifo.sampling_frequency
    spans = {"times": (times, ifo.start_time, end), "frequencies": (frequencies, band[0], band[-1])}
    parts = []
    for name, (axis, low, high) in spans.items():
        if axis.ndim != 1 or len(axis) < 2 or not np.all(np.diff(axis) > 0):
            raise refuse(f"needs two or more {name}, in ascending order")
        if axis[0] > low or axis[-1] < high:
            raise refuse(
                f"does not cover the data: its {name} run from {axis[0]:.13g} to {axis[-1]:.13g}, "
                f"and must span {low:.13g} to {high:.13g}"
            )
        parts.append(
            slice(np.searchsorted(axis, low, "right") - 1, np.searchsorted(axis, high) + 1)
        )
    if psd.shape != (len(times), len(frequencies)):
        raise refuse(f"has a psd of shape {psd.shape}, not {(len(times), len(frequencies))}")
    times = times[parts[0]]
    frequencies = frequencies[parts[1]]
    psd = psd[parts[0], parts[1]]
    # As in a stationary PSD, a frequency that is infinite at all times is left out.
    bad = ~((psd > 0) & (np.isfinite(psd) | np.isinf(psd).all(axis=0)))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise refuse(
            f"must be positive and finite, but its psd is {psd[row, column]:g} at time "
            f"{times[row]:.13g} and frequency {frequencies[column]:g}"
        )
    return times - ifo.start_time, frequencies, psd


@dataclass(frozen=True)
class DriftingNoise:
    """One detector's noise, on its full frequency grid.

    mean_psd: (bins,), infinite outside the analysed band.
    table: S(f, t) over its mean, against the time after the start and the frequency.
    in_time, in_frequency: (terms, times) and (terms, frequencies) on the table's axes. The sum of
        their products is one over the root of the table, less 1.
    """

    frequencies: Floats
    mean_psd: Floats
    table: RegularGridInterpolator
    in_time: Floats
    in_frequency: Floats

    def steadied(self, strain: Complexes) -> Complexes:
        """The strain, scaled in time and frequency so that its noise would have the mean PSD."""
        is_seen = np.isfinite(self.mean_psd)
        white = np.where(is_seen, strain, 0) / np.sqrt(self.mean_psd)
        series = fft.irfft(white)
        times = np.arange(len(series)) / (len(series) * self.frequencies[1])
        change = np.zeros_like(white)
        for in_time, in_frequency in zip(self.in_time, self.in_frequency, strict=True):
            gain = np.interp(times, self.table.grid[0], in_time)
            response = np.interp(self.frequencies, self.table.grid[1], in_frequency)
            # The mean of both orders is symmetric, as the root of a covariance is.
            change += response * fft.rfft(gain * series) + fft.rfft(
                gain * fft.irfft(response * white)
            )
        return np.sqrt(np.where(is_seen, self.mean_psd, 0)) * (white + change / 2)

    def drift(self, times: ArrayLike, frequencies: Floats) -> Floats:
        """S(f, t) over its mean, at times after the start of the data."""
        return _look_up(self.table, times, frequencies)


def _look_up(table: RegularGridInterpolator, times: ArrayLike, frequencies: Floats) -> Floats:
    inside = (
        np.clip(x, axis[0], axis[-1])
        for x, axis in zip((times, frequencies), table.grid, strict=True)
    )
    return table(tuple(np.broadcast_arrays(*inside)))


def _subdivided(axis: Floats, least: int) -> Floats:
    """The axis with each step cut into equal parts, so that there are at least so many points."""
    parts = -(-(least - 1) // (len(axis) - 1))
    return np.interp(np.arange((len(axis) - 1) * parts + 1) / parts, np.arange(len(axis)), axis)


def drifting_noise(ifo: Interferometer, spectrum: DynamicSpectrum) -> DriftingNoise:
    times, frequencies, psd = _checked(ifo, spectrum)
    mean = psd.mean(axis=0)
    drift = np.divide(psd, mean, out=np.ones_like(psd), where=np.isfinite(mean))
    firsts = np.unique(np.linspace(0, len(frequencies), TABLE_BANDS, endpoint=False).astype(int))
    counts = np.diff(firsts, append=len(frequencies))
    centres = np.add.reduceat(frequencies, firsts) / counts
    axes = _subdivided(times, TABLE_TIMES), _subdivided(centres, TABLE_BANDS)
    table = make_interp_spline(centres, np.add.reduceat(drift, firsts, axis=1) / counts, 1, axis=1)(
        axes[1]
    )
    # Straight lines in time would bias a loud, short signal's ln L. This cubic never overshoots.
    table = PchipInterpolator(times, table)(axes[0])
    left, sizes, right = np.linalg.svd(table**-0.5 - 1, full_matrices=False)
    kept = sizes > TERM_ERROR * np.sqrt(table.size)
    mask = ifo.frequency_mask
    mean_psd = np.full(len(ifo.frequency_array), np.inf)
    with np.errstate(invalid="ignore"):
        between = np.interp(ifo.frequency_array[mask], frequencies, mean)
    mean_psd[mask] = np.nan_to_num(between, nan=np.inf, posinf=np.inf)
    terms = (left * sizes).T[kept], right[kept]
    return DriftingNoise(
        ifo.frequency_array, mean_psd, RegularGridInterpolator(axes, table), *terms
    )
