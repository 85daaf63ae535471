"""Routes from parameters to the strain at the nodes, and the choice of the fastest right one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias

import numpy as np
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer

from .._support.types import Complexes, Floats, Integers, Modes, Parameters, Signal
from ..heterodyne.spacing import snapped
from ..heterodyne.summary_data import WhitenedData
from ..waveforms.lal_model import (
    STOCK_MODELS,
    LalModel,
    may_be_separable,
    stock_arguments,
    stock_traits,
)
from ..waveforms.model import Polarizations, WaveformAtNodes, WaveformModel, mode_groups
from ..waveforms.phase_harmonics import PhaseHarmonics
from ..waveforms.source_model import (
    FEWEST_BINS,
    EvenGridModel,
    SourceModel,
    is_plain_generator,
    own_harmonics,
)
from ..waveforms.traits import names_approximant, traits_of
from .dynamic import DynamicResponse
from .response import CompiledResponse, OwnResponse, Response, is_stock_detector, unshifting

#: Takes the source's parameters and the detectors' view of them, in which the sky position and
#: time are geocentric. Returns None where the model has no waveform.
SignalAtNodes: TypeAlias = Callable[[Parameters, Parameters], Signal | None]

#: A model taken whole, and harmonic by harmonic if it has any.
Candidate: TypeAlias = tuple[WaveformModel, WaveformModel | None]

DetectorResponse: TypeAlias = CompiledResponse | DynamicResponse | OwnResponse

#: A route must match the user's strain to this fraction. A wrong one is out by far more, and the
#: check against the exact likelihood at the end of set-up judges the finer differences.
AGREEMENT = 0.01
#: A model on even grids is tried on no finer one than every so many bins.
TRIAL_STRIDE = 4


def joined(waveform: WaveformAtNodes, respond: Response) -> SignalAtNodes:
    def signal(parameters: Parameters, view: Parameters) -> Signal | None:
        polarizations = waveform(parameters)
        return None if polarizations is None else respond(polarizations, view)

    return signal


@dataclass(frozen=True)
class SparseRoute:
    """A waveform model and a detector response that both work on the nodes alone."""

    model: WaveformModel
    response: DetectorResponse

    @property
    def name(self) -> str:
        tuned = isinstance(self.model, LalModel) and not isinstance(self.response, OwnResponse)
        return "tuned" if tuned else "general"

    @property
    def description(self) -> str:
        return f"waveform: {self.model.name}; detector response: {self.response.name}"

    @property
    def harmonics(self) -> tuple[str, ...]:
        return self.model.harmonics

    def at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        return joined(*self.parts_at(frequencies))

    def carrier_at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        return joined(self.model.carrier_at(frequencies), self.response.at(frequencies))

    def parts_at(self, frequencies: Sequence[Floats]) -> tuple[WaveformAtNodes, Response]:
        return self.model.at(frequencies), self.response.at(frequencies)


@dataclass(frozen=True)
class FullRoute:
    """The user's generator and detectors on the full grid, read off at the nodes. Never faster.

    dynamic: the response, unless it is each detector's own.
    """

    generator: WaveformGenerator
    interferometers: Sequence[Interferometer]
    dynamic: DynamicResponse | None
    name = "exact"
    description = "Bilby's exact likelihood on every frequency bin"
    harmonics = ("all",)

    def strain(self, modes: Modes, view: Parameters, bins: Integers) -> Complexes:
        """(detectors, bins), with the time shifts, from the polarizations on the full grid."""
        ifos = self.interferometers
        if self.dynamic:
            rows = [self.dynamic.on_full_grid(modes, ifo, view)[bins] for ifo in ifos]
        else:
            rows = [ifo.get_detector_response(modes, dict(view))[bins] for ifo in ifos]
        return np.array(rows, dtype=complex)

    def parts_at(self, frequencies: Sequence[Floats]) -> tuple[WaveformAtNodes, Response]:
        bins = np.searchsorted(self.interferometers[0].frequency_array, frequencies[0])
        split = unshifting(self.interferometers, frequencies[0])

        def waveform(parameters: Parameters) -> Polarizations | None:
            modes = self.generator.frequency_domain_strain(dict(parameters))
            return None if modes is None else (modes, {})

        return waveform, lambda whole, view: split(self.strain(whole[0], view, bins), view)

    def at(self, frequencies: Sequence[Floats]) -> SignalAtNodes:
        return joined(*self.parts_at(frequencies))

    carrier_at = at


Route: TypeAlias = SparseRoute | FullRoute


def route_for(full: FullRoute, route: Route) -> Route:
    """A route like one that was tried on fewer bins, for the generator and detectors of `full`."""
    if isinstance(route, FullRoute):
        return full
    model = replace(route.model, generator=full.generator)  # type: ignore[type-var]
    return SparseRoute(model, full.dynamic or type(route.response)(full.interferometers))  # type: ignore[call-arg]


def is_one_call(route: Route | None) -> bool:
    """Whether it calls a costly LAL model once for all its harmonics."""
    model = route.model if isinstance(route, SparseRoute) else None
    return isinstance(model, LalModel) and model.one_call


def needs_even_grids(route: Route) -> bool:
    model = route.model if isinstance(route, SparseRoute) else None
    return isinstance(model.whole if isinstance(model, PhaseHarmonics) else model, EvenGridModel)


def has_fixed_cost(route: Route) -> bool:
    """Whether it calls a LAL model that takes milliseconds, however few the nodes."""
    model = route.model if isinstance(route, SparseRoute) else None
    return isinstance(model, LalModel) and stock_traits(model.generator).costly


def is_slow(route: Route) -> bool:
    """Whether a call takes milliseconds, so that a guide is worth having."""
    return not isinstance(route, SparseRoute) or needs_even_grids(route) or has_fixed_cost(route)


def waveform_range(generator: WaveformGenerator) -> tuple[float, float]:
    """The frequencies outside which the source model is known to be zero."""
    if generator.frequency_domain_source_model in STOCK_MODELS and is_plain_generator(generator):
        arguments = stock_arguments(generator)
        return arguments["minimum_frequency"], arguments["maximum_frequency"]
    return 0.0, np.inf


def _models(generator: WaveformGenerator, bins: int) -> Iterator[Candidate]:
    """The ways in which the model may give its waveform at the nodes, the quickest first."""
    if generator.frequency_domain_source_model in STOCK_MODELS:
        groups = mode_groups(stock_arguments(generator))
        if groups and stock_traits(generator).separate_angles:
            yield LalModel(generator, groups), None
        yield LalModel(generator, {}), LalModel(generator, groups) if groups else None
        return
    count = len(own_harmonics(generator))
    wholes = [SourceModel(generator, 0)]
    arguments = generator.waveform_arguments
    # A coarser grid saves nothing of a model's fixed cost, and calls it several times.
    costly = names_approximant(arguments) and traits_of(arguments).costly
    if bins >= FEWEST_BINS and not (costly or stock_traits(generator).time_domain):
        wholes += [EvenGridModel(generator, 0, shortened=each) for each in (True, False)]
    for whole in wholes:
        yield whole, replace(whole, split=count) if count else None


def count_harmonics(generator: WaveformGenerator) -> int:
    whole, split = next(_models(generator, 0))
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
        if all(signal is None for signal in signals):
            return np.inf, "gave no waveform"
        for signal, (_, _, expected) in zip(signals, self.cases, strict=True):
            if signal is None:  # A call there would be answered exactly.
                continue
            strain = signal[0].reshape(len(expected), -1, len(self.nodes)).sum(axis=1)
            strain = strain * np.exp(-2j * np.pi * np.outer(signal[1], self.nodes))
            miss, size = (
                np.linalg.norm(each * self.weights) for each in (strain - expected, expected)
            )
            misses.append(miss / (size + 1e-300))
        worst = float(np.nan_to_num(misses, nan=np.inf).max())
        return worst, f"differed from the full grid's by {worst:.2g} of its norm"


def _trials(
    full: FullRoute,
    data: WhitenedData,
    points: Sequence[tuple[Parameters, Parameters, Modes]],
    pilot: Integers,
) -> Trials:
    nodes = data.frequencies[pilot]
    bins = np.searchsorted(full.interferometers[0].frequency_array, nodes)
    cases = [(point, view, full.strain(modes, view, bins)) for point, view, modes in points]
    return Trials(nodes, data.whitening[:, pilot] * np.sqrt(np.gradient(nodes)), cases)


def _responses(full: FullRoute, modes: Modes) -> list[DetectorResponse]:
    """The ways in which these polarizations may reach the detectors, the quickest first."""
    ifos = full.interferometers
    if full.dynamic:
        return [full.dynamic]
    if set(modes) == {"plus", "cross"} and all(map(is_stock_detector, ifos)):
        return [CompiledResponse(ifos), OwnResponse(ifos)]
    return [OwnResponse(ifos)]


def choose_route(
    full: FullRoute,
    data: WhitenedData,
    points: Sequence[tuple[Parameters, Parameters, Modes]],
    one_call: bool,
) -> tuple[Route, list[str]]:
    """The fastest route that reproduces the user's strain at `points`, and why none is faster.

    Each point comes with its view and its waveform. With `one_call`, LAL's model is taken whole
    rather than called for each harmonic.
    """
    if not is_plain_generator(full.generator):
        return full, ["the generator is a time-domain one or has its own methods"]
    # Without the band's ends, which catches a model that depends on where its array stops.
    pilot = snapped(data.pilot(200), data.origin)
    pilot = pilot[1:-1] if len(pilot) > 4 else pilot
    responses = _responses(full, points[0][2])
    models = list(_models(full.generator, len(data.frequencies)))
    if one_call:
        models[-1] = LalModel(full.generator, {}, one_call=True), None
    reasons: list[str] = []
    for (whole, split), response in product(models, responses):
        if response is responses[0]:  # That the last model failed is no fault of this one.
            reasons = []
        # A single odd bin could put all the nodes on the full grid, which would test nothing.
        stride = TRIAL_STRIDE if isinstance(whole, EvenGridModel) else 1
        trials = _trials(full, data, points, pilot[(pilot + data.origin) % stride == 0])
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
            if isinstance(whole, LalModel) and may_be_separable(full.generator):
                separated = SparseRoute(replace(whole, separable=True), response)
                if trials.miss(separated)[0] <= miss + 1e-9:
                    return separated, reasons
            return SparseRoute(whole, response), reasons
        reasons = [
            f"on sparse frequencies the strain {fault} ({SparseRoute(whole, response).description})"
        ]
    return full, reasons
