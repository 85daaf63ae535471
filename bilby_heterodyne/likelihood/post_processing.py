"""What Bilby's post-processing asks of a sample, answered without a waveform on the full grid."""

import contextlib
from collections.abc import Sequence

from bilby.gw.detector import Interferometer

from .._support.types import Parameters
from ..adapters.kept_draws import Kept
from ..detectors.calibration import calibrated_for
from ..evaluation.hierarchy import GridHierarchy, Terms
from ..evaluation.sums import curve_average
from ..marginalization.marginalized import Marginalization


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
