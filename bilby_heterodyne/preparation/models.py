"""The models that set-up works with: the user's own, and cheaper ones that can stand in for it."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from ..detectors.projection import CompiledResponse
from ..detectors.routes import SparseRoute, is_one_call, is_slow
from ..evaluation.exact import ExactTransient
from ..extrinsic.integrability import NotIntegrableError
from ..marginalization.marginalized import NOTHING_MARGINALIZED
from ..waveforms.guides import SEARCH_MODEL, choose_guide, guide_generator, is_stock_model
from ..waveforms.lal_model import LalModel
from .grid_builder import GridBuilder
from .route_choice import NoWaveformError, make_builder
from .search_priors import SearchPriors


def make_guide(
    exact: ExactTransient, search_priors: SearchPriors, approximant: str | None
) -> tuple[ExactTransient, GridBuilder]:
    """The exact likelihood and the builder for a guide, which by default the priors suggest."""
    generator = exact.waveform_generator
    if not (suggested := choose_guide(generator, search_priors.space)):
        raise NotIntegrableError("the parameters are not those of a compact binary")
    name = approximant or suggested
    guided = exact.without_overrides().stationary().with_generator(guide_generator(generator, name))
    rng = np.random.default_rng(0)
    try:
        builder, reasons = make_builder(guided, NOTHING_MARGINALIZED, search_priors, rng)
    except NoWaveformError:
        raise NotIntegrableError(f"{name} has no waveform for these priors") from None
    if not isinstance(builder.route, SparseRoute):
        raise NotIntegrableError(f"{name} is no quicker: {'; '.join(reasons)}")
    if is_one_call(builder.route):
        raise NotIntegrableError(f"{name} is a slow model itself")
    return guided, builder


@dataclass(frozen=True)
class Models:
    """From the truest to the cheapest. None of the exact likelihoods marginalizes anything.

    exact, builder: the user's own.
    explorer: the same two for the model that explores, which is a guide if the user's is slow.
    searcher: the builder for the matched filter's model.
    """

    search_priors: SearchPriors
    exact: ExactTransient
    builder: GridBuilder
    explorer: tuple[ExactTransient, GridBuilder]
    searcher: GridBuilder

    @property
    def is_guided(self) -> bool:
        return self.explorer[1] is not self.builder


def choose_models(exact: ExactTransient, builder: GridBuilder, priors: SearchPriors) -> Models:
    exact = exact.unmarginalized()
    builder = replace(builder, curves=None)
    explorer = exact, builder
    if is_slow(builder.route) and priors.has_priors:
        with contextlib.suppress(NotIntegrableError):
            explorer = make_guide(exact, priors, None)
    searcher = explorer[1]
    if isinstance(route := searcher.route, SparseRoute):
        model = route.model.dominant()
        generator = explorer[0].waveform_generator
        if is_stock_model(generator):
            model = LalModel(guide_generator(generator, SEARCH_MODEL), {}, True, aligned=True)
        # The filter holds the sky at one place, where a dynamic response would be no nearer.
        response = (
            CompiledResponse(exact.interferometers) if exact.dynamic_response else route.response
        )
        searcher = replace(searcher, route=SparseRoute(model, response))
    return Models(priors, exact, builder, explorer, searcher)
