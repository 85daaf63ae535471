"""Bands of frequency bins, the nodes that sample them, and the polynomial fit in each.

The fit is equations (10) and (11) of Cornish (2021).
"""

from dataclasses import dataclass

import numpy as np

from .._support.types import Floats, Integers
from .legendre import discrete_legendre
from .spacing import snapped


@dataclass(frozen=True)
class Bands:
    """Neighbouring bands share the node on their edge. That bin is summed in the upper band.

    edges: (bands + 1,) bin numbers.
    nodes: (nodes,) bin numbers, ascending.
    members: (bands, samples) each band's samples, as indices of `nodes`.
    fit: (bands, order + 1, samples) takes the samples to the Legendre coefficients.
    """

    edges: Integers
    nodes: Integers
    members: Integers
    fit: Floats

    @property
    def order(self) -> int:
        return self.fit.shape[1] - 1


def make_bands(edges: Integers, order: int, samples: int, origin: int | None = None) -> Bands:
    """Evenly sampled bands. A band with fewer bins than `samples` repeats some of them.

    With an `origin`, the inner edges and all the nodes are `snapped`.
    """
    if origin is not None:
        # A sliver at the end would have no round numbers.
        if len(edges) > 3 and 4 * (edges[-1] - edges[-2]) < edges[-2] - edges[-3]:
            edges = np.delete(edges, -2)
        edges = np.r_[edges[0], snapped(edges, origin)[1:-1], edges[-1]]
    lengths = np.diff(edges)[:, np.newaxis]
    bins = edges[:-1, np.newaxis] + np.rint(lengths * np.linspace(0, 1, samples)).astype(np.int64)
    nodes, members = np.unique(bins, return_inverse=True)
    members = members.reshape(bins.shape)
    if origin is not None:
        nodes = np.where(np.isin(nodes, edges[1:-1]), nodes, snapped(nodes, origin))
    offsets = nodes[members] - edges[:-1, np.newaxis]
    kinds, kind = np.unique(np.c_[lengths, offsets], axis=0, return_inverse=True)
    # By SVD: the plain inverse for order + 1 samples, and least squares for more.
    fit = np.linalg.pinv(discrete_legendre(kinds[:, 1:], kinds[:, :1], order))
    return Bands(edges, nodes, members, fit[kind.ravel()].astype(float))


def error_stencils(bands: Bands, cumulative_power: Floats) -> tuple[Integers, Floats, Floats]:
    """Estimate the fit's error from the nodes alone.

    How far a band's polynomial misses the next node outside it measures the first Legendre
    coefficient left out. With `cumulative_power` (detectors, bins + 1), the running sum of the
    squared whitened carrier, the squared norm of the strain's error is about
    ``sum(power * abs(sum(values * z[nodes], axis=-1)) ** 2)``.

    Returns `nodes` and `values`, (2 bands, samples + 1), and `power`, (detectors, 2 bands).
    Stencils 2b and 2b + 1 look below and above band b.
    """
    low = bands.edges[:-1, np.newaxis]
    length = np.diff(bands.edges)[:, np.newaxis]
    sampled = discrete_legendre(bands.nodes[bands.members] - low, length, bands.order + 1)

    def fit_and_miss(bins: Floats | Integers) -> tuple[Floats, Floats]:
        basis = discrete_legendre(bins - low, length, bands.order + 1)
        cardinal = basis[..., :-1] @ bands.fit
        return cardinal, basis[..., -1] - np.einsum("bks,bs->bk", cardinal, sampled[..., -1])

    outside = np.column_stack([bands.members[:, 0] - 1, bands.members[:, -1] + 1])
    outside[0, 0], outside[-1, 1] = outside[0, 1], outside[-1, 0]
    outside = outside.clip(0, len(bands.nodes) - 1)
    cardinal, miss = fit_and_miss(bands.nodes[outside])
    values = np.concatenate([-cardinal, np.ones((*miss.shape, 1))], axis=-1)
    values *= np.divide(1, miss, out=np.zeros_like(miss), where=abs(miss) > 1e-9)[..., np.newaxis]
    members = np.repeat(bands.members[:, np.newaxis], 2, axis=1)
    nodes = np.concatenate([members, outside[..., np.newaxis]], axis=-1)

    cuts = low + np.rint(length * np.linspace(0, 1, 4 * bands.order + 5)).astype(np.int64)
    _, shape = fit_and_miss((cuts[:, :-1] + cuts[:, 1:] - 1) / 2)
    power = np.sum(np.diff(cumulative_power[:, cuts]) * shape**2, axis=-1)
    width = nodes.shape[-1]
    return nodes.reshape(-1, width), values.reshape(-1, width), np.repeat(power / 2, 2, axis=1)
