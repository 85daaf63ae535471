"""What Bilby's post-processing asks of a sample, answered from the sampler's draws or the nodes."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.result import Result
from bilby.gw.detector import Interferometer

from .._support.bilby_hooks import around_post_processing
from .._support.types import Floats, Parameters, Point
from ..detectors.calibration import calibrated_for
from ..evaluation.call import curve_average
from ..evaluation.hierarchy import GridHierarchy, Terms
from ..marginalization.marginalized import Marginalization
from ..smc.protocol import Samples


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


def kept_values(kept: Kept | None, marginalization: Marginalization) -> list[float]:
    """Each detector's own ln L ratio, if the sampler has kept the sample's inner products."""
    if kept is None or kept.products is None:
        return []
    return [marginalization.value(own, kept.drawn) for own in kept.products]


def node_values(
    hierarchy: GridHierarchy | None, ifos: Sequence[Interferometer], parameters: Parameters
) -> list[float]:
    """The same from the nodes, if they resolve it and every detector's calibration is given."""
    if not (hierarchy and all(calibrated_for(ifo, parameters) is ifo for ifo in ifos)):
        return []
    if not isinstance(terms := hierarchy.terms(parameters), Terms):
        return []
    return [curve_average(terms.curve_values(slice(d, d + 1))) for d in range(len(ifos))]


def kept_products(
    kept: Kept | None, source: Parameters, detector: int
) -> tuple[complex, float] | None:
    """One detector's sum(conj(d) h) and (h|h), if `source` is the kept sample as it was drawn."""
    if kept is None or kept.products is None:
        return None
    if any(source.get(key) != value for key, value in kept.drawn.items()):
        return None
    real, imag, power = kept.products[detector]
    return complex(real, imag), power


def node_products(
    hierarchy: GridHierarchy | None,
    source: Parameters,
    seen: Parameters,
    detector: int,
    marginalized: tuple[str, ...],
) -> tuple[complex, float] | None:
    """The same from the nodes. See `GridHierarchy.detector_products`."""
    with contextlib.suppress(KeyError):  # Another detector's calibration is not given.
        found = hierarchy and hierarchy.detector_products(source, seen, detector, marginalized)
        if isinstance(found, tuple):
            return found
    return None
