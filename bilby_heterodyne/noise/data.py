"""The detectors' strain and PSDs, checked and whitened."""

import copy
from collections.abc import Collection, Sequence

import numpy as np
from bilby.gw.detector import Interferometer, PowerSpectralDensity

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
