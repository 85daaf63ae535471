"""Set-up for non-stationary noise: each harmonic is whitened by S(f, t(f)) of the reference.

For the dominant harmonic that is an ordinary PSD, so the detectors are replaced by copies with
that PSD and with the wavelet-whitened data. Other harmonics take a smooth factor on top.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..aliases import Complexes, Floats, Parameters, Point
from ..exact import ExactTransient
from ..noise.data import whiten, with_noise
from ..noise.dynamic import DriftingNoise, drifting_noise
from ..reference.space import Space
from ..reference.workshop import Workshop
from ..signal.routes import SparseRoute
from ..signal.sources import Source, SourceAtNodes

Drifts = dict[str, DriftingNoise]


def read_spectra(interferometers: Sequence[Any], spectra: Any) -> Drifts:
    if not isinstance(spectra, Mapping):
        raise ValueError(f"dynamic_spectra must map detector names to spectra, not {spectra!r}")
    known = {ifo.name: ifo for ifo in interferometers}
    if unknown := [name for name in spectra if name not in known]:
        raise ValueError(
            f"dynamic_spectra has {unknown[0]}, which is not one of {', '.join(known)}"
        )
    return {name: drifting_noise(known[name], spectrum) for name, spectrum in spectra.items()}


def _effective(ifo: Any, noise: DriftingNoise, times: Any) -> Any:
    """The detector as a template sees it, which reaches each bin at `times` after the start."""
    psd = noise.mean_psd * noise.drift(times, noise.frequencies)
    return with_noise(ifo, psd, noise.white * np.sqrt(np.where(np.isfinite(psd), psd, 0)))


def whiten_for_search(exact: ExactTransient, drifts: Drifts, space: Space) -> None:
    """Until there is a reference, take the whole signal to arrive in the middle of the prior."""
    middle = space.point(space.rescale(np.full((1, len(space.keys)), 0.5))[0])
    time = middle.get(f"{exact.time_reference}_time")
    exact.interferometers = [
        _effective(
            ifo, drifts[ifo.name], ifo.duration / 2 if time is None else time - ifo.start_time
        )
        if ifo.name in drifts
        else ifo
        for ifo in exact.interferometers
    ]


class HarmonicWhitening:
    """For the exact likelihood: what whitening each harmonic at its own time adds to a waveform."""

    def __init__(
        self, source: Source, frequencies: Floats, band: slice, factors: dict[str, Floats]
    ) -> None:
        """`factors` are each detector's (harmonics, bins) `WhitenedData.drift`."""
        self._arguments = source, frequencies, band, factors
        self._source: SourceAtNodes = source.at([frequencies] * len(source.harmonics))

    def __reduce__(self) -> tuple[Any, ...]:
        return HarmonicWhitening, self._arguments

    def __call__(self, name: str, whole: Mapping[str, Complexes], parameters: Parameters) -> Any:
        band, factors = self._arguments[2], self._arguments[3][name]
        parts = self._source(parameters)
        assert parts is not None, "the whole waveform exists, and set-up checked its parts"
        changed = {mode: np.array(strain) for mode, strain in whole.items()}
        for mode, strain in parts[0].items():
            changed[mode][band] += parts[1][mode] * np.sum(
                (factors - 1) * strain.reshape(factors.shape), 0
            )
        return changed


def whiten_along_reference(
    exact: ExactTransient, drifts: Drifts, workshop: Workshop, space: Space, reference: Point
) -> Workshop:
    """Give `exact` its final detectors, and return the workshop with their data."""
    carriers, frequencies = workshop.carriers(space, reference), workshop.data.frequencies
    ifos = list(exact.interferometers)
    duration, first = (
        ifos[0].duration,
        int(np.searchsorted(ifos[0].frequency_array, frequencies[0])),
    )
    band = slice(first, first + len(frequencies))
    # With Bilby's Fourier sign, t(f) is minus the phase slope over 2 pi. The data are periodic.
    delays = (
        -np.angle(carriers.strain[:, 1:] * carriers.strain[:, :-1].conj()) * duration / (2 * np.pi)
    )
    delays = np.pad(delays, [(0, 0), (0, 1)], mode="edge")
    factors = np.ones((len(delays), len(ifos), len(frequencies)))
    for index, ifo in enumerate(ifos):
        if noise := drifts.get(ifo.name):
            times = (carriers.arrival[index] + delays) % duration
            everywhere = np.interp(noise.frequencies, frequencies, times[0])
            ifos[index] = _effective(ifo, noise, everywhere)
            drift = noise.drift(times, frequencies)
            factors[:, index] = np.sqrt(drift[0] / drift)
    exact.interferometers = ifos
    data = whiten(ifos, band)
    if len(delays) > 1 and isinstance(workshop.route, SparseRoute):
        by_name = {ifo.name: factors[:, index] for index, ifo in enumerate(ifos)}
        exact.reshape_waveform = HarmonicWhitening(
            workshop.route.source, frequencies, band, by_name
        )
        data = replace(data, drift=factors)
    return replace(workshop, data=data)
