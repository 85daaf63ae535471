"""Handing what a sampler knows of its samples to Bilby's post-processing, which spares it calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.result import Result

from .._support.post_processing import around_post_processing
from .._support.types import Floats, Parameters, Point
from ..sampler.protocol import Samples


class Kept(NamedTuple):
    """One sample's marginalized parameters, and its `Samples.products` if those are known."""

    drawn: Point
    products: Floats | None


@dataclass(frozen=True)
class KeptDraws:
    """Finds a sample by its values of the sampled `keys`."""

    keys: tuple[str, ...]
    samples: dict[tuple[float, ...], Kept]

    def __call__(self, parameters: Parameters) -> Kept | None:
        return self.samples.get(tuple(parameters.get(key, np.nan) for key in self.keys))


def _with_likelihood(own: Likelihood, post_process: Callable[..., None], **options: object) -> None:
    post_process(**options | {"likelihood": own})


def keep_draws(
    result: Result,
    samples: Samples,
    marginalized: Sequence[str],
    with_draws: Callable[[KeptDraws], Likelihood],
) -> None:
    """Make the result's next post-processing use `samples.drawn`, through `with_draws`."""
    keys = tuple(result.search_parameter_keys)
    kept = {}
    for point, whole, products in zip(samples.points, samples.drawn, samples.products, strict=True):
        drawn = {key: whole[key] for key in marginalized}
        kept[tuple(point[key] for key in keys)] = Kept(drawn, products if products.size else None)
    # Bilby is about to pass the user's own likelihood, which must stay as it is.
    around_post_processing(result, partial(_with_likelihood, with_draws(KeptDraws(keys, kept))))
