"""The grids together with the exact likelihood: values, marginalized draws and whole signals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Prior
from bilby.gw.likelihood import GravitationalWaveTransient

from .._support.types import Complexes, Floats, Parameters, Point
from ..detectors.routes import waveform_range
from ..heterodyne.spacing import band_of
from ..marginalization.averages import (
    draw_distance,
    draw_index,
    draw_phase,
    draw_time,
    marginalize_each,
)
from ..marginalization.marginalized import NOTHING_MARGINALIZED, read_marginalization
from ..noise.data import Noise, read_psds
from ..parameters.guess import Frame
from .exact import ExactTransient
from .hierarchy import GridHierarchy, Terms, Unanswered
from .psd_update import under_noise


def _time(terms: Terms, curve: int, start: float, rng: np.random.Generator) -> float:
    """Draw a merger time. `start` is the GPS time at which the waveform was made."""
    binning = terms.binning
    times = terms.marginalization.times
    count = len(terms.time_weights)
    phase = terms.marginalization.phase
    tree = terms.marginalization.tree
    assert times is not None
    slow = terms.slow * (binning.curves[..., curve] if terms.marginalization.curves else 1)
    each = zip(binning.summary.d_h_weights, terms.rows, slow, strict=True)
    weighted = np.sum([weights[row : row + count] * own for weights, row, own in each], axis=0)
    h_inner_h = terms.inner_products()[1][curve] * terms.distance**2
    first = times.first * times.step

    def log_likelihood(x: Floats) -> Floats:
        return marginalize_each(x, np.full(len(x), h_inner_h), phase, tree)

    delay = draw_time(
        weighted * terms.distance,
        binning.grid.frequencies,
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


@dataclass(frozen=True)
class Evaluator:
    """A likelihood at one moment, which later changes leave as it is.

    hierarchy: None where the exact likelihood answers everything.
    """

    exact: ExactTransient
    hierarchy: GridHierarchy | None

    def log_likelihood_ratio(self, parameters: Parameters) -> float:
        value = self.hierarchy and self.hierarchy.log_likelihood_ratio(parameters)
        return value if isinstance(value, float) else self.exact.exact_ratio(parameters)

    def near(self, share: float = 1.0) -> "Evaluator":
        """The likelihood for points of the posterior: see `GridHierarchy.near`."""
        return Evaluator(self.exact, self.hierarchy and self.hierarchy.near(share))

    def plain(self) -> "Evaluator":
        """The likelihood with nothing marginalized."""
        hierarchy = self.hierarchy and self.hierarchy.marginalizing(NOTHING_MARGINALIZED)
        return Evaluator(self.exact.unmarginalized(), hierarchy)

    def inner_products(self, point: Parameters) -> tuple[Complexes, Floats] | None:
        """Each detector's overlap and (h|h), as in `ExactTransient.inner_products`.

        The hierarchy must marginalize nothing.
        """
        if not isinstance(terms := self.hierarchy and self.hierarchy.terms(point), Terms):
            return self.exact.inner_products(point)
        pairs = [terms.inner_products(slice(d, d + 1)) for d in range(len(terms.slow))]
        overlaps, powers = (np.ravel(each) for each in zip(*pairs, strict=True))
        return (overlaps + terms.binning.residual).astype(complex), powers

    def draw_marginalized(self, parameters: Parameters, rng: np.random.Generator) -> Point:
        """The sample with its marginalized parameters drawn. On the exact route Bilby draws."""
        if self.hierarchy and self.exact.marginalized_parameters:
            point = reconstruct(self.hierarchy, parameters, rng)
            if not isinstance(point, Unanswered):
                return point
        return GravitationalWaveTransient.generate_posterior_sample_from_marginalized_likelihood(
            self.exact, parameters=dict(parameters)
        )

    def with_psds(self, psds: Mapping[str, Floats]) -> "Evaluator":
        """The likelihood under new PSDs, by detector name, each on the whole frequency grid."""
        noise = self.exact.updated_noise or Noise.of(self.exact.interferometers)
        noise = noise.updated(read_psds(noise.originals, psds))
        band = waveform_range(self.exact.waveform_generator)
        hierarchy = self.hierarchy and under_noise(self.hierarchy, noise, band)
        return Evaluator(self.exact.with_noise(noise), hierarchy)

    def also_marginalizing(self, priors: Mapping[str, Prior], memory: int) -> "Evaluator":
        """Marginalized over these priors too, and keeping the last `memory` points' waveforms."""
        exact = self.exact.also_marginalizing(priors)
        if self.hierarchy is None:
            return Evaluator(exact, None)
        signals = self.hierarchy.signals.remembering(memory)
        return Evaluator(exact, self.hierarchy.marginalizing(read_marginalization(exact), signals))


@dataclass(frozen=True)
class FullSignal:
    """Gives (detectors, bins) on the full grid. The `evaluator` must marginalize nothing."""

    evaluator: Evaluator

    def _exact(self, point: Parameters) -> Complexes:
        exact = self.evaluator.exact
        polarizations = exact.waveform_generator.frequency_domain_strain(dict(point))
        view = dict(Frame.of(exact).view(point))
        signals = []
        for ifo in exact.interferometers:
            signals.append(exact.detector_strain(polarizations, ifo, view))
            if "recalib_index" in view:
                curves = exact.calibration_draws[ifo.name]
                signals[-1][ifo.frequency_mask] *= curves[int(view["recalib_index"])]
        return np.array(signals)

    def __call__(self, point: Parameters) -> Complexes:
        hierarchy = self.evaluator.hierarchy
        if not isinstance(terms := hierarchy and hierarchy.terms(point), Terms):
            return self._exact(point)
        grid = terms.binning.grid
        band = band_of(grid.carriers.frequencies)
        above = len(self.evaluator.exact.waveform_generator.frequency_array) - band.stop
        return np.pad(grid.in_every_bin(terms.slow, terms.rows), [(0, 0), (band.start, above)])
