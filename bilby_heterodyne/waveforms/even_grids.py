"""A user's model that needs evenly spaced frequencies, called on coarser ones than the data's.

Such a model usually wraps one of Bilby's LAL models, which reads the spacing from its array. Its
value at a frequency seldom depends on that spacing. So a node whose bin number is a multiple of
2 ** p can be read from a grid that has only every 2 ** p-th bin.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from .._support.types import Complexes, Floats, Integers, Stored
from .generators import NO_MULTIBANDING, interpolates
from .source_model import BilbyModel, ModelAtNodes, SourceModel

#: The coarsest spacing, in Hz. Beyond it, nearly all of a call is the model's fixed cost.
COARSEST = 4.0
#: That fixed cost is about the cost of this many frequencies.
CALL_COST = 400
#: With fewer analysed bins than this, the full grid is as quick.
FEWEST_BINS = 1000


class EvenGrid(NamedTuple):
    """Every `stride`-th bin from zero to `last`, and the `rows` of the nodes that it serves."""

    stride: int
    last: int
    rows: Integers


def covering_grids(bins: Integers, widest: int, end: int, shortened: bool) -> list[EvenGrid]:
    """The cheapest few grids that hold all these ascending bins, with strides up to `widest`.

    They reach the bin `end`. With `shortened`, they may stop sooner, beyond their own last node.
    """
    strides = np.gcd(bins, 1 << max(widest.bit_length() - 1, 0))
    choices = np.unique(strides).tolist()

    def grid(finest: int, coarsest: int) -> EvenGrid:
        rows = np.flatnonzero((strides >= finest) & (strides <= coarsest))
        # LAL leaves the last frequency of a grid empty, and refuses a band that is very narrow.
        needed = max(bins[rows[-1]] + 2 * finest, 2 * bins[0])
        return EvenGrid(finest, min(int(needed), end) if shortened else end, rows)

    def cost(grids: list[EvenGrid]) -> float:
        return sum(CALL_COST + each.last / each.stride for each in grids)

    @cache
    def cheapest(first: int) -> list[EvenGrid]:
        """For the strides from `choices[first]` up."""
        plans = [
            [grid(choices[first], choices[last]), *cheapest(last + 1)]
            for last in range(first, len(choices))
        ]
        return min(plans, key=cost, default=[])

    return cheapest(0)


@dataclass(frozen=True)
class EvenGridModel(SourceModel):
    """It is right at any bins, and quick at those that are multiples of a high power of 2.

    shortened: whether its values are also the same on a grid that stops at a lower frequency.
    """

    shortened: bool = True
    name = "the source model on coarser even grids"

    def _at_nodes(self, model: BilbyModel, nodes: Floats) -> ModelAtNodes:
        full = self.generator.frequency_array
        bins = np.searchsorted(full, nodes)
        grids = covering_grids(bins, int(COARSEST / full[1]), len(full) - 1, self.shortened)
        # LAL's interpolation errs more on a coarse grid, and saves nothing there.
        settings = NO_MULTIBANDING if interpolates(self.generator) else {}

        def evaluate(arguments: Stored) -> dict[str, Complexes] | None:
            modes: dict[str, Complexes] = {}
            for stride, last, rows in grids:
                array = full[: last + 1 : stride].copy()
                own = arguments | settings
                if own.get("maximum_frequency") and own["maximum_frequency"] > full[last]:
                    own = own | {"maximum_frequency": float(array[-1])}
                if (strain := model(array, **own)) is None:
                    return None
                for mode, values in strain.items():
                    modes.setdefault(mode, np.zeros(len(nodes), dtype=complex))
                    modes[mode][rows] = values[bins[rows] // stride]
            return modes

        return evaluate
