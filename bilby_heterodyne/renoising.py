"""A new PSD for a finished ladder: the same nodes and carriers, with new stored coefficients.

A table over time is costly, and a sampler may change the PSD thousands of times. So each rung
is weighted when a point first reaches it, and its rows are filled when they are first asked for.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .aliases import Complexes, Floats, Integers, Parameters
from .compiling import vectorized
from .ladder import Anchor, Ladder, Rung, last_bin_weights
from .noise.data import check_psd
from .quadrature.grid import Grid, WhitenedData, gram_matrix, time_table
from .signal.carriers import make_carriers

#: Rows this near the reference are filled singly, and all others together. A row is always
#: filled in the same way, so that a value does not depend on the calls that came before it.
CENTRE = 2


def read_psds(interferometers: Sequence[Any], psds: Any) -> dict[str, Floats]:
    """Checked copies of the PSDs, infinite outside each detector's band."""
    known = {ifo.name: ifo for ifo in interferometers}
    if not isinstance(psds, Mapping):
        raise ValueError(f"update_noise takes a dictionary of PSD arrays for {', '.join(known)}")
    checked = {}
    for name, values in psds.items():
        if name not in known:
            raise ValueError(f"update_noise got a PSD for {name}, not one of {', '.join(known)}")
        frequencies, mask = known[name].frequency_array, known[name].frequency_mask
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

    names: tuple[str, ...]
    strain: tuple[Complexes, ...]
    psds: tuple[Floats, ...]
    frequencies: Floats
    duration: float

    @classmethod
    def of(cls, ifos: Sequence[Any]) -> "Noise":
        strain = (np.where(ifo.frequency_mask, ifo.frequency_domain_strain, 0j) for ifo in ifos)
        psds = (
            np.where(ifo.frequency_mask, ifo.power_spectral_density_array, np.inf) for ifo in ifos
        )
        names = tuple(ifo.name for ifo in ifos)
        return cls(names, tuple(strain), tuple(psds), ifos[0].frequency_array, ifos[0].duration)

    def updated(self, psds: Mapping[str, Floats]) -> "Noise":
        return replace(self, psds=tuple(map(psds.get, self.names, self.psds)))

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
        part, shape = slice(first, first + len(band)), (len(self.names), len(band))
        white, whitening = np.empty(shape, dtype=complex), np.empty(shape)
        for index, (strain, psd) in enumerate(zip(self.strain, self.psds, strict=True)):
            _whiten(strain[part], psd[part], self.duration, white[index], whitening[index])
        return WhitenedData(band, white, whitening)


def renoised(
    ladder: Ladder, noise: Noise, reference: Anchor, waveform: tuple[float, float]
) -> Ladder | None:
    """None if the noise reaches frequencies of the `waveform` that the grids do not cover."""
    base = ladder.base if isinstance(ladder, RenoisedLadder) else ladder
    band = base.rungs[0].grid.layout.carriers.frequencies
    if noise.sees_beyond(band, waveform):
        return None
    return RenoisedLadder(base, noise.whitened(band), reference)


class RenoisedLadder(Ladder):
    """`base` with other data. `reference` has its exact ln L under the PSDs of `base`."""

    def __init__(self, base: Ladder, data: WhitenedData, reference: Anchor) -> None:
        vars(self).update(vars(base))
        self.base, self._data, self._reference = base, data, reference
        self.rungs, self._summed = list(base.rungs), True
        self._filled: dict[int, np.ndarray] = {}
        old = base.rungs[0].grid.layout.carriers
        self._carriers = make_carriers(old.strain, old.arrival, data)
        # The error budget is measured from the peak, which the reference tracks.
        _, slow, rows, _ = next(self._climb(reference.point, reference.view, 0.0, 1))
        overlaps, norms = self.rungs[0].grid.series(slow, rows, 1)
        rise = np.sum(overlaps[:, 0].real - norms / 2 - reference.values)
        budget = base.budget
        self.budget = replace(
            budget, peak=budget.peak + rise, marginal_peak=budget.marginal_peak + rise
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return RenoisedLadder, (self.base, self._data, self._reference)

    def _rung(self, index: int) -> Rung:
        if index not in self._filled:
            old = self.base.rungs[index]
            layout = replace(old.grid.layout, carriers=self._carriers)
            grid = Grid(layout, np.empty_like(old.grid.table), *gram_matrix(layout, self._data))
            last_bin = last_bin_weights(layout, self._data, self.scheme)
            self.rungs[index] = replace(old, grid=grid, last_bin=last_bin)
            self._filled[index] = np.zeros(grid.table.shape[:2], dtype=bool)
        return self.rungs[index]

    def _fill(self, index: int, detector: int, first: int, count: int) -> None:
        grid, filled = self.rungs[index].grid, self._filled[index][detector]
        shifts = grid.layout.rows.shifts
        central = abs(np.arange(len(shifts)) + grid.layout.rows.first) <= CENTRE
        for row in first + np.flatnonzero(~filled[first : first + count]):
            if not filled[row]:
                rows = np.flatnonzero(~central) if not central[row] else np.array([row])
                grid.table[detector, rows] = time_table(
                    grid.layout, self._data, shifts[rows], [detector]
                )[0]
                filled[rows] = True

    def _climb(
        self, parameters: Parameters, view: Parameters, delay: float, count: int
    ) -> Iterator[tuple[int, Complexes, Integers, float]]:
        for index, slow, rows, error in super()._climb(parameters, view, delay, count):
            filled = self._filled[index]
            for detector, row in enumerate(rows.tolist()):
                if count > 1 or not filled[detector, row]:
                    self._fill(index, detector, row, count)
            yield index, slow, rows, error
