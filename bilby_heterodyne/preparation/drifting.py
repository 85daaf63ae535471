"""Set-up for non-stationary noise: each harmonic is whitened by S(f, t(f)) of the reference.

For the dominant harmonic that is an ordinary PSD, so the detectors are replaced by copies with
that PSD and with the wavelet-whitened data. Other harmonics take a smooth factor on top.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from bilby.gw.detector import Interferometer
from numpy.typing import ArrayLike

from .._support.types import Point
from ..detectors.routes import SparseRoute
from ..evaluation.exact import ExactTransient
from ..evaluation.harmonic_whitening import HarmonicWhitening
from ..heterodyne.spacing import band_of
from ..noise.data import whiten, with_noise
from ..noise.dynamic import DriftingNoise, drifting_noise
from ..parameters.space import Space
from .grid_builder import GridBuilder

Drifts = dict[str, DriftingNoise]


def read_spectra(interferometers: Sequence[Interferometer], spectra: object) -> Drifts:
    if not isinstance(spectra, Mapping):
        raise ValueError(f"dynamic_spectra must map detector names to spectra, not {spectra!r}")
    known = {ifo.name: ifo for ifo in interferometers}
    if unknown := [name for name in spectra if name not in known]:
        raise ValueError(
            f"dynamic_spectra has {unknown[0]}, which is not one of {', '.join(known)}"
        )
    return {name: drifting_noise(known[name], spectrum) for name, spectrum in spectra.items()}


def _effective(ifo: Interferometer, noise: DriftingNoise, times: ArrayLike) -> Interferometer:
    """The detector as a template sees it, which reaches each bin at `times` after the start."""
    psd = noise.mean_psd * noise.drift(times, noise.frequencies)
    return with_noise(ifo, psd, noise.white * np.sqrt(np.where(np.isfinite(psd), psd, 0)))


def whitened_for_search(exact: ExactTransient, drifts: Drifts, space: Space) -> ExactTransient:
    """Until there is a reference, take the whole signal to arrive in the middle of the prior."""
    middle = space.point(space.rescale(np.full((1, len(space.keys)), 0.5))[0])
    time = middle.get(f"{exact.time_reference}_time")
    ifos = [
        _effective(
            ifo, drifts[ifo.name], ifo.duration / 2 if time is None else time - ifo.start_time
        )
        if ifo.name in drifts
        else ifo
        for ifo in exact.interferometers
    ]
    return exact.with_interferometers(ifos)


def whitened_along_reference(
    exact: ExactTransient, drifts: Drifts, builder: GridBuilder, space: Space, reference: Point
) -> tuple[ExactTransient, GridBuilder]:
    """The exact likelihood with its final detectors, and the builder with their data."""
    carriers = builder.carriers(space, reference)
    frequencies = builder.data.frequencies
    ifos = list(exact.interferometers)
    duration = ifos[0].duration
    band = band_of(frequencies)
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
    data = whiten(ifos, band)
    reshape = None
    if len(delays) > 1 and isinstance(builder.route, SparseRoute):
        reshape = HarmonicWhitening(builder.route.model, frequencies, band, factors)
        data = replace(data, drift=factors)
    return exact.with_interferometers(ifos, reshape), replace(builder, data=data)
