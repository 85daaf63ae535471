"""Uncertain PSDs as the last of the sampler's levels. `noise.marginal` has the identity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from bilby.core.result import Result

from .._support.types import Floats, Point
from ..evaluation.evaluator import Evaluator
from ..evaluation.full_signal import FullSignal
from ..noise.fitting import NoiseModels
from ..noise.marginal import NoiseDraws, draw_noise
from ..noise.posterior import NoisePosterior
from ..sampler.protocol import Ladder, Samples

#: The scatter of the weights is measured at this many points of the posterior.
TRIAL_POINTS = 48


@dataclass(frozen=True)
class NoiseLevel:
    """Each detector's draws of its PSD, given the reference.

    signal: of a whole point. whole: draws whatever a sampled point has marginalized.
    """

    models: NoiseModels
    draws: dict[str, NoiseDraws]
    signal: FullSignal
    whole: Callable[[Point, np.random.Generator], Point]

    @property
    def mean_psds(self) -> dict[str, Floats]:
        """On each detector's whole grid. The earlier levels take these."""
        return self.models.on_grid({name: each.mean_psd for name, each in self.draws.items()})

    @cached_property
    def _data(self) -> dict[str, Floats]:
        return self.models.periodograms(0 * self.models.strain)

    @cached_property
    def evidence_shift(self) -> tuple[float, float]:
        """See `Problem.evidence_shift`."""
        rng = np.random.default_rng(1)
        shifts = [each.evidence_shift(self._data[name], rng) for name, each in self.draws.items()]
        value, variance = np.sum(shifts, axis=0)
        return float(value), math.sqrt(variance)

    def _log_weight(self, periodograms: dict[str, Floats]) -> float:
        return sum(each.log_weight(periodograms[name]) for name, each in self.draws.items())

    def _drawn(self, periodograms: dict[str, Floats], rng: np.random.Generator) -> Floats:
        """The ln L ratio under newly drawn PSDs, and then their parameters."""
        value = 0.0
        parameters = []
        for name, each in self.draws.items():
            parameters.append(each.draw(periodograms[name], rng))
            removed = self._data[name] - periodograms[name]
            value += np.sum(removed / each.model.psd(parameters[-1]))
        return np.concatenate([[value], *parameters])

    def _samples(
        self, earlier: Callable[[Floats, Floats], Samples], cube: Floats, drawn: Floats
    ) -> Samples:
        samples = earlier(cube, drawn)
        rng = np.random.default_rng(cube.view(np.uint64).ravel())
        wholes = samples.drawn or [self.whole(point, rng) for point in samples.points]
        residuals = [self.models.periodograms(self.signal(whole)) for whole in wholes]
        return replace(
            samples,
            drawn=wholes,
            log_weights=samples.log_weights + list(map(self._log_weight, residuals)),
            # Bilby's post-processing is to use the likelihood's own PSDs.
            products=samples.products[:, :0],
            noise=np.array([self._drawn(each, rng) for each in residuals]),
        )

    def after(self, ladder: Ladder, known: Sequence[Point]) -> Ladder:
        """The ladder, with this level's weights on its samples. `known` are of the posterior."""
        signals = map(self.signal, known[:TRIAL_POINTS])
        logs = [self._log_weight(self.models.periodograms(each)) for each in signals]
        # The known points reach further than the posterior does, so the worst are left out.
        low, high = np.quantile(logs or [0.0], [0.1, 0.8])
        scatter = math.hypot(ladder.scatter, (high - low) / 2)
        return replace(ladder, scatter=scatter, samples=partial(self._samples, ladder.samples))

    def attach(self, result: Result, samples: Samples) -> None:
        """Store each sample's PSDs with the result, and give it its ln L ratio under them."""
        ends = np.cumsum([1, *(each.values.shape[1] for each in self.draws.values())])
        own, *values = np.split(samples.noise, ends[:-1], axis=1)
        result.log_likelihood_evaluations += own[:, 0] - samples.values
        by_name = dict(zip(self.draws, values, strict=True))
        NoisePosterior.of(self.models, by_name, np.arange(len(own))).attach(result)


def make_noise_level(models: NoiseModels, evaluator: Evaluator) -> NoiseLevel:
    """The draws are the same for every seed, so that a checkpoint need not hold them."""
    rng = np.random.default_rng(0)
    draws = {
        name: draw_noise(each.model, each.values, each.periodogram, each.weight, rng)
        for name, each in models.fits.items()
    }
    return NoiseLevel(models, draws, FullSignal(evaluator.plain()), evaluator.draw_marginalized)
