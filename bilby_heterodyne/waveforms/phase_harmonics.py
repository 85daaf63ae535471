"""The harmonics of a model that gives only their sum, from its waveforms at a few phases.

The harmonic of order m goes as exp(1j m phase), so a discrete Fourier transform over the phase
parts them. Each then needs few nodes, where the sum needs enough to follow their beats. An
eccentric orbit's harmonics are of this kind. One whose order is not listed is mistaken for another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._support.types import Complexes, Floats, Integers, Parameters
from .model import Polarizations, WaveformAtNodes, WaveformCache, WaveformModel

#: The multiples of the phase that are told apart, the strongest first.
ORDERS = np.array([2, 3, 1, 4, 5])


def from_phases(
    waveform: Callable[[Parameters], Complexes | None], point: Parameters, orders: Integers
) -> Complexes | None:
    """(..., orders, bins), from a (..., bins) waveform at as many phases as the orders need."""
    count = int(np.ptp(orders)) + 1
    phases = np.arange(count) * (2 * np.pi / count)
    waveforms = []
    for phase in phases.tolist():
        if (
            own := waveform({**point, "phase": point["phase"] + phase} if phase else point)
        ) is None:
            return None
        waveforms.append(own)
    return np.exp(-1j * np.outer(orders, phases)) / count @ np.stack(waveforms, axis=-2)


@dataclass(frozen=True)
class PhaseHarmonics:
    """A `WaveformModel` with the harmonics of the `ORDERS`, made of one that is taken `whole`."""

    whole: WaveformModel
    harmonics = tuple(f"|m|={order}" for order in ORDERS)

    @property
    def name(self) -> str:
        return f"{self.whole.name}, at {len(ORDERS)} phases"

    def at(
        self, frequencies: Sequence[Floats], cache: WaveformCache | None = None
    ) -> WaveformAtNodes:
        nodes, columns = np.unique(np.concatenate(frequencies), return_inverse=True)
        rows = np.arange(len(ORDERS)).repeat([len(each) for each in frequencies])
        whole = self.whole.at([nodes], cache)

        def both(point: Parameters) -> Complexes | None:
            if (found := whole(point)) is None:
                return None
            return np.array([found[0][name] * found[1][name] for name in ("plus", "cross")])

        def source(parameters: Parameters) -> Polarizations | None:
            point = {key: value for key, value in parameters.items() if key != "delta_phase"}
            if (parts := from_phases(both, {"phase": 0.0} | point, ORDERS)) is None:
                return None
            plus, cross = np.ascontiguousarray(parts[:, rows, columns])
            return {"plus": plus, "cross": cross}, {"plus": 1 + 0j, "cross": 1 + 0j}

        return source

    def dominant(self) -> WaveformModel:
        return self.whole

    def carrier_at(self, frequencies: Sequence[Floats]) -> WaveformAtNodes:
        return self.at(frequencies)
