"""The final grids: the paper's, that grid refined for the posterior, and finer ones beyond it."""

from collections.abc import Sequence

import numpy as np

from ..aliases import Floats, Parameters
from ..ladder import allowed_norm
from ..marginalization.distance import HIGH, LOW
from ..marginalization.scheme import Scheme
from ..options import Settings
from ..quadrature.layout import Layout, make_layout
from ..quadrature.spacing import envelope, linear_spacing, split_bands
from ..reference.space import Space
from ..reference.workshop import Workshop

#: The paper's spacing is found on this many bins, evenly spaced in log frequency.
PILOT = 4096
#: The first grid holds each probe's error norm to this fraction of `max_error`.
MARGIN = 0.11
#: No finer grid has more nodes than this for each harmonic, nor than half the bins.
MOST_NODES = 6000


def paper_layout(
    workshop: Workshop, space: Space, reference: Parameters, probes: Sequence[Parameters],
    settings: Settings,
) -> Layout:  # fmt: skip
    """The dynamic spacing that follows the probes to the relative tolerance."""
    carriers, pilot = workshop.carriers(space, reference), workshop.pilot(PILOT)
    rows, harmonics = workshop.rows(space, reference), len(carriers.strain)
    dense = make_layout(carriers, [pilot] * harmonics, rows, 1, 2)
    signals = map(workshop.sampler(dense.harmonic_frequencies), [reference, *probes])
    terms = np.array([dense.slow_terms_at(signal) for signal in signals if signal is not None])
    terms = terms.reshape(*terms.shape[:2], harmonics, len(pilot))
    # Each harmonic's typical size stands in for the reference, which may vanish.
    power = dense.node_power.reshape(-1, harmonics, len(pilot))
    total = np.maximum(power.sum(axis=-1), 1e-300)
    size = np.sum(np.mean(abs(terms) ** 2, axis=0) * power, axis=-1) / total
    density = np.einsum("dh,dhn->hn", size, power) / np.gradient(pilot)
    mean = np.sum(size * total) / len(carriers.frequencies)
    differences = (terms[:1] - terms) / np.sqrt(np.maximum(size, 1e-300))[..., np.newaxis]
    edges = []
    for harmonic in range(harmonics):
        tolerance = settings.tolerance * mean / np.maximum(density[harmonic], 1e-12 * mean + 1e-300)
        curves = differences[:, :, harmonic].reshape(-1, len(pilot))
        own = envelope(linear_spacing(pilot, curves, tolerance), settings.order)
        # The error estimate looks from each band into its neighbour.
        edges.append(own if len(own) > 2 else split_bands(own))
    return make_layout(carriers, edges, rows, settings.order, settings.samples_per_band)


def posterior_layout(
    workshop: Workshop,
    layout: Layout,
    probes: Sequence[Parameters],
    drops: Floats,
    max_error: float,
) -> Layout:
    """`layout`, refined until each probe, `drops` below the peak, is well within the error."""
    allowed = np.array(
        [max(allowed_norm(drop, max_error) / 2, MARGIN * max_error) for drop in drops]
    )
    allowed[drops < 20] = MARGIN * max_error
    bins = len(workshop.data.frequencies) * len(layout.bands)
    return workshop.resolve(layout, probes, lambda _: allowed, min(bins, 8 * MOST_NODES))


def outer_layouts(
    workshop: Workshop,
    layout: Layout,
    scheme: Scheme,
    tail: tuple[Sequence[Parameters], Floats],
    prior: Sequence[Parameters],
    peak: float,
    max_error: float,
) -> list[Layout]:
    """Ever finer layouts: for the `tail` points with their drops, then for more of the prior."""
    most = min(MOST_NODES, len(workshop.data.frequencies) // 2) * len(layout.bands)
    tail_allowed = np.array([allowed_norm(drop, max_error) for drop in tail[1]])

    def prior_allowed(snr: Floats) -> Floats:
        counted = snr
        if len(scheme.tree):  # Noise decides the amplitude that counts, within the prior's range.
            unit = snr * np.array([point["luminosity_distance"] for point in prior])
            counted = np.clip(5.0, unit * scheme.tree[1, LOW], unit * scheme.tree[1, HIGH])
        norms = [allowed_norm(peak + each**2 / 2, max_error) for each in counted]
        return np.array(norms) * snr / counted

    steps = [
        (tail[0], lambda _: 0.7 * tail_allowed, 0.9),
        (prior, lambda snr: 0.8 * prior_allowed(snr), 0.7),
        (prior, lambda snr: 0.5 * prior_allowed(snr), 1.0),
    ]
    layouts = [layout]
    for points, allowed, coverage in steps:
        layout = workshop.resolve(layout, points, allowed, most, coverage)
        # A rung that is little coarser than the next is not worth its own waveform call.
        if len(layouts) > 1 and layouts[-1].size < 1.5 * layouts[-2].size:
            layouts[-1] = layout
        elif layout.size > layouts[-1].size:
            layouts.append(layout)
    # One more, for the rare points that no probe foresaw.
    if 2 * layout.size <= min(most, workshop.affordable_nodes(layout.rows)):
        layouts.append(layout.with_edges([split_bands(each) for each in layout.edges]))
    return layouts[1:]
