"""One replica of the tempered ensemble, and the steps that move it."""

from dataclasses import dataclass, replace

import numpy as np

from ..aliases import Floats
from .mixtures import Mixtures
from .modes import known_modes
from .target import Target

#: Walkers at the posterior's own temperature, and at each of the others.
COLD, HOT = 16, 3
#: The chances of the local moves: differential evolution, Fisher, the prior, and known modes.
LOCAL_MOVES = np.array([0.55, 0.2, 0.13, 0.12])


@dataclass(frozen=True)
class Tuning:
    """The proposals. They are fixed while they are in use, so each step keeps detailed balance.

    betas: (temperatures,), inverse temperatures from 1 down to 0.
    archive: (temperatures, points, keys), past samples for differential evolution.
    axes: (temperatures, keys, keys), rows that are one-sigma jumps along Fisher eigendirections.
    mixture_shares: (temperatures,), how often to try the mixture.
    """

    betas: Floats
    archive: Floats
    axes: Floats
    mixtures: Mixtures
    mixture_shares: Floats


@dataclass(frozen=True)
class Replica:
    """Walkers, coldest first: their places in the cube, their ln L, and the noise's parameters."""

    cube: Floats
    values: Floats
    noise: dict[str, Floats]


@dataclass(frozen=True)
class Record:
    """What a replica did in one stretch of steps.

    cube: (steps, walkers kept, keys). values: (steps, walkers).
    swaps: (temperatures - 1,), mean chances of acceptance.
    mixture: (2, temperatures), the mixture's proposals accepted and tried.
    noise: (draws, parameters) by detector. The walkers moved under the last draw.
    """

    cube: Floats
    values: Floats
    swaps: Floats
    mixture: Floats
    calls: int
    noise: dict[str, Floats]


def walker_levels(temperatures: int) -> np.ndarray:
    """Each walker's temperature index."""
    return np.repeat(np.arange(temperatures), [COLD] + [HOT] * (temperatures - 1))


class Stepper:
    """Moves copies of a replica's arrays."""

    def __init__(self, target: Target, tuning: Tuning, replica: Replica, rng: np.random.Generator) -> None:
        self.target, self.tuning, self.rng = target, tuning, rng
        self.cube, self.values = replica.cube.copy(), replica.values.copy()
        self.levels = walker_levels(len(tuning.betas))
        self.function, self.modes, self.extrinsic = target.function(), known_modes(target), target.extrinsic
        self.swaps, self.mixture = np.zeros(len(tuning.betas) - 1), np.zeros((2, len(tuning.betas)))
        self.calls = 0

    def _differential(self, levels: np.ndarray, subset: np.ndarray) -> Floats:
        """Jumps along the difference of two past samples, within each row's `subset` of keys."""
        archive, rng, count = self.tuning.archive, self.rng, len(levels)
        pair = archive[levels, rng.integers(archive.shape[1], size=(2, count))]
        difference = pair[0] - pair[1]
        difference -= np.rint(difference) * self.target.space.periodic
        scale = 1.7 / np.sqrt(np.maximum(subset.sum(axis=1), 1)) * 10 ** rng.uniform(-1.1, 0.1, count)
        # The whole difference carries a walker from one mode to another.
        scale[rng.uniform(size=count) < 0.1] = 1.0
        return difference * subset * scale[:, np.newaxis]

    def _subsets(self, count: int, share: Floats | float) -> np.ndarray:
        """Random sets of keys, none of them empty."""
        draws = self.rng.uniform(size=(count, self.cube.shape[1]))
        return draws <= np.maximum(share, draws.min(axis=1, keepdims=True))

    def _accept(self, rows: np.ndarray, trials: Floats, log_factor: Floats) -> np.ndarray:
        trials = np.where(self.target.space.periodic, trials % 1, trials)
        trials[~(log_factor > -np.inf)] = -1
        values = self.target.evaluate(trials, self.function)
        self.calls += int(np.isfinite(values).sum())
        with np.errstate(invalid="ignore"):
            gain = self.tuning.betas[self.levels[rows]] * (values - self.values[rows]) + log_factor
        accepted = np.isfinite(values) & (gain > -self.rng.exponential(size=len(rows)))
        self.cube[rows[accepted]], self.values[rows[accepted]] = trials[accepted], values[accepted]
        return accepted

    def move(self) -> None:
        """One proposal for every walker."""
        tuning, rng, levels, (count, size) = self.tuning, self.rng, self.levels, self.cube.shape
        kinds = np.searchsorted(np.cumsum(LOCAL_MOVES)[:-1], rng.uniform(size=count))
        kinds[rng.uniform(size=count) < tuning.mixture_shares[levels]] = -1
        if self.modes is None:
            kinds[kinds == 3] = 0
        trials, log_factor = self.cube.copy(), np.zeros(count)
        if len(rows := np.flatnonzero(kinds == -1)):
            trials[rows] = tuning.mixtures.draw(levels[rows], rng)
            both = tuning.mixtures.log_density(np.r_[self.cube[rows], trials[rows]], np.tile(levels[rows], 2))
            log_factor[rows] = both[: len(rows)] - both[len(rows) :]
        if len(rows := np.flatnonzero(kinds == 0)):
            share = rng.choice([1, 1, 0.5, 0.2], (len(rows), 1))
            trials[rows] += self._differential(levels[rows], self._subsets(len(rows), share))
        if len(rows := np.flatnonzero(kinds == 1)):
            lengths = rng.normal(size=(len(rows), size)) * self._subsets(len(rows), 2 / size)
            lengths *= 10 ** rng.uniform(-0.7, 0.2, (len(rows), 1))
            trials[rows] += np.einsum("wi,wik->wk", lengths, tuning.axes[levels[rows]])
        if len(rows := np.flatnonzero(kinds == 2)):
            redrawn = self._subsets(len(rows), 0.05)
            trials[rows] = np.where(redrawn, rng.uniform(size=redrawn.shape), trials[rows])
        if self.modes and len(rows := np.flatnonzero(kinds == 3)):
            trials[rows], log_factor[rows] = self.modes.jump(trials[rows], rng)
        accepted = self._accept(np.arange(count), trials, log_factor)
        for row, chosen in zip(self.mixture, (accepted & (kinds == -1), kinds == -1), strict=True):
            row += np.bincount(levels, chosen)

    def move_extrinsically(self) -> None:
        """A cheap proposal for the walkers above the prior, which needs no new waveform."""
        (rows,) = np.nonzero(self.tuning.betas[self.levels] > 0)
        subset = np.zeros((len(rows), self.cube.shape[1]), dtype=bool)
        share = self.rng.choice([1, 0.6, 0.3], (len(rows), 1))
        subset[:, self.extrinsic] = self.rng.uniform(size=(len(rows), len(self.extrinsic))) < share
        rows, subset = rows[subset.any(axis=1)], subset[subset.any(axis=1)]
        trials = self.cube[rows] + self._differential(self.levels[rows], subset)
        self._accept(rows, trials, np.zeros(len(rows)))

    def swap(self) -> None:
        """Exchanges between neighbouring temperatures: the even pairs, then the odd ones."""
        betas, rng = self.tuning.betas, self.rng
        for parity in range(2):
            pairs = np.arange(parity, len(betas) - 1, 2)
            hotter = COLD + HOT * pairs[:, np.newaxis] + rng.permutation(HOT)
            colder = COLD + HOT * (pairs[:, np.newaxis] - 1) + np.arange(HOT)
            if not parity:
                colder[0] = rng.permutation(COLD)[:HOT]
            gain = -np.diff(betas)[pairs, np.newaxis] * (self.values[hotter] - self.values[colder])
            chance = np.exp(np.minimum(gain, 0))
            self.swaps[pairs] += chance.mean(axis=1)
            accepted = rng.uniform(size=chance.shape) < chance
            there, back = np.r_[hotter[accepted], colder[accepted]], np.r_[colder[accepted], hotter[accepted]]
            self.cube[there], self.values[there] = self.cube[back], self.values[back]


def advance(
    target: Target, tuning: Tuning, replica: Replica, steps: int, keep_hot: bool, rng: np.random.Generator
) -> tuple[Replica, Record]:
    stepper = Stepper(target, tuning, replica, rng)
    kept = len(replica.cube) if keep_hot else COLD
    cube, values = np.empty((steps, kept, replica.cube.shape[1])), np.empty((steps, len(replica.cube)))
    for step in range(steps):
        stepper.move()
        if stepper.extrinsic:
            stepper.move_extrinsically()
        stepper.swap()
        cube[step], values[step] = stepper.cube[:kept], stepper.values
    record = Record(cube, values, stepper.swaps / steps, stepper.mixture, stepper.calls, {})
    return replace(replica, cube=stepper.cube, values=stepper.values), record
