"""Drawing the marginalized parameters of a sample back, on the nodes."""

import numpy as np

from .._support.types import Floats, Parameters, Point
from ..marginalization.averages import marginalize_each
from ..marginalization.draws import draw_distance, draw_index, draw_phase, draw_time
from .hierarchy import GridHierarchy, Terms, Unanswered


def _time(terms: Terms, curve: int, start: float, rng: np.random.Generator) -> float:
    """`start` is the GPS time at which the waveform was made."""
    level = terms.level
    times = terms.marginalization.times
    count = len(terms.time_weights)
    phase = terms.marginalization.phase
    tree = terms.marginalization.tree
    assert times is not None
    slow = terms.slow * (level.curves[..., curve] if terms.marginalization.curves else 1)
    each = zip(level.summary.d_h_weights, terms.rows, slow, strict=True)
    weighted = np.sum([weights[row : row + count] * own for weights, row, own in each], axis=0)
    h_inner_h = terms.inner_products()[1][curve] * terms.distance**2
    first = times.first * times.step

    def log_likelihood(x: Floats) -> Floats:
        return marginalize_each(x, np.full(len(x), h_inner_h), phase, tree)

    delay = draw_time(
        weighted * terms.distance,
        level.grid.frequencies,
        times.step,
        log_likelihood,
        phase,
        lambda later: times.prior.prob(start + (first + later)),
        rng,
    )
    return start + (first + delay)


def reconstruct(
    hierarchy: GridHierarchy, parameters: Parameters, rng: np.random.Generator
) -> Point | Unanswered:
    """The sample with calibration, time, distance and phase drawn in turn, as Bilby orders them."""
    marginalization = hierarchy.marginalization
    times = marginalization.times
    phase = marginalization.phase
    point = {key: value for key, value in parameters.items() if key != "recalib_index"}
    if times or marginalization.curves:
        if isinstance(terms := hierarchy.terms(point), Unanswered):
            return terms
        if not np.isfinite((values := terms.curve_values()).max()):
            return Unanswered.OUTSIDE_TABLE
        curve = 0
        if marginalization.curves:
            point["recalib_index"] = curve = draw_index(values, rng)
        if times:
            start = point["geocent_time"] + (point["time_jitter"] if times.jitter else 0.0)
            point["geocent_time"] = _time(terms, curve, start, rng)
    point = dict(hierarchy.signals.frame.view(point))
    if len(marginalization.tree) or phase:
        terms = hierarchy.partial_terms(point, point, ("phase", "luminosity_distance"))
        if isinstance(terms, Unanswered):
            return terms
        d_inner_h, h_inner_h = (each.sum() for each in terms.inner_products())
        if len(marginalization.tree):
            old = point["luminosity_distance"]
            x = old * (abs(d_inner_h) if phase else d_inner_h.real)
            new = draw_distance(x, h_inner_h * old**2, phase, marginalization.distance_prior, rng)
            point["luminosity_distance"] = new
            d_inner_h = d_inner_h * old / new
        if phase:
            point["phase"] = (point["phase"] + draw_phase(d_inner_h, rng)) % (2 * np.pi)
    return point
