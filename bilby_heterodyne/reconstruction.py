"""Drawing the marginalized parameters of a sample back, on the nodes."""

import numpy as np

from .aliases import Floats, Parameters, Point
from .ladder import Ladder, Terms
from .marginalization.draws import draw_distance, draw_index, draw_phase, draw_time
from .marginalization.folding import fold_each
from .marginalization.scheme import Scheme


def _time(
    terms: Terms, scheme: Scheme, curve: int, start: float, rng: np.random.Generator
) -> float:
    """`start` is the GPS time at which the waveform was made."""
    times, curves = scheme.times, terms.rung.curves
    assert times is not None
    weighted = [terms.weighted(index) for index in range(len(terms.slow))]
    if curves is not None:
        weighted = [each * own[:, curve] for each, own in zip(weighted, curves, strict=True)]
    power, first = terms.products()[1][curve], times.first * times.step

    def log_likelihood(x: Floats) -> Floats:
        return fold_each(x, np.full(len(x), power), scheme.phase, scheme.tree)

    delay = draw_time(
        np.sum(weighted, axis=0) * terms.scale, terms.rung.grid.layout.frequencies, times.step,
        log_likelihood, scheme.phase, lambda later: times.prior.prob(start + (first + later)), rng,
    )  # fmt: skip
    return start + (first + delay)


def reconstruct(ladder: Ladder, parameters: Parameters, rng: np.random.Generator) -> Point | None:
    """The sample with calibration, time, distance and phase drawn in turn, as Bilby orders them."""
    scheme = ladder.scheme
    point = {key: value for key, value in parameters.items() if key != "recalib_index"}
    if scheme.times or scheme.curves:
        if (found := ladder.resolve(point)) is None or not np.isfinite(found[2]):
            return None
        curve = 0
        if scheme.curves:
            point["recalib_index"] = curve = draw_index(found[1].curve_values(scheme)[0], rng)
        if scheme.times:
            start = point["geocent_time"] + (point["time_jitter"] if scheme.times.jitter else 0.0)
            point["geocent_time"] = _time(found[1], scheme, curve, start, rng)
    if ladder.view:
        point = dict(ladder.view(point))
    if len(scheme.tree) or scheme.phase:
        if (products := ladder.inner_products(point, point, scalable=True)) is None:
            return None
        overlap, power = products[0].sum(), products[1].sum()
        if len(scheme.tree):
            old = point["luminosity_distance"]
            x = old * (abs(overlap) if scheme.phase else overlap.real)
            new = draw_distance(x, power * old**2, scheme.phase, scheme.distance_prior, rng)
            point["luminosity_distance"], overlap = new, overlap * old / new
        if scheme.phase:
            point["phase"] = (point["phase"] + draw_phase(overlap, rng)) % (2 * np.pi)
    return point
