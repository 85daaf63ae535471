"""Set-up for noise that drifts: stationary data that give nearly the same ln L.

A template h is whitened by S(f, t(f)), with the reference's t(f). That errs at first order in the
drift, so it is applied only to the template's difference from the reference r. By equation (4) of
Cornish (2021),

    ln L(h) = ln L(r) + (d - r|h - r) - (h - r|h - r) / 2.

The middle term is linear in h, so the true inverse covariance can be applied to d - r once and for
all. The *effective* data are r plus the result, and only the last term is then approximate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.gw.detector import Interferometer, InterferometerList
from numpy.typing import NDArray

from .._support.types import Complexes, Floats, Point
from ..evaluation.evaluator import Evaluator, FullSignal
from ..evaluation.exact import Drift, ExactTransient
from ..heterodyne.spacing import band_of
from ..heterodyne.summary_data import HarmonicDrift, WhitenedData
from ..heterodyne.sums import shifted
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


def _at_time(ifo: Interferometer, noise: DriftingNoise, time: float) -> Interferometer:
    """The detector as a signal sees it that lies wholly at this time after the start."""
    drift = noise.drift(time, noise.frequencies)
    strain = noise.steadied(ifo.frequency_domain_strain) * np.sqrt(drift)
    return with_noise(ifo, noise.mean_psd * drift, strain)


def whitened_for_search(exact: ExactTransient, drifts: Drifts, space: Space) -> ExactTransient:
    """Stationary data for the search.

    Until there is a reference, take the whole signal to arrive in the middle of the prior.
    """
    middle = space.point(space.rescale(np.full((1, len(space.keys)), 0.5))[0])
    ifos = list(exact.interferometers)
    for index, ifo in enumerate(ifos):
        if noise := drifts.get(ifo.name):
            time = middle.get(f"{exact.time_reference}_time", ifo.start_time + ifo.duration / 2)
            ifos[index] = _at_time(ifo, noise, time - ifo.start_time)
    return exact.with_interferometers(ifos)


def _effective(
    ifo: Interferometer, noise: DriftingNoise, parts: Complexes, times: Floats
) -> tuple[Floats, Complexes]:
    """For each part of the reference, one over the root of its PSD, and the data times that.

    parts, times: (parts, bins) on the full grid, and when each passes each frequency.
    """
    reference = parts.sum(axis=0)
    scales = (noise.mean_psd * noise.drift(times, noise.frequencies)) ** -0.5
    # With the reference's own norm right, its ln L is exact.
    true = np.linalg.norm(noise.steadied(reference) / np.sqrt(noise.mean_psd))
    scales *= true / np.linalg.norm(np.sum(scales * parts, axis=0)) if true else 1.0
    twice = noise.steadied(noise.steadied(ifo.frequency_domain_strain - reference))
    linear = np.divide(twice / noise.mean_psd, scales, out=0j * scales, where=scales > 0)
    return scales, np.sum(scales * parts, axis=0) + linear


def _on_full_grid(ifo: Interferometer, data: WhitenedData, values: NDArray, mode: Any) -> NDArray:
    """(rows, bins), from values over the analysed band, padded in this `mode` of NumPy's."""
    band = band_of(data.frequencies)
    return np.pad(values, [(0, 0), (band.start, len(ifo.frequency_array) - band.stop)], mode)


def _times(builder: GridBuilder, space: Space, reference: Point, duration: float) -> Floats:
    """(detectors, harmonics, bins), when the reference passes each frequency, after the start."""
    carriers = builder.carriers(space, reference)
    # With Bilby's Fourier sign, t(f) is minus the phase slope over 2 pi. The data are periodic.
    steps = np.angle(carriers.strain[:, 1:] * carriers.strain[:, :-1].conj())
    delays = np.pad(-steps * duration / (2 * np.pi), [(0, 0), (0, 1)], mode="edge")
    return np.add.outer(carriers.arrival, delays) % duration


def _harmonic_drift(
    ifos: Sequence[Interferometer],
    drifts: Drifts,
    builder: GridBuilder,
    reference: Point,
    times: Floats,
) -> HarmonicDrift | None:
    """The factors that take the builder's data, for the whole signal, to each harmonic's."""
    data = builder.data
    band = band_of(data.frequencies)
    count = len(builder.route.harmonics)
    if count == 1 or not (signal := builder.sampler([data.frequencies] * count)(reference)):
        return None
    strain = shifted(*signal, np.tile(data.frequencies, count)).reshape(times.shape)
    shape = count, *data.strain.shape
    drift = HarmonicDrift(np.ones(shape), np.ones(shape, dtype=complex))
    for d, ifo in enumerate(ifos):
        if noise := drifts.get(ifo.name):
            parts = _on_full_grid(ifo, data, strain[d], "constant")
            own = _effective(ifo, noise, parts, _on_full_grid(ifo, data, times[d], "edge"))
            for factors, new, old in zip(
                drift, own, (data.whitening[d], data.strain[d]), strict=True
            ):
                np.divide(
                    new[:, band] * np.sqrt(4 / ifo.duration), old, factors[:, d], where=old != 0
                )
    return drift


def whitened_along_reference(
    exact: ExactTransient, drifts: Drifts, builder: GridBuilder, space: Space, reference: Point
) -> tuple[ExactTransient, GridBuilder]:
    """The exact likelihood under the drift, and the builder with the effective data.

    `exact` has the user's own detectors.
    """
    ifos = exact.interferometers
    signals = FullSignal(Evaluator(exact, None))(reference)
    times = _times(builder, space, reference, ifos.duration)
    steady = list(ifos)
    effective = list(ifos)
    for d, ifo in enumerate(ifos):
        if noise := drifts.get(ifo.name):
            steady[d] = with_noise(ifo, noise.mean_psd, noise.steadied(ifo.frequency_domain_strain))
            dominant = _on_full_grid(ifo, builder.data, times[d, :1], "edge")
            (scale,), (white,) = _effective(ifo, noise, signals[d : d + 1], dominant)
            root = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
            effective[d] = with_noise(ifo, np.where(scale > 0, root**2, np.inf), white * root)
    builder = replace(builder, data=whiten(effective, band_of(builder.data.frequencies)))
    harmonics = _harmonic_drift(ifos, drifts, builder, reference, times)
    references = {ifo.name: signal for ifo, signal in zip(ifos, signals, strict=True)}
    drift = Drift(drifts, references, InterferometerList(effective), harmonics)
    data = replace(builder.data, drift=harmonics)
    return exact.with_interferometers(steady, drift), replace(builder, data=data)
