"""Searching the parameters of the user's own model, such as the delay of a second image.

The bank's model lacks them, or needs no more than a rough match. But a part of the signal with a
tenth of its power can hold most of the evidence. So they get a bank of their own, of the user's own
model, with the binary held where the search found it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from bilby.gw import WaveformGenerator
from numpy.typing import NDArray

from ..._support.types import Floats, Point
from ...detectors.routes import SparseRoute
from ...heterodyne.spacing import band_of
from ...parameters.coordinates import BinaryCoordinates
from ...parameters.guess import unknown_keys
from ...parameters.space import Space
from ...waveforms.dephasing import DephasedModel, Dephasing, fit_dephasing
from ...waveforms.lal_model import LalModel
from ..grid_builder import GridBuilder
from .bank import (
    CANDIDATES,
    FIRST_BATCH,
    MATCH,
    MOST_TEMPLATES,
    PartFilter,
    draws,
    fill,
    make_filter,
)
from .objective import climb, working_objective
from .walk import snr_series

#: A draw is covered if its best template loses less than this in ln L, or else half as much as the
#: best tenth of the templates do.
LOSS = 5.0
#: Templates and peaks this far below the best in ln L are followed.
DEPTH = 15.0
#: A climb takes at most so many steps.
STEPS = 15
#: The range of each parameter is that of so many draws from its prior.
PRIOR_DRAWS = 200


class OwnPeaks(NamedTuple):
    """The peaks, the highest first, and the share of the prior that the bank covered."""

    peaks: list[Point]
    coverage: float


def own_keys(builder: GridBuilder, space: Space) -> list[str]:
    """The sampled parameters that a model of a binary has besides Bilby's."""
    if not any("mass" in key for key in [*space.keys, *space.fixed]):
        return []
    return [key for key in unknown_keys(space.keys) if key not in vars(builder.extrinsic).values()]


def own_dephasing(
    model: WaveformGenerator,
    guide: GridBuilder,
    space: Space,
    point: Point,
) -> Dephasing | None:
    """Measure the dephasing of `model` from the guide at this binary. None if it has none."""
    keys = [key for key in own_keys(guide, space) if not space.periodic[space.keys.index(key)]]
    if not keys:
        return None
    drawn = space.draw(np.random.default_rng(0), PRIOR_DRAWS)[:, space.indices(keys)]
    band = band_of(guide.data.frequencies)
    draws = dict(zip(keys, drawn.T, strict=True))
    return fit_dephasing(
        model, _lal_model(guide).generator, band, guide.data.whitening, point, draws
    )


def _lal_model(guide: GridBuilder) -> LalModel:
    assert isinstance(guide.route, SparseRoute) and isinstance(guide.route.model, LalModel)
    return guide.route.model


def dephased(guide: GridBuilder, dephasing: Dephasing | None) -> GridBuilder:
    """The guide's builder, with any dephasing in its model."""
    if dephasing is None:
        return guide
    assert isinstance(guide.route, SparseRoute)
    route = replace(guide.route, model=DephasedModel(_lal_model(guide), dephasing))
    return replace(guide, route=route)


def _match(score: float, matches: NDArray) -> NDArray:
    """The match that each draw needs, so that a template on its peak would stand out."""
    effect = 1 - np.quantile(matches, 0.9, axis=0) ** 2
    loss = np.maximum(2 * LOSS / max(score, 1.0), effect / 2)
    return np.sqrt(np.maximum(1 - loss, MATCH**2))


def _at_best_time(own: PartFilter, space: Space, point: Point) -> Floats:
    """The point's vector, at the time that suits the loudest detector."""
    builder = own.builder
    vector = space.vector(point)
    if signal := builder.sampler(own.grid.harmonic_frequencies)(point):
        squares, arrivals = snr_series(own, point)
        loudest, row = np.unravel_index(squares.argmax(), squares.shape)
        vector[space.indices([builder.extrinsic.time])] += (
            arrivals[loudest, row] - signal[1][loudest]
        )
    return space.confine(vector)


def _climbed(builder: GridBuilder, space: Space, vector: Floats) -> tuple[Floats, float]:
    """First in the model's own parameters, and then in all."""
    objective = working_objective(builder, space, vector[np.newaxis])
    free = [*space.indices(own_keys(builder, space)), *objective.aligned_keys]
    vector, _ = climb(objective, objective.align(vector)[0], free, STEPS)
    return climb(objective, vector, list(range(len(vector))), STEPS)


def search_own_parameters(
    builder: GridBuilder, space: Space, start: Point, rng: np.random.Generator
) -> OwnPeaks:
    """The peaks over the priors of the `own_keys`, for a binary like `start`."""
    keys = own_keys(builder, space)
    coordinates = BinaryCoordinates(
        space.holding({k: start[k] for k in space.keys if k not in keys})
    )
    low, high = np.zeros(len(keys)), np.ones(len(keys))
    probes = [start, *coordinates.points(draws(coordinates, low, high, builder.scaled(20, 4), rng))]
    route = builder.route
    if isinstance(route, SparseRoute):
        route = replace(route, model=route.model.dominant())
    searcher = replace(builder, route=route, window=builder.time_window(space, start))
    own = make_filter(searcher, coordinates.space, low, high, probes)
    most = builder.scaled(MOST_TEMPLATES, 4 * FIRST_BATCH)
    if not (filled := own and fill(own, coordinates, most, _match, rng)):
        return OwnPeaks([], 0.0)
    part, shapes = filled
    left = part.scores / 2
    found: list[tuple[Floats, float]] = []
    while (
        len(found) < builder.scaled(CANDIDATES, 1) + 1
        and left.max() > part.scores.max() / 2 - DEPTH
    ):
        top = left.argmax()
        (point,) = coordinates.points(part.cube[[top]])
        found.append(_climbed(builder, space, _at_best_time(part.filter, space, point)))
        # Were the data this template, those on its own peak would lose no more than this.
        losses = part.scores[top] / 2 * (1 - abs(shapes @ shapes[top].conj()) ** 2)
        left[losses < DEPTH + LOSS] = left[top] = -np.inf
    found.sort(key=lambda pair: -pair[1])
    peaks = [space.point(vector) for vector, value in found if value > found[0][1] - DEPTH]
    return OwnPeaks(peaks, part.coverage)
