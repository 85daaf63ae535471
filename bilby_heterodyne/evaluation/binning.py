"""A binning: one frequency grid with its summary data, which gives ln L and its error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from .._support.compiling import bound
from .._support.types import Complexes, Floats, Parameters, Point
from ..detectors.response import Response
from ..detectors.routes import SignalAtNodes
from ..heterodyne.frequency_grid import FrequencyGrid
from ..heterodyne.summary_data import SummaryData, WhitenedData, make_summary_data, time_weights
from ..marginalization.marginalized import Marginalization, TimeWindow
from ..waveforms.model import Polarizations
from . import call as sums
from .call import NO_CURVES, NO_LAST_BIN

#: From strain, arrival times, time weights and distance to ln L and its error's squared norm.
SignalSums: TypeAlias = Callable[[Complexes, Floats, Floats, float], tuple[float, float]]
#: The same from the polarizations, the detectors' view of the parameters, and a further delay.
BinningSums: TypeAlias = Callable[
    [Polarizations, Parameters, float, Floats, float], tuple[float, float]
]
ONE_TIME = np.ones(1)


@dataclass(frozen=True)
class Anchor:
    """A point, the detectors' view of it, and each one's exact ln L there."""

    point: Point
    view: Parameters
    values: Floats


@dataclass(frozen=True)
class Binning:
    """A grid's summary data, and what marginalization needs at its nodes.

    residual: (detectors,), the exact ln L of the reference less this grid's. Adding it gives
        equation (4) of Cornish (2021), in which only differences from the reference are
        approximated.
    last_bin: (detectors, nodes), the Nyquist bin's share of each row. Bilby's FFT leaves it out.
    curves: (detectors, nodes, curves), the calibration responses.
    """

    data: WhitenedData
    summary: SummaryData
    residual: Floats
    last_bin: Complexes
    curves: Complexes

    @property
    def grid(self) -> FrequencyGrid:
        return self.summary.grid

    def ready(self, strain: Complexes, arrival: Floats, count: int) -> "Binning":
        """The binning, with the weights for `count` time shifts of this signal in place."""
        return self

    def weights(self, marginalization: Marginalization, detectors: slice = slice(None)) -> tuple:
        """The last arguments of `sums.inner_products`."""
        summary = self.summary
        return (
            summary.d_h_weights[detectors],
            summary.pairs,
            summary.h_h_weights[detectors],
            self.last_bin[detectors] if marginalization.times else NO_LAST_BIN,
            self.curves[detectors] if marginalization.curves else None,
        )

    def fixed_arguments(self, marginalization: Marginalization) -> tuple:
        """The first arguments of `sums.log_likelihood_ratio`."""
        return (
            self.grid.demodulation,
            self.weights(marginalization),
            self.grid.stencils,
            float(self.residual.sum()),
            marginalization.phase,
            marginalization.tree,
        )

    def signal_sums(self, marginalization: Marginalization) -> SignalSums:
        example = NO_LAST_BIN, ONE_TIME, ONE_TIME, 1.0
        return bound(sums.log_likelihood_ratio, self.fixed_arguments(marginalization), example)

    def sums(
        self, marginalization: Marginalization, respond: Response, geometry: Floats | None
    ) -> BinningSums:
        if geometry is None:
            return after_response(respond, self.signal_sums(marginalization))
        strain = np.zeros(1, dtype=complex)
        fixed = (self.fixed_arguments(marginalization), geometry)
        example = strain, strain, 0j, 0j, 0.0, 0.0, 0.0, 0.0, 0.0, ONE_TIME, 1.0
        projected = bound(sums.projected_log_likelihood_ratio, fixed, example)

        def binning_sums(
            waveform: Polarizations, view: Parameters, delay: float, times: Floats, distance: float
        ) -> tuple[float, float]:
            modes, factors = waveform
            return projected(
                modes["plus"],
                modes["cross"],
                factors["plus"],
                factors["cross"],
                view["ra"],
                view["dec"],
                view["psi"],
                view["geocent_time"],
                delay,
                times,
                distance,
            )

        return binning_sums


def after_response(respond: Response, signal_sums: SignalSums) -> BinningSums:
    def binning_sums(
        waveform: Polarizations, view: Parameters, delay: float, times: Floats, distance: float
    ) -> tuple[float, float]:
        strain, arrival = respond(waveform, view)
        return signal_sums(strain, arrival + delay if delay else arrival, times, distance)

    return binning_sums


def last_bin_weights(
    grid: FrequencyGrid, data: WhitenedData, times: TimeWindow | None
) -> Complexes:
    """The weights that a `Binning` needs for the last bin under time marginalization."""
    if not (times and math.isclose(data.frequencies[-1] * times.step, 1)):
        return NO_LAST_BIN
    strain = np.zeros(data.strain.shape, dtype=complex)
    strain[:, -1] = data.strain[:, -1]
    return time_weights(grid, replace(data, strain=strain), np.zeros(1))[:, 0].copy()


def anchored(binning: Binning, signal_at: SignalAtNodes, anchors: Sequence[Anchor]) -> Binning:
    """The binning with its `residual` taken as the median over the anchors.

    The reference may lie on a thin ridge, where its error is so large that it would shift a mean.
    """
    residuals = []
    for anchor in anchors:
        if (signal := signal_at(anchor.point, anchor.view)) is not None:
            d_inner_h, h_inner_h = binning.summary.series(*binning.grid.slow_terms(signal)[:2], 1)
            residuals.append(anchor.values - (d_inner_h[:, 0].real - h_inner_h / 2))
    return replace(binning, residual=np.median(residuals or [binning.residual], axis=0))


def make_binning(
    grid: FrequencyGrid, data: WhitenedData, marginalization: Marginalization
) -> Binning:
    """The binning with no residual yet."""
    curves = marginalization.curves
    return Binning(
        data,
        make_summary_data(grid, data),
        np.zeros(len(data.strain)),
        last_bin_weights(grid, data, marginalization.times),
        curves.at(grid.frequencies) if curves else NO_CURVES,
    )


class AnyBinning(Protocol):
    """What the hierarchy asks of a binning. After a change of PSD, it is filled on demand."""

    @property
    def grid(self) -> FrequencyGrid: ...

    @property
    def data(self) -> WhitenedData: ...

    @property
    def residual(self) -> Floats: ...

    def ready(self, strain: Complexes, arrival: Floats, count: int) -> Binning: ...

    def sums(
        self, marginalization: Marginalization, respond: Response, geometry: Floats | None
    ) -> BinningSums:
        """The function that gives ln L and its error from a waveform.

        `geometry` is the detectors', if `respond` does nothing but `project` with it.
        """
