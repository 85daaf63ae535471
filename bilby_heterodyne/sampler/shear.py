"""Coordinates in which the time and phase that fit the data no longer depend on anything else.

Both are measured so well that the posterior is a thin, curved sheet across the other parameters.
So the walkers carry the time and phase at which the signal meets the reference, in place of
the model's own. Going round a uniform prior, that change keeps every volume, so it is exact
however rough the alignment is.
"""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import Uniform

from ..aliases import Complexes, Floats, Parameters, Point, Signal
from ..compiling import compiled
from ..quadrature import sums
from ..reference.space import Space
from ..reference.workshop import DOMAIN_ERRORS


@compiled
def _offsets(
    strain: Complexes, arrival: Floats, origin: Floats, shares: Floats, template: Complexes,
    frequencies: Floats, inverse_carrier: Complexes, weights: Floats, lookback: Any,
) -> tuple[float, complex]:  # fmt: skip
    """How late the signal is, and its overlap with the reference once that is undone."""
    terms, overlap = sums.divided(strain, inverse_carrier), 0j
    late = sums.fitted_delay(terms, frequencies, weights, lookback) + np.sum(
        shares * (arrival - origin)
    )
    if len(template):
        sums.shifted(terms, arrival - origin - late, frequencies)
        for detector in range(len(terms)):
            overlap += sums.dot(template[detector], terms[detector])
    return late, overlap


@dataclass(frozen=True)
class Shear:
    """`time` and `phase` are the names of the parameters that are sheared, or None."""

    likelihood: Any
    space: Space
    time: str | None
    phase: str | None

    @property
    def columns(self) -> list[int]:
        return self.space.indices([self.time, self.phase])


class Aligner:
    """Applies a `Shear`, by the dominant harmonic on the first grid."""

    def __init__(self, shear: Shear, memory: int) -> None:
        self._arguments, self.columns = (shear, memory), shear.columns
        likelihood, built = shear.likelihood, shear.likelihood._built
        ladder, self._exact = likelihood._ladder, likelihood._first_exact
        self._jittered = shear.time == "time_jitter"
        layout = ladder.rungs[0].grid.layout
        nodes = layout.harmonic_frequencies[0]
        self._signal = ladder.signals[0]  # The call that follows finds its waveform ready.
        if len(layout.bands) > 1:
            dominant = ladder.route.source.dominant().at([nodes], memory)
            self._signal = ladder.route.joined(dominant, [nodes])
        self._keys = [key for key in (shear.time, shear.phase) if key]
        reference = shear.space.fixed | built.scheme.as_sampled(built.reference.point)
        self._held = {key: reference.get(key, 0.0) for key in self._keys}
        priors = [shear.space.priors[key] for key in self._keys]
        self._ranges = [(prior.minimum, prior.maximum - prior.minimum) for prior in priors]
        self._timed, self._phased = shear.time is not None, shear.phase is not None

        strain, origin = self._signal(reference, self._view(reference))
        inverse, power = layout.inverse_carrier[: len(nodes)], layout.node_power[:, : len(nodes)]
        weighted = power * (strain * inverse).conj()
        shares = (weighted * strain * inverse).real.sum(axis=1)
        template = weighted if self._phased else weighted[:0]
        self._arrays = (
            origin,
            shares / shares.sum(),
            template,
            nodes,
            inverse,
            *layout.demodulation[2:4],
        )
        self._winding = 2.0
        if shear.phase:
            turned = self._measure(reference | {shear.phase: self._held[shear.phase] + 0.1})
            self._winding = round(cmath.phase(turned[1] / self._measure(reference)[1]) / 0.1) or 2.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Aligner, self._arguments

    def _view(self, point: Point) -> Parameters:
        if self._jittered:
            point = point | {"geocent_time": point["geocent_time"] + point["time_jitter"]}
        return self._exact.view(point)

    def _measure(self, point: Point) -> tuple[float, complex]:
        try:
            signal: Signal | None = self._signal(point, self._view(point))
        except DOMAIN_ERRORS:
            signal = None
        return (0.0, 1j) if signal is None else _offsets(*signal, *self._arrays)

    def apply(self, point: Point, direction: int = 1) -> Point:
        """From the walkers' time and phase to the model's, in place, or with -1 the other way."""
        late, overlap = self._measure(point | self._held)
        offsets = [late] * self._timed + [cmath.phase(overlap) / self._winding] * self._phased
        for key, offset, (low, width) in zip(self._keys, offsets, self._ranges, strict=True):
            if offset == offset:  # Not NaN.
                point[key] = low + (point[key] - low - direction * offset) % width
        return point


def make_aligner(
    likelihood: Any, space: Space, independent: list[str], memory: int
) -> Aligner | None:
    """`independent` are the sampled parameters whose priors are tied to no others."""
    if likelihood._ladder is None:
        return None
    roles, uniform = (
        likelihood._built.roles,
        [k for k in independent if type(space.priors[k]) is Uniform],
    )
    time = "time_jitter" if likelihood.time_marginalization else roles.time
    whole = roles.phase in uniform and space.periodic[space.keys.index(roles.phase)]
    shear = Shear(
        likelihood, space, time if time in uniform else None, roles.phase if whole else None
    )
    return Aligner(shear, memory) if shear.columns else None
