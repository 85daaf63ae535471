"""Noise marginalization by blocked Gibbs sampling: the PSDs' half of the alternation."""

from dataclasses import dataclass

import numpy as np
from bilby.core.result import Result

from .._support.types import Floats, Integers
from ..evaluation.full_signal import FullSignal
from ..noise.fitting import NoiseModels
from ..noise.posterior import NoisePosterior
from ..sampler.protocol import NoiseValues
from .plain_target import HeterodynedTarget

#: Each noise update records this many draws, this many Metropolis sweeps apart.
DRAWS = 3
SWEEPS = 5


@dataclass(frozen=True)
class SplineLinesSampler:
    """Samples a spline-and-lines PSD in each detector. See `protocol.NoiseSampler`."""

    source: HeterodynedTarget
    models: NoiseModels
    signal: FullSignal

    @property
    def first_values(self) -> NoiseValues:
        return {name: fit.values for name, fit in self.models.fits.items()}

    def allows(self, values: NoiseValues) -> bool:
        return all(fit.model.allows(values[name]) for name, fit in self.models.fits.items())

    def target(self, values: NoiseValues) -> HeterodynedTarget:
        psds = {name: fit.model.psd(values[name]) for name, fit in self.models.fits.items()}
        return self.source.with_psds(self.models.on_grid(psds))

    def draws(self, values: NoiseValues, point: Floats, rng: np.random.Generator) -> NoiseValues:
        target = self.target(values)
        whole = target.evaluator.draw_marginalized(target.points(point[np.newaxis])[0], rng)
        powers = self.models.periodograms(self.signal(whole))
        draws = {}
        for name, fit in self.models.fits.items():
            chain = [values[name]]
            for _ in range(DRAWS):
                chain.append(fit.model.update(chain[-1], powers[name], fit.weight, SWEEPS, rng))
            draws[name] = np.array(chain[1:])
        return draws

    def attach(self, result: Result, draws: NoiseValues, index: Integers) -> None:
        NoisePosterior.of(self.models, draws, index).attach(result)
