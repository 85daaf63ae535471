"""The sampler's one level for our likelihood without the extrinsic integral.

Time and phase are measured so well that the posterior is a thin, curved sheet across the other
parameters. So they are sampled as offsets from the values that best align a template with the
reference, which are nearly independent of the rest. Since the change only shifts a uniform prior
round its range, it keeps every volume, and so it is exact however rough the alignment is.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from bilby.core.prior import Prior, Uniform

from .._support.compiling import compiled
from .._support.types import (
    DOMAIN_ERRORS,
    Complexes,
    Floats,
    Integers,
    LogLikelihood,
    Parameters,
    Point,
    Signal,
)
from ..detectors.routes import joined
from ..evaluation.call import Budget
from ..evaluation.evaluator import Evaluator
from ..evaluation.hierarchy import GridHierarchy, GridSignals
from ..heterodyne import sums
from ..marginalization.marginalized import read_marginalization
from ..parameters.space import Space
from ..preparation.set_up import SetupResult
from ..smc.protocol import Particles, Samples, Schedule
from ..smc.rounds import FEWEST_FITTED
from ..waveforms.symmetries import is_symmetry, scales_with_distance
from .any_likelihood import PlainLevel, from_all_views, plain_level

#: So far below the peak in ln L, a point has no weight whatever the first grid's error.
HOPELESS_DROP = 100.0
#: A peak is narrow if its standard deviations are below this share of the priors' widths.
NARROW = 0.04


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
        """Shift the sampler's time and phase to the model's, in place, or with -1 the other way."""
        late, d_inner_h = self._measure(point | self._held)
        offsets = [late] * self._timed + [cmath.phase(d_inner_h) / self._winding] * self._phased
        for key, offset, (low, width) in zip(self._keys, offsets, self._ranges, strict=True):
            if offset == offset:  # Not NaN.
                point[key] = low + (point[key] - low - direction * offset) % width
        return point


def reparameterize(
    hierarchy: GridHierarchy | None, setup: SetupResult, space: Space
) -> TimePhaseReparameterization | None:
    """Align the time and the phase, so far as their priors are uniform and tied to no others."""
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


@dataclass(frozen=True)
class PlainSamples:
    """Turns points of the level into samples of the user's likelihood, and back.

    own: marginalized over the `integrated` parameters too, which are drawn here.
    users: with the user's own marginalizations and no others.
    handedness: the signal goes as exp(2j handedness phase), if the phase is integrated out.
    """

    level: PlainLevel
    own: Evaluator
    users: Evaluator
    integrated: tuple[str, ...]
    handedness: int

    def cube_of(self, points: Sequence[Point]) -> Floats:
        """The places in the level's cube of points that have nothing marginalized."""
        as_sampled = read_marginalization(self.own.exact).as_sampled
        return self.level.cube_of(list(map(as_sampled, points)))

    def __call__(self, cube: Floats, drawn: Floats) -> Samples:
        if not self.integrated:
            return self.level.samples(cube, drawn)
        rng = np.random.default_rng(cube.view(np.uint64).ravel())
        points = self.level.points(cube)
        wholes = [self.own.draw_marginalized(point, rng) for point in points]
        for point, whole in zip(points, wholes, strict=True):
            if "phase" in self.integrated:
                whole["phase"] = self.handedness * whole["phase"] % (2 * np.pi)
            point |= {key: whole[key] for key in self.integrated}
        values = np.array(list(map(self.users.log_likelihood_ratio, points)))
        return Samples.of(points, values, wholes)


def _exactly_marginalizable(
    hierarchy: GridHierarchy | None, setup: SetupResult, space: Space, handedness: int
) -> dict[str, Prior]:
    """The priors of phase and distance, where integrating them out changes no result."""
    if not hierarchy or space.constrains("source", "redshift", "distance", "phase"):
        return {}
    signals = hierarchy.signals
    signal_at = signals.route.at(signals.grids[0].harmonic_frequencies)
    searched = setup.search_priors.space
    drawn = map(searched.point, searched.draw(np.random.default_rng(0), 8))
    points = [*setup.pilot_points[:4], *drawn]

    def trial(point: Parameters) -> Complexes | None:
        signal = signal_at(point, signals.frame.view(point))
        return None if signal is None else signal[0]

    def is_exact(key: str, prior: Prior) -> bool:
        bounds = [prior.minimum, prior.maximum]
        if key == "luminosity_distance":
            return bool(np.isfinite(bounds).all()) and scales_with_distance(trial, points)
        is_whole = type(prior) is Uniform and np.allclose(bounds, [0, 2 * np.pi])
        turned = [{key: each[key] + 0.7} for each in points]
        return is_whole and is_symmetry(trial, points, turned, cmath.exp(1.4j * handedness))

    found = {}
    for key in ("phase", "luminosity_distance"):
        is_free = space.is_independent(key) and key in searched.keys
        is_tied = space.in_constraints(key) or space.is_mapped(key)
        if is_free and not is_tied and is_exact(key, space.priors[key]):
            found[key] = space.priors[key]
    return found if len(found) < len(space.keys) else {}


def plain_samples(
    users: Evaluator, setup: SetupResult, space: Space, handedness: int
) -> PlainSamples:
    """The level and its samples.

    Phase and distance are integrated out, and time and phase aligned, where that is exact.
    """
    integrated = _exactly_marginalizable(users.hierarchy, setup, space, handedness)
    own = users.also_marginalizing(integrated, 1)
    stand_ins = read_marginalization(own.exact).stand_ins
    space = space.holding({key: stand_ins[key] for key in integrated})
    level = plain_level(
        space, own.log_likelihood_ratio, reparameterize(own.hierarchy, setup, space)
    )
    return PlainSamples(level, own, users, tuple(integrated), handedness)


def _screened(
    rough: GridHierarchy, least: float, function: LogLikelihood, point: Parameters
) -> float:
    """A point that the first grid puts below `least` is not worth a finer grid or an exact call."""
    value = rough.log_likelihood_ratio(point)
    return value if isinstance(value, float) and value < least else function(point)


def _is_narrow(setup: SetupResult) -> bool:
    """Whether the Fisher matrix shows one signal's posterior to be small beside the priors.

    A broad one is a thin, curved sheet, which a fitted proposal would not follow to its ends.
    """
    fisher = setup.findings.fisher
    variances = np.diag(np.linalg.inv(fisher + np.eye(len(fisher))))
    phase = setup.search_priors.space.indices([setup.extrinsic.phase])
    is_alone = bool(setup.pilot_points) and not any(each.peak for each in setup.findings.named_sets)
    return is_alone and bool(np.all(np.delete(variances, phase) < NARROW**2))


def _by_nearest_peak(
    particle_sets: list[Particles], peaks: Floats, periodic: np.ndarray
) -> list[Particles]:
    """Divide the particles among these (peaks, size) tops. Mirror images are peaks of their own."""
    # Peaks that differ only in what is integrated out are one.
    peaks = peaks[np.unique(peaks.round(2), axis=0, return_index=True)[1]]
    parts = []
    for cube, log_weights, _ in particle_sets:
        gaps = cube[:, np.newaxis] - peaks
        gaps -= np.rint(gaps) * periodic
        nearest = np.sum(gaps**2, axis=-1).argmin(axis=1)
        for peak in np.flatnonzero(np.bincount(nearest) >= FEWEST_FITTED).tolist():
            parts.append(Particles(cube[nearest == peak], log_weights[nearest == peak], peak))
    return parts


def make_plain_schedule(
    evaluator: Evaluator, setup: SetupResult, space: Space, is_tempered: bool
) -> Schedule:
    """The schedule for the priors of `space`, which are as the user's sampler would take them."""
    is_tempered = is_tempered or not _is_narrow(setup)
    users = evaluator if is_tempered else evaluator.near()
    # Conventions differ in the sign of the phase.
    choices = [plain_samples(users, setup, space, sign) for sign in (1, -1)]
    samples = max(choices, key=lambda each: len(each.integrated))
    level = samples.level
    particle_sets = [each.in_cube(samples.cube_of) for each in setup.findings.named_sets]
    if is_tempered:
        particle_sets = from_all_views(particle_sets, level.coordinates.space)
    else:
        tops = samples.cube_of(setup.findings.peaks)
        particle_sets = _by_nearest_peak(particle_sets, tops, level.coordinates.periodic)
    if not is_tempered and (hierarchy := samples.own.hierarchy):
        rough = GridHierarchy(
            hierarchy.signals, hierarchy.binnings[:1], hierarchy.marginalization, Budget(None, 0.0)
        )
        least = hierarchy.budget.peak - HOPELESS_DROP
        level = replace(level, function=partial(_screened, rough, least, level.function))
    return Schedule(
        level.coordinates,
        [level],
        particle_sets,
        samples,
        integrated=samples.integrated,
        is_tempered=is_tempered,
    )
