"""The dephasing that a model's own parameters cause, which a guide can then be given.

An eccentricity or a deviation from general relativity mostly adds a smooth function of frequency
to the phase. Other masses and spins make up for much of that. So a guide that lacks the parameter
finds its peak at the wrong masses, and sees only one slice of a long, curved ridge.

A few calls of the model at one binary show the function. It is taken to be a sum over the
parameters of a polynomial in each.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from bilby.gw import WaveformGenerator
from numpy.polynomial.polynomial import polyvander
from numpy.polynomial.polyutils import mapdomain
from numpy.typing import NDArray
from scipy.interpolate import pchip_interpolate

from .._support.types import DOMAIN_ERRORS, Complexes, Floats, Integers, Parameters, Point
from .lal_model import LalModel
from .model import Polarizations, WaveformAtNodes, WaveformCache
from .symmetries import scales_with_distance

#: The polynomials' degree, and the most and the fewest values that each is fitted to.
DEGREE = 4
VALUES = 14
FEWEST_VALUES = 8
#: A fit may miss the phases by this many radians, and by this share of their spread.
MOST_MISSED = 0.3
MISSED_SHARE = 0.15
#: The phases are averaged over this many bands, which smooths the beats between harmonics.
BANDS = 32
DISTANCE = "luminosity_distance"

#: By each parameter, the two values that its polynomial takes for -1 and 1.
Bounds: TypeAlias = dict[str, tuple[float, float]]


def _powers(bounds: Bounds, point: Parameters) -> Floats:
    """(DEGREE times parameters,), the variables of the polynomials at this point."""
    scaled = [(2 * point[key] - low - high) / (high - low) for key, (low, high) in bounds.items()]
    return np.array([x**power for x in scaled for power in range(1, DEGREE + 1)])


@dataclass(frozen=True)
class Dephasing:
    """The ratio of the model's quadrupole to the guide's, at some frequencies in Hz.

    constant, terms: (frequencies,) and (powers, frequencies), the phases' coefficients.
    amplitudes: (frequencies,), which are below 1 where the model ends sooner than the guide.
    distance: in Mpc, at which the phases hold, if they grow in proportion to the distance.
    """

    bounds: Bounds
    frequencies: Floats
    constant: Floats
    terms: Floats
    amplitudes: Floats
    distance: float | None

    def at(
        self, frequencies: Floats, orders: Integers | int = 2
    ) -> Callable[[Parameters], Complexes]:
        """Make the function that gives a point's ratio, for harmonics of these |m|."""
        # The known frequencies are the middles of their bands, so it is right a little beyond them.
        lowest, highest = 2 * self.frequencies[[0, -1]] - self.frequencies[[1, -2]]
        of_quadrupole = np.clip(2 * frequencies / orders, lowest, highest)
        constant, terms, amplitudes = (
            pchip_interpolate(self.frequencies, each, of_quadrupole, axis=-1)
            for each in (self.constant, self.terms, self.amplitudes)
        )

        def ratio(point: Parameters) -> Complexes:
            phases = constant + _powers(self.bounds, point) @ terms
            growth = point[DISTANCE] / self.distance if self.distance else 1.0
            return amplitudes * np.exp(0.5j * orders * growth * phases)

        return ratio


@dataclass(frozen=True)
class DephasedModel:
    """A `WaveformModel` that is a guide times its dephasing."""

    guide: LalModel
    dephasing: Dephasing

    @property
    def name(self) -> str:
        return self.guide.name

    @property
    def harmonics(self) -> tuple[str, ...]:
        return self.guide.harmonics

    def _dephased(self, waveform: WaveformAtNodes, nodes: Sequence[Floats]) -> WaveformAtNodes:
        orders = [abs(modes[0][1]) for modes in self.guide.groups.values()] or [2]
        ratio_at = self.dephasing.at(
            np.concatenate(nodes), np.repeat(orders, list(map(len, nodes)))
        )

        def source(parameters: Parameters) -> Polarizations | None:
            if (found := waveform(parameters)) is None:
                return None
            ratio = ratio_at(parameters)
            return {name: strain * ratio for name, strain in found[0].items()}, found[1]

        return source

    def at(
        self, frequencies: Sequence[Floats], cache: WaveformCache | None = None
    ) -> WaveformAtNodes:
        return self._dephased(self.guide.at(frequencies, cache), frequencies)

    def carrier_at(self, frequencies: Sequence[Floats]) -> WaveformAtNodes:
        return self._dephased(self.guide.carrier_at(frequencies), frequencies)

    def dominant(self) -> "DephasedModel":
        return replace(self, guide=self.guide.dominant())


class Polynomial(NamedTuple):
    """One parameter's (DEGREE + 1, bands) coefficients, and its value that is nearest the guide."""

    bounds: tuple[float, float]
    coefficients: Floats
    neutral: float


def _plus(generator: WaveformGenerator, band: slice, point: Parameters) -> Complexes | None:
    with contextlib.suppress(*DOMAIN_ERRORS):
        modes = generator.frequency_domain_strain(dict(point))
        if modes and np.isfinite(modes["plus"]).all() and modes["plus"][band].any():
            return modes["plus"][band]
    return None


def _polynomial(phases: dict[float, Floats], weights: Floats) -> Polynomial | None:
    """Fit each band's phase against one parameter. None if no polynomial fits.

    Far from the guide another harmonic may outweigh the quadrupole, whose phase is then lost. So
    the values with the largest phases are left out, until the others fit.
    """
    values = sorted(phases, key=lambda value: phases[value] ** 2 @ weights)
    while len(values) >= FEWEST_VALUES:
        bounds = min(values), max(values)
        terms = polyvander(mapdomain(np.array(values), bounds, (-1, 1)), DEGREE)
        kept = np.array([phases[value] for value in values])
        coefficients = np.linalg.lstsq(terms, kept)[0]
        missed = np.sqrt(np.var(kept - terms @ coefficients, axis=0) @ weights)
        spread = np.sqrt(np.var(kept, axis=0) @ weights)
        if missed < min(MOST_MISSED, MISSED_SHARE * spread):
            return Polynomial(bounds, coefficients, values[0])
        values.pop()
    return None


def fit_dephasing(
    model: WaveformGenerator,
    guide: WaveformGenerator,
    band: slice,
    whitening: Floats,
    point: Point,
    draws: Mapping[str, Floats],
) -> Dephasing | None:
    """Measure the dephasing at the binary of `point`. None if no parameter has a smooth one.

    band, whitening: the analysed bins of the full grid, and the (detectors, bins) factors on them.
    draws: of each of the model's own parameters, from its prior.
    """
    own_plus = partial(_plus, model, band)
    # The guide is called at each point too, since its conversion may take an unknown parameter.
    guide_plus = partial(_plus, guide, band)
    if (plain := guide_plus(point)) is None:
        return None
    frequencies = model.frequency_array[band]
    edges = np.geomspace(frequencies[1], frequencies[-1], BANDS, endpoint=False)
    starts = np.unique(np.searchsorted(frequencies, edges))
    weights = np.add.reduceat(abs(plain) ** 2 * np.sum(whitening**2, axis=0), starts)
    weights /= weights.sum()

    def averaged(values: NDArray[np.floating]) -> Floats:
        return np.add.reduceat(values, starts) / np.diff(starts, append=len(values))

    def phase_at(point: Point) -> Floats | None:
        if (own := own_plus(point)) is None or (other := guide_plus(point)) is None:
            return None
        phases = averaged(np.unwrap(np.angle(own * other.conj())))
        return phases - phases @ weights

    fits = {}
    for key, drawn in draws.items():
        tried = np.quantile(drawn, np.linspace(0, 1, VALUES), method="nearest").tolist()
        found = {value: phase_at(point | {key: value}) for value in tried}
        phases = {value: each for value, each in found.items() if each is not None}
        if fit := _polynomial(phases, weights):
            fits[key] = fit
            point = point | {key: fit.neutral}
    if not fits:
        return None
    own, other, at_point = own_plus(point), guide_plus(point), phase_at(point)
    assert own is not None and other is not None and at_point is not None, "it has been tried"
    power, guide_power = (averaged(abs(each) ** 2) for each in (own, other))
    shares = np.divide(power, guide_power, out=np.ones(len(power)), where=power < guide_power)
    farthest = point | {key: fit.bounds[1] for key, fit in fits.items()}
    grows = DISTANCE in point and not scales_with_distance(own_plus, [farthest])
    bounds = {key: fit.bounds for key, fit in fits.items()}
    terms = np.concatenate([fit.coefficients[1:] for fit in fits.values()])
    constant = at_point - _powers(bounds, point) @ terms
    distance = point[DISTANCE] if grows else None
    return Dephasing(bounds, averaged(frequencies), constant, terms, np.sqrt(shares), distance)
