"""Sampling time and phase as offsets from the values that best align a template with the reference.

Both are measured so well that the posterior is a thin, curved sheet across the other parameters.
The offsets are nearly independent of those. Since the change only shifts a uniform prior round
its range, it keeps every volume, and so it is exact however rough the alignment is.
"""

import cmath

import numpy as np
from bilby.core.prior import Uniform

from .._support.compiling import compiled
from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Integers, Parameters, Point, Signal
from ..detectors.routes import joined
from ..evaluation.hierarchy import GridHierarchy
from ..evaluation.signals import GridSignals
from ..heterodyne import sums
from ..parameters.space import Space
from ..preparation.set_up import SetupResult


@compiled
def _offsets(
    strain: Complexes,
    arrival: Floats,
    origin: Floats,
    shares: Floats,
    template: Complexes,
    frequencies: Floats,
    inverse_carrier: Complexes,
    weights: Floats,
    lookback: Integers,
) -> tuple[float, complex]:
    """How late the signal is, and its overlap with the reference once that is undone."""
    terms = sums.divided(strain, inverse_carrier)
    d_inner_h = 0j
    late = sums.fitted_delay(terms, frequencies, weights, lookback) + np.sum(
        shares * (arrival - origin)
    )
    if len(template):
        sums.shifted(terms, arrival - origin - late, frequencies)
        for detector in range(len(terms)):
            d_inner_h += sums.dot(template[detector], terms[detector])
    return late, d_inner_h


class TimePhaseReparameterization:
    """Aligns by the dominant harmonic on the first grid.

    reference: as it is sampled. time, phase: the parameters to shift, or None.
    """

    def __init__(
        self,
        signals: GridSignals,
        reference: Point,
        space: Space,
        time: str | None,
        phase: str | None,
    ) -> None:
        self._arguments = signals, reference, space, time, phase
        self.columns = space.indices([time, phase])
        self._frame = signals.frame
        grid = signals.grids[0]
        route = signals.route
        nodes = grid.harmonic_frequencies[0]
        # The call that follows then finds its waveform ready.
        self._signal = joined(signals.waveforms[0], signals.responses[0])
        if len(grid.bands) > 1:
            dominant = route.model.dominant().at([nodes], signals.cache)
            self._signal = joined(dominant, route.response.at([nodes]))
        self._keys = [key for key in (time, phase) if key]
        self._jittered = time == "time_jitter"
        self._held = {key: reference.get(key, 0.0) for key in self._keys}
        priors = [space.priors[key] for key in self._keys]
        self._ranges = [(prior.minimum, prior.maximum - prior.minimum) for prior in priors]
        self._timed = time is not None
        self._phased = phase is not None

        signal = self._signal(reference, self._view(reference))
        assert signal is not None, "set-up has made this waveform"
        strain, origin = signal
        inverse = grid.inverse_carrier[: len(nodes)]
        power = grid.node_power[:, : len(nodes)]
        weighted = power * (strain * inverse).conj()
        shares = (weighted * strain * inverse).real.sum(axis=1)
        template = weighted if self._phased else weighted[:0]
        self._arrays: tuple = (
            origin,
            shares / shares.sum(),
            template,
            nodes,
            inverse,
            *grid.demodulation[2:4],
        )
        self._winding = 2.0
        if phase:
            turned = self._measure(reference | {phase: self._held[phase] + 0.1})
            self._winding = round(cmath.phase(turned[1] / self._measure(reference)[1]) / 0.1) or 2.0

    def __reduce__(self) -> tuple[object, ...]:
        return TimePhaseReparameterization, self._arguments

    def _view(self, point: Point) -> Parameters:
        if self._jittered:
            point = point | {"geocent_time": point["geocent_time"] + point["time_jitter"]}
        return self._frame.view(point)

    def _measure(self, point: Point) -> tuple[float, complex]:
        try:
            signal: Signal | None = self._signal(point, self._view(point))
        except DOMAIN_ERRORS:
            signal = None
        return (0.0, 1j) if signal is None else _offsets(*signal, *self._arrays)

    def apply(self, point: Point, direction: int = 1) -> Point:
        """From the sampler's time and phase to the model's, in place, or with -1 the other way."""
        late, d_inner_h = self._measure(point | self._held)
        offsets = [late] * self._timed + [cmath.phase(d_inner_h) / self._winding] * self._phased
        for key, offset, (low, width) in zip(self._keys, offsets, self._ranges, strict=True):
            if offset == offset:  # Not NaN.
                point[key] = low + (point[key] - low - direction * offset) % width
        return point


def reparameterize(
    hierarchy: GridHierarchy | None, setup: SetupResult, space: Space
) -> TimePhaseReparameterization | None:
    """For the time and the phase, so far as their priors are uniform and tied to no others."""
    if not hierarchy or space.constrains("time", "phase"):
        return None
    uniform = [
        k
        for k in space.keys
        if space.is_independent(k)
        and type(space.priors[k]) is Uniform
        and not space.in_constraints(k)
    ]
    marginalization = hierarchy.marginalization
    phase = setup.extrinsic.phase
    time = "time_jitter" if marginalization.times else setup.extrinsic.time
    whole = phase in uniform and space.periodic[space.keys.index(phase)]
    if not (whole or time in uniform):
        return None
    reference = space.fixed | marginalization.as_sampled(setup.reference)
    return TimePhaseReparameterization(
        hierarchy.signals,
        reference,
        space,
        time if time in uniform else None,
        phase if whole else None,
    )
