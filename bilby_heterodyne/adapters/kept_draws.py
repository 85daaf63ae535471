"""Handing a sampler's own draws of the marginalized parameters to Bilby's post-processing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.result import Result

from .._support.types import Parameters, Point
from ..sampler.protocol import Samples


@dataclass(frozen=True)
class DrawnAlready:
    """Marginalized parameters, by the values that their sample has for the sampled `keys`."""

    keys: tuple[str, ...]
    drawn: dict[tuple[float, ...], Point]

    def __call__(self, parameters: Parameters) -> Point | None:
        found = self.drawn.get(tuple(parameters.get(key, np.nan) for key in self.keys))
        return None if found is None else {**parameters, **found}


def _post_process(
    result: Result, own: Likelihood, likelihood: object = None, **options: object
) -> None:
    type(result).samples_to_posterior(result, likelihood=own, **options)


def keep_draws(
    result: Result,
    samples: Samples,
    marginalized: Sequence[str],
    with_draws: Callable[[DrawnAlready], Likelihood],
) -> None:
    """Make the result's next post-processing use `samples.drawn`, through `with_draws`."""
    keys = tuple(result.search_parameter_keys)
    drawn = {
        tuple(point[key] for key in keys): {key: whole[key] for key in marginalized}
        for point, whole in zip(samples.points, samples.drawn, strict=True)
    }
    # Bilby is about to pass the user's own likelihood, which must stay as it is.
    own = with_draws(DrawnAlready(keys, drawn))
    result.samples_to_posterior = partial(_post_process, result, own)
