"""New PSDs for detectors whose strain stays as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from bilby.gw.detector import Interferometer, InterferometerList

from .._support.compiling import vectorized
from .._support.types import Complexes, Floats
from ..heterodyne.summary_data import WhitenedData
from .data import check_psd, with_noise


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
