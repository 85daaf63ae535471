"""A quick look at where the samples lie on the sky."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from .._support.types import Floats


def sky_map(ra: Floats, dec: Floats, truth: tuple[float, float]) -> Figure:
    """All the sky, and beside it the 50% and 90% regions near `truth`. Angles are in radians."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    whole = figure.add_subplot(1, 5, (1, 3), projection="mollweide")
    near = figure.add_subplot(1, 5, (4, 5))
    # Right ascension grows to the left, as on the sky.
    whole.plot(np.pi - ra, dec, ".", markersize=2, label="Samples")
    whole.plot(np.pi - truth[0], truth[1], "+", color="C3", markersize=12, label="Injection")
    whole.set_xticks(np.pi - np.radians(np.arange(60, 360, 60)), [f"{h}h" for h in range(4, 24, 4)])
    whole.grid(alpha=0.3)
    whole.legend(loc="upper right", bbox_to_anchor=(1, 1.1))

    offset = (ra - truth[0] + np.pi) % (2 * np.pi) - np.pi
    points = np.degrees([truth[0] + offset, dec])
    low, high = np.quantile(points, [0.02, 0.98], axis=1)
    x, y = np.meshgrid(*np.linspace(1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low, 80).T)
    density = gaussian_kde(points)
    levels = np.quantile(density(points), [0.1, 0.5])
    near.plot(*points, ".", markersize=2, alpha=0.4)
    near.contour(x, y, density([x.ravel(), y.ravel()]).reshape(x.shape), levels, colors="k")
    near.plot(*np.degrees(truth), "+", color="C3", markersize=14)
    near.set(xlim=(x.max(), x.min()), ylim=(y.min(), y.max()), title="The 50% and 90% regions")
    near.set(xlabel="Right ascension [deg]", ylabel="Declination [deg]")
    return figure
