"""The grids together with the exact likelihood, which answers wherever they do not."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Prior
from bilby.gw.likelihood import GravitationalWaveTransient

from .._support.types import Complexes, Floats, Parameters, Point
from ..detectors.routes import waveform_range
from ..marginalization.marginalized import NOTHING_MARGINALIZED, read_marginalization
from ..noise.updates import Noise, read_psds
from .exact import ExactTransient
from .hierarchy import GridHierarchy, Terms, Unanswered
from .psd_update import under_noise
from .reconstruction import reconstruct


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
        """For points of the posterior: see `GridHierarchy.near`."""
        return Evaluator(self.exact, self.hierarchy and self.hierarchy.near(share))

    def plain(self) -> "Evaluator":
        """With nothing marginalized."""
        hierarchy = self.hierarchy and self.hierarchy.marginalizing(NOTHING_MARGINALIZED)
        return Evaluator(self.exact.unmarginalized(), hierarchy)

    def inner_products(self, point: Parameters) -> tuple[Complexes, Floats] | None:
        """See `ExactTransient.inner_products`. The hierarchy must marginalize nothing."""
        if not isinstance(terms := self.hierarchy and self.hierarchy.terms(point), Terms):
            return self.exact.inner_products(point)
        pairs = [terms.inner_products(slice(d, d + 1)) for d in range(len(terms.slow))]
        overlaps, powers = (np.ravel(each) for each in zip(*pairs, strict=True))
        return (overlaps + terms.level.residual).astype(complex), powers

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
        """Under new PSDs, by detector name, each on the detector's whole frequency grid."""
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
