"""The detectors' strain and PSDs: checked, whitened, and given new PSDs."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from bilby.gw.detector import Interferometer, InterferometerList, PowerSpectralDensity

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats
from ..heterodyne.summary_data import WhitenedData


def _refuse(name: str, fault: str, frequencies: Floats) -> None:
    if len(frequencies):
        raise ValueError(
            f"{name}: {fault} in {len(frequencies)} of the analysed frequency bins, "
            f"from {frequencies[0]:g} to {frequencies[-1]:g}"
        )


def check_psd(name: str, psd: Floats, frequencies: Floats) -> None:
    """An infinite PSD is allowed: it is how Bilby marks bins that a PSD file does not cover."""
    if not (least := psd.min()) > 0:
        _refuse(name, "the PSD is NaN, zero or negative", frequencies[~(psd > 0)])
    if least == np.inf:
        raise ValueError(f"{name}: no frequency bin in the analysed band has a finite PSD")


def check_data(
    interferometers: Sequence[Interferometer], own_spectra: Collection[str] = ()
) -> None:
    """Raise a ValueError, naming the detector, for data that would give a meaningless value.

    The PSDs of the detectors in `own_spectra` will not be used.
    """
    if not len(interferometers):
        raise ValueError("interferometers is empty")
    for ifo in interferometers:
        try:
            strain = ifo.frequency_domain_strain
            mask = ifo.frequency_mask
        except (ValueError, TypeError) as error:
            raise ValueError(f"{ifo.name}: no strain data has been set ({error})") from error
        frequencies = ifo.frequency_array[mask]
        _refuse(ifo.name, "the strain is not finite", frequencies[~np.isfinite(strain[mask])])
        if not len(frequencies):
            raise ValueError(
                f"{ifo.name}: no bin lies between minimum_frequency and maximum_frequency"
            )
        if ifo.name not in own_spectra:
            check_psd(ifo.name, ifo.power_spectral_density_array[mask], frequencies)


def sensitive_bins(ifo: Interferometer) -> np.ndarray:
    return ifo.frequency_mask & np.isfinite(ifo.power_spectral_density_array)


def analysed_band(
    interferometers: Sequence[Interferometer], lowest: float, highest: float
) -> slice:
    """The bins from the first to the last at which a detector sees a waveform of that range."""
    frequencies = interferometers[0].frequency_array
    seen = np.any([sensitive_bins(ifo) for ifo in interferometers], axis=0)
    (bins,) = np.nonzero(seen & (frequencies >= lowest) & (frequencies <= highest))
    if len(bins) < 3:
        names = ", ".join(ifo.name for ifo in interferometers)
        raise ValueError(
            f"The waveform's frequency range, {lowest:g} to {highest:g}, has {len(bins)} bins in "
            f"the band of {names}. Check minimum_frequency and maximum_frequency"
        )
    return slice(int(bins[0]), int(bins[-1]) + 1)


def whiten(interferometers: Sequence[Interferometer], band: slice) -> WhitenedData:
    frequencies = np.array(interferometers[0].frequency_array[band], dtype=float)
    whitening = np.zeros((len(interferometers), len(frequencies)))
    strain = np.zeros(whitening.shape, dtype=complex)
    for index, ifo in enumerate(interferometers):
        mask = ifo.frequency_mask[band]
        scale = whitening[index]
        # In place, since a copy of hours of data takes seconds.
        np.divide(4 / ifo.duration, ifo.power_spectral_density_array[band], scale, where=mask)
        np.sqrt(scale, scale)
        np.multiply(ifo.frequency_domain_strain[band], scale, strain[index], where=mask)
    return WhitenedData(frequencies, strain, whitening)


def with_strain(ifo: Interferometer, strain: Complexes) -> Interferometer:
    """A copy of the detector with this strain, on its full frequency grid."""
    twin = copy.copy(ifo)
    twin.strain_data = copy.copy(ifo.strain_data)
    twin.strain_data.frequency_domain_strain = strain
    return twin


def with_noise(ifo: Interferometer, psd: Floats, strain: Complexes | None = None) -> Interferometer:
    """A copy of the detector with this PSD, and perhaps this strain, on its full frequency grid."""
    twin = copy.copy(ifo)
    twin.power_spectral_density = PowerSpectralDensity(
        frequency_array=ifo.frequency_array, psd_array=np.where(ifo.frequency_mask, psd, np.inf)
    )
    twin.strain_data = copy.copy(ifo.strain_data)
    twin.strain_data.window_factor = (
        1  # Bilby can be told to scale a PSD by this, and `psd` is final.
    )
    if strain is not None:
        twin.strain_data.frequency_domain_strain = strain
    return twin


def read_psds(interferometers: Sequence[Interferometer], psds: object) -> dict[str, Floats]:
    """Checked copies of the PSDs, infinite outside each detector's band."""
    known = {ifo.name: ifo for ifo in interferometers}
    if not isinstance(psds, Mapping):
        raise ValueError(f"update_noise takes a dictionary of PSD arrays for {', '.join(known)}")
    checked = {}
    for name, values in psds.items():
        if name not in known:
            raise ValueError(f"update_noise got a PSD for {name}, not one of {', '.join(known)}")
        frequencies = known[name].frequency_array
        mask = known[name].frequency_mask
        psd = np.asarray(values)
        if psd.shape != frequencies.shape or psd.dtype.kind not in "fi":
            raise ValueError(
                f"{name}: the PSD must be a real array with a value for each of the detector's "
                f"{len(frequencies)} frequencies, not {psd.dtype} of shape {psd.shape}"
            )
        checked[name] = np.where(mask, psd, np.inf).astype(float, copy=False)
        check_psd(name, checked[name], frequencies)
    return checked


@vectorized
def _whiten(
    strain: Complexes, psd: Floats, duration: float, white: Complexes, scale: Floats
) -> None:
    for k in range(len(psd)):
        scale[k] = np.sqrt(4 / (duration * psd[k]))
        white[k] = complex(strain[k].real * scale[k], strain[k].imag * scale[k])


@vectorized
def _noise_log_likelihood(strain: Complexes, psd: Floats, duration: float) -> float:
    total = 0.0
    for k in range(len(psd)):
        total += (strain[k].real ** 2 + strain[k].imag ** 2) / psd[k]
    return -2 * total / duration


@dataclass(frozen=True)
class Noise:
    """Each detector's strain and PSD on the full grid, zero and infinite outside its band."""

    originals: Sequence[Interferometer]
    names: tuple[str, ...]
    strain: tuple[Complexes, ...]
    psds: tuple[Floats, ...]
    frequencies: Floats
    duration: float

    @classmethod
    def of(cls, ifos: Sequence[Interferometer]) -> "Noise":
        strain = (np.where(ifo.frequency_mask, ifo.frequency_domain_strain, 0j) for ifo in ifos)
        psds = (
            np.where(ifo.frequency_mask, ifo.power_spectral_density_array, np.inf) for ifo in ifos
        )
        names = tuple(ifo.name for ifo in ifos)
        return cls(
            ifos, names, tuple(strain), tuple(psds), ifos[0].frequency_array, ifos[0].duration
        )

    def updated(self, psds: Mapping[str, Floats]) -> "Noise":
        return replace(self, psds=tuple(map(psds.get, self.names, self.psds)))

    @cached_property
    def interferometers(self) -> InterferometerList:
        """Copies of the detectors with these PSDs. They are slow to make, and seldom needed."""
        return InterferometerList(list(map(with_noise, self.originals, self.psds)))

    @cached_property
    def log_likelihood(self) -> float:
        pairs = zip(self.strain, self.psds, strict=True)
        return sum(_noise_log_likelihood(strain, psd, self.duration) for strain, psd in pairs)

    def sees_beyond(self, band: Floats, waveform: tuple[float, float]) -> bool:
        """Whether a detector is sensitive at frequencies of the waveform that `band` leaves out."""
        ends = np.searchsorted(self.frequencies, [waveform[0], band[0], band[-1], waveform[1]])
        # The waveform's very last bin may have been left out because the model makes it zero.
        outside = slice(ends[0], ends[1]), slice(ends[2] + 1, max(ends[3] - 1, 0))
        return any(np.isfinite(psd[part]).any() for psd in self.psds for part in outside)

    def whitened(self, band: Floats) -> WhitenedData:
        first = int(np.searchsorted(self.frequencies, band[0]))
        part = slice(first, first + len(band))
        shape = (len(self.names), len(band))
        white = np.empty(shape, dtype=complex)
        whitening = np.empty(shape)
        for index, (strain, psd) in enumerate(zip(self.strain, self.psds, strict=True)):
            _whiten(strain[part], psd[part], self.duration, white[index], whitening[index])
        return WhitenedData(band, white, whitening)
