"""Routes from parameters to the strain at the nodes, and the choice of the fastest right one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..aliases import Complexes, Floats, Parameters, Signal
from ..quadrature.grid import WhitenedData
from ..quadrature.spacing import pilot_bins
from .lal_source import STOCK_MODELS, LalSource, stock_arguments
from .projection import CompiledResponse, is_stock_detector
from .response import OwnResponse, unshifting
from .sources import Source, SourceAtNodes, SparseSource, is_plain_generator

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
        return self._joined(self.source.at(frequencies), frequencies)

    def carrier_at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        return self._joined(self.source.carrier_at(frequencies), frequencies)

    def _joined(self, source: SourceAtNodes, frequencies: Sequence[Floats]) -> SignalAtNodes:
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


def _candidates(full: FullRoute, modes: set[str]) -> Iterator[SparseRoute]:
    generator, interferometers = full.generator, full.interferometers
    stock = generator.frequency_domain_source_model in STOCK_MODELS
    source: Source = LalSource(generator) if stock else SparseSource(generator)
    if modes == {"plus", "cross"} and all(map(is_stock_detector, interferometers)):
        yield SparseRoute(source, CompiledResponse(interferometers))
    yield SparseRoute(source, OwnResponse(interferometers))


def _disagreement(
    route: SparseRoute,
    nodes: Floats,
    weights: Floats,
    trials: Sequence[tuple[Parameters, Parameters, Complexes]],
) -> str | None:
    """Why the route does not give the user's strain at the nodes, or None if it does."""
    try:
        signal_at = route.at([nodes] * len(route.harmonics))
        signals = [signal_at(parameters, view) for parameters, view, _ in trials]
    except Exception as error:  # A user's model may fail in any way on an array it was not made for.
        return f"raised {type(error).__name__}: {error}"
    for signal, (_, _, expected) in zip(signals, trials, strict=True):
        if signal is None:
            return "gave no waveform"
        strain = signal[0].reshape(len(expected), -1, len(nodes)).sum(axis=1)
        strain = strain * np.exp(-2j * np.pi * np.outer(signal[1], nodes))
        miss, size = (np.linalg.norm(each * weights) for each in (strain - expected, expected))
        if not miss <= AGREEMENT * size:
            return f"differed from the full grid by {miss / size:.0%}"
    return None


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
    trials = []
    for parameters, view in points:
        strain = full.strain(parameters, view, bins)
        assert strain is not None, "the points are chosen to have a waveform"
        trials.append((parameters, view, strain))
    modes = set(full.generator.frequency_domain_strain(dict(points[-1][0])))
    weights = data.whitening[:, pilot] * np.sqrt(np.gradient(nodes))
    reasons = []
    for route in _candidates(full, modes):
        fault = _disagreement(route, nodes, weights, trials)
        if fault is None:
            return route, reasons
        reasons.append(f"on sparse frequencies it {fault} ({route.description})")
    return full, reasons[-1:]
