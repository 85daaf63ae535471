"""A marginalized likelihood on one small, unchecked grid, which is good enough to propose from."""

from collections.abc import Sequence

import numpy as np
from bilby.gw import WaveformGenerator

from .._support.types import Point
from ..detectors.routes import Route, SparseRoute, is_one_call
from ..evaluation.budget import Budget
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..evaluation.hierarchy import GridHierarchy
from ..evaluation.level import make_level
from ..evaluation.signals import GridSignals
from ..extrinsic.integrability import NotIntegrableError
from ..marginalization.marginalized import NOTHING_MARGINALIZED
from ..parameters.frames import Frame
from ..parameters.space import Space
from ..waveforms.guides import choose_guide, guide_generator
from ..waveforms.lal_model import LalModel
from .grid_builder import GridBuilder
from .route_choice import NoWaveformError, make_builder
from .search_priors import SearchPriors

#: Bands for each harmonic at first, and the most nodes after refining.
BANDS, MOST_NODES = 12, 350
#: The error allowed at most probes, as a share of their norm.
ACCURACY = 0.015


def rough_evaluator(
    builder: GridBuilder,
    exact: ExactTransient,
    space: Space,
    points: Sequence[Point],
    rng: np.random.Generator,
) -> Evaluator:
    """About the first of `points`, with `exact`'s conventions but nothing marginalized."""
    assert isinstance(builder.route, SparseRoute)
    centre = space.vector(points[0])
    spread = centre + space.difference(space.draw(rng, 16), centre) * 0.3
    held = space.indices(["chirp_mass", builder.extrinsic.time, builder.extrinsic.distance])
    spread[:, held] = centre[held]
    probes = [*points[:: len(points) // 16 + 1], *map(space.point, space.confine(spread))]
    grid = builder.starting_grid(space, points[0], BANDS)
    grid = builder.resolve(grid, probes, lambda snr: ACCURACY * snr, MOST_NODES, coverage=0.7)
    level = make_level(grid, builder.data, NOTHING_MARGINALIZED)
    signals = GridSignals(builder.route, [grid], Frame.of(exact), None)
    return Evaluator(
        exact, GridHierarchy(signals, [level], NOTHING_MARGINALIZED, Budget(None, 0.0))
    )


def wants_guide(generator: WaveformGenerator, route: Route | None) -> bool:
    """Whether the model is slow on this route. None stands for the exact one."""
    if not isinstance(route, SparseRoute):
        return True
    return isinstance(route.model, LalModel) and route.model.costly


def guide_builder(
    exact: ExactTransient,
    search_priors: SearchPriors,
    approximant: str | None,
    rng: np.random.Generator,
) -> tuple[ExactTransient, GridBuilder]:
    """The exact likelihood and the builder for a guide, which by default the priors suggest."""
    generator, space = exact.waveform_generator, search_priors.space
    typical = space.point(space.rescale(np.full((1, len(space.keys)), 0.4))[0])
    if not (suggested := choose_guide(generator, typical)):
        raise NotIntegrableError("the parameters are not those of a compact binary")
    name = approximant or suggested
    guided = exact.without_overrides().with_generator(guide_generator(generator, name))
    try:
        builder, reasons = make_builder(guided, NOTHING_MARGINALIZED, search_priors, rng, False)
    except NoWaveformError:
        raise NotIntegrableError(f"{name} has no waveform for these priors") from None
    if not isinstance(builder.route, SparseRoute):
        raise NotIntegrableError(f"{name} is no quicker: {'; '.join(reasons)}")
    if is_one_call(builder.route):
        raise NotIntegrableError(f"{name} is a slow model itself")
    return guided, builder
