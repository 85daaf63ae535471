"""Routes from parameters to the strain at the nodes, and the choice of the fastest right one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..aliases import Complexes, Floats, Parameters, Signal
from ..quadrature.grid import Grid, WhitenedData
from ..quadrature.spacing import pilot_bins
from ..quadrature.sums import Totals
from .harmonics import mode_groups
from .lal_source import STOCK_MODELS, LalSource, may_be_separable, stock_arguments
from .projection import CompiledResponse, is_stock_detector
from .response import OwnResponse, unshifting
from .sources import (
    Polarizations,
    Source,
    SourceAtNodes,
    SparseSource,
    is_plain_generator,
    own_harmonics,
)

#: Takes the source's parameters and the detectors' view of them, in which the sky position and
#: time are geocentric. Returns None where the model has no waveform.
SignalAtNodes: TypeAlias = Callable[[Parameters, Parameters], Signal | None]

#: A route must match the user's strain to this fraction. A wrong one is out by far more, and the
#: check against the exact likelihood at the end of set-up judges the finer differences.
AGREEMENT = 0.01


@dataclass(frozen=True)
class SparseRoute:
    source: Source
    response: CompiledResponse | OwnResponse

    @property
    def name(self) -> str:
        tuned = isinstance(self.source, LalSource) and isinstance(self.response, CompiledResponse)
        return "tuned" if tuned else "general"

    @property
    def description(self) -> str:
        return f"waveform: {self.source.name}; detector response: {self.response.name}"

    @property
    def harmonics(self) -> tuple[str, ...]:
        return self.source.harmonics

    def at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        return self.joined(self.source.at(frequencies), frequencies)

    def carrier_at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        return self.joined(self.source.carrier_at(frequencies), frequencies)

    def totals_at(self, grid: Grid) -> Callable[[Polarizations, Parameters], Totals]:
        """From the source's polarizations and the detectors' view to the grid's sums."""
        if isinstance(self.response, CompiledResponse) and (fused := self.response.totals_at(grid)):
            return fused
        respond = self.response.at(grid.layout.harmonic_frequencies)
        return lambda polarizations, view: grid.totals(respond(polarizations, view))

    def joined(self, source: SourceAtNodes, frequencies: Sequence[Floats]) -> SignalAtNodes:
        respond = self.response.at(frequencies)

        def signal(parameters: Parameters, view: Parameters) -> Signal | None:
            polarizations = source(parameters)
            return None if polarizations is None else respond(polarizations, view)

        return signal


@dataclass(frozen=True)
class FullRoute:
    """The user's generator and detectors on the full grid, read off at the nodes. Never faster."""

    generator: Any
    interferometers: Sequence[Any]
    name = "exact"
    description = "Bilby's exact likelihood on every frequency bin"
    harmonics = ("all",)

    def strain(self, parameters: Parameters, view: Parameters, bins: Any) -> Complexes | None:
        """(detectors, bins), with the time shifts."""
        modes = self.generator.frequency_domain_strain(dict(parameters))
        if modes is None:
            return None
        rows = [ifo.get_detector_response(modes, dict(view))[bins] for ifo in self.interferometers]
        return np.array(rows, dtype=complex)

    def at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        bins = np.searchsorted(self.interferometers[0].frequency_array, frequencies[0])
        split = unshifting(self.interferometers, frequencies[0])

        def signal(parameters: Parameters, view: Parameters) -> Signal | None:
            strain = self.strain(parameters, view, bins)
            return None if strain is None else split(strain, view)

        return signal

    carrier_at = at


Route: TypeAlias = SparseRoute | FullRoute


def waveform_range(generator: Any) -> tuple[float, float]:
    """The frequencies outside which the source model is known to be zero."""
    if generator.frequency_domain_source_model in STOCK_MODELS and is_plain_generator(generator):
        arguments = stock_arguments(generator)
        return arguments["minimum_frequency"], arguments["maximum_frequency"]
    return 0.0, np.inf


def _sources(generator: Any) -> tuple[Source, Source | None]:
    """The model taken whole, and harmonic by harmonic if it has any."""
    if generator.frequency_domain_source_model in STOCK_MODELS:
        groups = mode_groups(stock_arguments(generator))
        return LalSource(generator, {}), LalSource(generator, groups) if groups else None
    count = len(own_harmonics(generator))
    return SparseSource(generator, 0), SparseSource(generator, count) if count else None


def count_harmonics(generator: Any) -> int:
    whole, split = _sources(generator)
    return len((split or whole).harmonics)


@dataclass(frozen=True)
class Trials:
    """The user's own strain at a few points, to try routes against.

    weights: (detectors, nodes), for the noise-weighted norm.
    cases: the parameters, their view, and the (detectors, nodes) strain.
    """

    nodes: Floats
    weights: Floats
    cases: list[tuple[Parameters, Parameters, Complexes]]

    def miss(self, route: SparseRoute) -> tuple[float, str]:
        """The route's worst relative error, and that in words."""
        try:
            signal_at = route.at([self.nodes] * len(route.harmonics))
            signals = [signal_at(parameters, view) for parameters, view, _ in self.cases]
        except Exception as error:  # A model may fail in any way on an array it was not made for.
            return np.inf, f"raised {type(error).__name__}: {error}"
        misses = []
        for signal, (_, _, expected) in zip(signals, self.cases, strict=True):
            if signal is None:
                return np.inf, "gave no waveform"
            strain = signal[0].reshape(len(expected), -1, len(self.nodes)).sum(axis=1)
            strain = strain * np.exp(-2j * np.pi * np.outer(signal[1], self.nodes))
            miss, size = (
                np.linalg.norm(each * self.weights) for each in (strain - expected, expected)
            )
            misses.append(miss / (size + 1e-300))
        worst = float(np.nan_to_num(misses, nan=np.inf).max())
        return worst, f"differed from the full grid's by {worst:.2g} of its norm"


def choose_route(
    full: FullRoute, data: WhitenedData, points: Sequence[tuple[Parameters, Parameters]]
) -> tuple[Route, list[str]]:
    """The fastest route that reproduces the user's strain at `points`, and why none is faster."""
    if not is_plain_generator(full.generator):
        return full, ["the generator is a time-domain one or has its own methods"]
    width = data.frequencies[1] - data.frequencies[0]
    # Without the band's ends, which catches a model that depends on where its array stops.
    pilot = pilot_bins(len(data.frequencies), data.frequencies[0] / width, 200)
    pilot = pilot[1:-1] if len(pilot) > 4 else pilot
    nodes = data.frequencies[pilot]
    bins = np.searchsorted(full.interferometers[0].frequency_array, nodes)
    cases = []
    for parameters, view in points:
        strain = full.strain(parameters, view, bins)
        assert strain is not None, "the points are chosen to have a waveform"
        cases.append((parameters, view, strain))
    modes = set(full.generator.frequency_domain_strain(dict(points[-1][0])))
    trials = Trials(nodes, data.whitening[:, pilot] * np.sqrt(np.gradient(nodes)), cases)
    responses: list[CompiledResponse | OwnResponse] = [OwnResponse(full.interferometers)]
    if modes == {"plus", "cross"} and all(map(is_stock_detector, full.interferometers)):
        responses.insert(0, CompiledResponse(full.interferometers))
    whole, split = _sources(full.generator)
    reasons: list[str] = []
    for response in responses:
        miss, fault = trials.miss(SparseRoute(whole, response))
        if split:
            parts_miss, parts_fault = trials.miss(SparseRoute(split, response))
            # A weak harmonic that is left out shows only beside the whole model's own error.
            if parts_miss <= min(2 * miss + 1e-5, AGREEMENT):
                return SparseRoute(split, response), reasons
            if miss <= AGREEMENT:
                reasons.append(
                    "the model's harmonics do not add up to its waveform, so one carrier must "
                    f"follow them all: their sum {parts_fault}"
                )
        if miss <= AGREEMENT:
            if isinstance(whole, LalSource) and may_be_separable(full.generator):
                separated = SparseRoute(replace(whole, separable=True), response)
                if trials.miss(separated)[0] <= miss + 1e-9:
                    return separated, reasons
            return SparseRoute(whole, response), reasons
        reasons = [
            f"on sparse frequencies the strain {fault} ({SparseRoute(whole, response).description})"
        ]
    return full, reasons
