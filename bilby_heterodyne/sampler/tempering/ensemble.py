"""One ensemble of walkers at all temperatures, and the steps that move it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Floats
from ..protocol import Target
from ..values import usable
from .mixtures import Mixtures

#: Walkers at the posterior's own temperature, and at each of the others.
COLD = 24
HOT = 3
#: Hot walkers' places only serve to tune proposals, and are kept at every so many steps.
HOT_STRIDE = 3
#: The local moves, and their chances for each kind of block.
DIFFERENTIAL, FISHER, PRIOR, MODES = range(4)
GENERAL_MOVES = np.array([0.6, 0.24, 0.08, 0.08])
EXTRINSIC_MOVES = np.array([0.6, 0.0, 0.1, 0.3])
CALIBRATION_MOVES = np.array([0.2, 0.0, 0.8, 0.0])


@dataclass(frozen=True)
class Tuning:
    """The proposals. They are fixed while they are in use, so each step keeps detailed balance.

    betas: (temperatures,), inverse temperatures from 1 down to 0.
    repeats: (keys,), 2 where half a turn of a periodic parameter leaves ln L much as it is, else 1.
    archive: (temperatures, points, keys), past samples for differential evolution.
    axes: (temperatures, keys, keys), rows that are one-sigma jumps along Fisher eigendirections.
    mixtures: one for each of the target's blocks.
    acceptance: (blocks, temperatures), how often their proposals were accepted in the last round.
    """

    betas: Floats
    repeats: Floats
    archive: Floats
    axes: Floats
    mixtures: list[Mixtures]
    acceptance: Floats


@dataclass(frozen=True)
class Ensemble:
    """Walkers, coldest first: their places in the cube, their ln L, and the noise's parameters."""

    cube: Floats
    values: Floats
    noise: dict[str, Floats]


@dataclass(frozen=True)
class Record:
    """What an ensemble did in one segment of steps.

    cold: (steps, COLD, keys). thinned: (steps / HOT_STRIDE, walkers, keys). Both are in the cube.
    values: (steps, walkers).
    swaps: (temperatures - 1,), mean chances of acceptance.
    mixture: (2, blocks, temperatures), the mixtures' proposals accepted and tried.
    noise: (draws, parameters) by detector. The walkers moved under the last draw.
    """

    cold: Floats
    thinned: Floats
    values: Floats
    swaps: Floats
    mixture: Floats
    calls: int
    noise: dict[str, Floats]
    not_a_number: int = 0


def parameter_blocks(target: Target) -> list[list[int]]:
    """Groups of columns that are nearly independent of the rest, and get a mixture each.

    The first is all but calibration. The extrinsic ones, if any, are the second.
    """
    everything = range(len(target.periodic))
    hints = target.hints
    source = [index for index in everything if index not in hints.calibration]
    intrinsic = [index for index in source if index not in hints.extrinsic]
    split = [hints.extrinsic, intrinsic] if hints.extrinsic and intrinsic else []
    return [source or list(everything), *split]


def walker_levels(temperatures: int) -> NDArray:
    """Each walker's temperature index."""
    return np.repeat(np.arange(temperatures), [COLD] + [HOT] * (temperatures - 1))


class Stepper:
    """Moves copies of an ensemble's arrays."""

    def __init__(
        self, target: Target, tuning: Tuning, ensemble: Ensemble, rng: np.random.Generator
    ) -> None:
        self.target = target
        self.tuning = tuning
        self.rng = rng
        self.cube = ensemble.cube.copy()
        self.values = ensemble.values.copy()
        self.levels = walker_levels(len(tuning.betas))
        self.blocks = parameter_blocks(target)
        self.jump = target.hints.jump
        self.swaps = np.zeros(len(tuning.betas) - 1)
        self.mixture = np.zeros((2, *tuning.acceptance.shape))
        self.calls = self.not_a_number = 0

    def _differential(self, levels: NDArray, subset: NDArray) -> Floats:
        """Jumps along the difference of two past samples, within each row's `subset` of keys."""
        archive = self.tuning.archive
        rng = self.rng
        count = len(levels)
        pair = archive[levels, rng.integers(archive.shape[1], size=(2, count))]
        difference = pair[0] - pair[1]
        repeats = self.tuning.repeats
        difference -= np.rint(difference * repeats) / repeats * self.target.periodic
        scale = (
            1.7 / np.sqrt(np.maximum(subset.sum(axis=1), 1)) * 10 ** rng.uniform(-1.1, 0.1, count)
        )
        # The whole difference carries a walker from one mode to another.
        scale[rng.uniform(size=count) < 0.1] = 1.0
        return difference * subset * scale[:, np.newaxis]

    def _subsets(self, count: int, share: Floats | float, columns: list[int]) -> NDArray:
        """(count, keys) masks of random sets of `columns`, none of them empty."""
        draws = np.full((count, self.cube.shape[1]), 2.0)
        draws[:, columns] = self.rng.uniform(size=(count, len(columns)))
        return draws <= np.maximum(share, draws.min(axis=1, keepdims=True))

    def _accept(self, trials: Floats, log_factor: Floats) -> NDArray:
        trials = np.where(self.target.periodic, trials % 1, trials)
        trials[~(log_factor > -np.inf)] = -1
        values = self.target.log_likelihood(trials)
        self.not_a_number += int(np.isnan(values).sum())
        values = usable(values)
        self.calls += int(np.isfinite(values).sum())
        with np.errstate(invalid="ignore"):
            gain = self.tuning.betas[self.levels] * (values - self.values) + log_factor
        accepted = np.isfinite(values) & (gain > -self.rng.exponential(size=len(values)))
        self.cube[accepted] = trials[accepted]
        self.values[accepted] = values[accepted]
        return accepted

    def _from_mixture(self, block: int, rows: NDArray) -> tuple[Floats, Floats]:
        """The walkers with one block drawn afresh, and ln of the Hastings factors."""
        mixtures = self.tuning.mixtures[block]
        columns = self.blocks[block]
        levels = self.levels[rows]
        trials = self.cube[rows]
        old = trials[:, columns]
        new = mixtures.draw(levels, self.rng)
        trials[:, columns] = new
        both = mixtures.log_density(np.concatenate([old, new]), np.concatenate([levels, levels]))
        return trials, both[: len(rows)] - both[len(rows) :]

    def _local(self, kind: int, rows: NDArray, columns: list[int]) -> tuple[Floats, Floats]:
        """A local move. Differential evolution and the prior keep to `columns`."""
        rng = self.rng
        trials = self.cube[rows]
        levels = self.levels[rows]
        count = len(rows)
        if kind == MODES and self.jump:
            return self.jump(trials, rng)
        if kind == FISHER:
            size = trials.shape[1]
            lengths = rng.normal(size=trials.shape) * self._subsets(
                count, 2 / size, list(range(size))
            )
            lengths *= 10 ** rng.uniform(-0.7, 0.2, (count, 1))
            trials += np.einsum("wi,wik->wk", lengths, self.tuning.axes[levels])
        elif kind == PRIOR:
            trials = np.where(
                self._subsets(count, 0.1, columns), rng.uniform(size=trials.shape), trials
            )
        else:
            share = np.array([1, 1, 0.6, 0.3])[rng.integers(4, size=(count, 1))]
            trials += self._differential(levels, self._subsets(count, share, columns))
        return trials, np.zeros(count)

    def move(self, blocks: list[int], chances: Floats, columns: list[int]) -> None:
        """One proposal for every walker: from the mixture of one of `blocks`, or else a local move.

        Each step has one block and one kind of local move, since NumPy's cost is by the call.
        """
        rng = self.rng
        levels = self.levels
        trials = self.cube.copy()
        log_factor = np.zeros(len(levels))
        drawn = np.zeros(len(levels), dtype=bool)
        if blocks:
            odds = self.tuning.acceptance[blocks, 0] + 0.02
            block = blocks[int(np.searchsorted(np.cumsum(odds), rng.uniform() * odds.sum()))]
            drawn = rng.uniform(size=len(levels)) < (
                0.1 + 3 * self.tuning.acceptance[block, levels]
            ).clip(0, 0.8)
            if len(rows := np.flatnonzero(drawn)):
                trials[rows], log_factor[rows] = self._from_mixture(block, rows)
        if len(rows := np.flatnonzero(~drawn)):
            kind = int(np.searchsorted(np.cumsum(chances)[:-1], rng.uniform()))
            trials[rows], log_factor[rows] = self._local(kind, rows, columns)
        accepted = self._accept(trials, log_factor)
        if blocks:
            self.mixture[:, block] += (
                np.bincount(levels, accepted & drawn),
                np.bincount(levels, drawn),
            )

    def step(self) -> None:
        """A move that needs new waveforms, the cheap ones that do not, and swaps."""
        hints = self.target.hints
        count = len(self.blocks)
        if count == 1:
            self.move([0], GENERAL_MOVES, self.blocks[0])
        else:
            self.move([0, 2], GENERAL_MOVES, self.blocks[self.rng.choice([0, 2])])
            self.move([1], EXTRINSIC_MOVES, hints.extrinsic)
        if hints.calibration:
            self.move([], CALIBRATION_MOVES, hints.calibration)
        self.swap()

    def swap(self) -> None:
        """Exchanges between neighbouring temperatures: the even pairs, then the odd ones."""
        betas = self.tuning.betas
        rng = self.rng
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
            there = np.r_[hotter[accepted], colder[accepted]]
            back = np.r_[colder[accepted], hotter[accepted]]
            self.cube[there] = self.cube[back]
            self.values[there] = self.values[back]


def advance(
    target: Target, tuning: Tuning, ensemble: Ensemble, steps: int, rng: np.random.Generator
) -> tuple[Ensemble, Record]:
    stepper = Stepper(target, tuning, ensemble, rng)
    cube = np.empty((steps, *ensemble.cube.shape))
    values = np.empty((steps, len(ensemble.cube)))
    for step in range(steps):
        stepper.step()
        cube[step] = stepper.cube
        values[step] = stepper.values
    cold = cube[:, :COLD].copy()
    hot = cube[HOT_STRIDE - 1 :: HOT_STRIDE].copy()
    record = Record(
        cold,
        hot,
        values,
        stepper.swaps / steps,
        stepper.mixture,
        stepper.calls,
        {},
        stepper.not_a_number,
    )
    return replace(ensemble, cube=stepper.cube, values=stepper.values), record
