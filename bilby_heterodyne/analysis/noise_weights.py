"""Reweighting the samples for uncertain PSDs. `noise.marginal` has the identity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from bilby.core.result import Result

from .._support.types import Complexes, Floats, Point, Stored
from ..evaluation.evaluator import Evaluator, FullSignal
from ..marginalization.marginalized import Marginalization, read_marginalization
from ..noise.fitting import NoiseModels
from ..noise.marginal import NoiseDraws, draw_noise
from ..noise.posterior import NoisePosterior
from ..smc.protocol import Samples, Schedule

#: The scatter of the weights is measured at this many points of the posterior.
TRIAL_POINTS = 48


@dataclass(frozen=True)
class NoiseWeights:
    """Each detector's draws of its PSD, given the reference.

    users: the likelihood, with the user's `marginalization`. signal: of a whole point.
    """

    models: NoiseModels
    draws: dict[str, NoiseDraws]
    users: Evaluator
    marginalization: Marginalization
    signal: FullSignal

    @property
    def mean_psds(self) -> dict[str, Floats]:
        """The harmonic mean of the drawn PSDs, on each detector's whole grid.

        The levels take these.
        """
        return self.models.on_grid({name: each.mean_psd for name, each in self.draws.items()})

    @cached_property
    def evidence_shift(self) -> tuple[float, float]:
        """What the uncertain PSDs add to the evidence, and its error."""
        rng = np.random.default_rng(1)
        data = self.models.periodograms(0 * self.models.strain)
        shifts = [each.evidence_shift(data[name], rng) for name, each in self.draws.items()]
        value, variance = np.sum(shifts, axis=0)
        return float(value), math.sqrt(variance)

    def _weighted(
        self, signals: list[Complexes]
    ) -> tuple[Floats, dict[str, list[tuple[Floats, Floats]]]]:
        """The signals' ln weights, and by detector their residuals' periodograms and exponents."""
        residuals = list(map(self.models.periodograms, signals))
        logs = np.zeros(len(signals))
        pairs = {}
        for name, draws in self.draws.items():
            periodograms = np.array([each[name] for each in residuals])
            exponents = draws.exponents(periodograms)
            logs += draws.log_weight(exponents)
            pairs[name] = list(zip(periodograms, exponents, strict=True))
        return logs, pairs

    def _value(
        self, point: Point, whole: Point, signal: Complexes, psds: dict[str, Floats]
    ) -> float:
        """The user's ln L ratio of a sample under these PSDs."""
        psds = self.models.on_grid(psds)
        if self.marginalization.times or self.marginalization.curves:
            return self.users.with_psds(psds).log_likelihood_ratio(point)
        weighted = signal * (4 / self.models.duration / np.array(list(psds.values())))
        overlap = np.vdot(self.models.strain, weighted)
        products = np.array([overlap.real, overlap.imag, np.vdot(signal, weighted).real])
        return self.marginalization.value(products, whole)

    def _samples(
        self, earlier: Callable[[Floats, Floats], Samples], cube: Floats, drawn: Floats
    ) -> Samples:
        samples = earlier(cube, drawn)
        rng = np.random.default_rng(cube.view(np.uint64).ravel())
        wholes = samples.drawn or [self.users.draw_marginalized(p, rng) for p in samples.points]
        signals = list(map(self.signal, wholes))
        gains, pairs = self._weighted(signals)
        noise = []
        for row, (point, whole, signal) in enumerate(
            zip(samples.points, wholes, signals, strict=True)
        ):
            own = {name: each.draw(*pairs[name][row], rng) for name, each in self.draws.items()}
            psds = {name: each.model.psd(own[name]) for name, each in self.draws.items()}
            noise.append(np.concatenate([[self._value(point, whole, signal, psds)], *own.values()]))
        return replace(
            samples,
            drawn=wholes,
            log_weights=samples.log_weights + gains,
            # Bilby's post-processing is to use the likelihood's own PSDs.
            products=samples.products[:, :0],
            noise=np.array(noise),
        )

    def after(self, schedule: Schedule, known: Sequence[Point]) -> Schedule:
        """The schedule, with these weights on its samples. `known` are of the posterior."""
        logs = [self._weighted([self.signal(each)])[0][0] for each in known[:TRIAL_POINTS]]
        # The known points reach further than the posterior does, so the worst are left out.
        low, high = np.quantile(logs or [0.0], [0.1, 0.8])
        scatter = math.hypot(schedule.scatter, (high - low) / 2)
        return replace(schedule, scatter=scatter, samples=partial(self._samples, schedule.samples))

    @property
    def stored_models(self) -> Stored:
        """A `NoisePosterior` with no draws, in its stored form."""
        values = {name: each.values[:0] for name, each in self.draws.items()}
        return NoisePosterior.of(self.models, values, np.zeros(0, dtype=int)).as_meta_data()


def attach_noise(result: Result, samples: Samples, stored_models: Stored) -> None:
    """Store each sample's PSDs with the result, and give it its ln L ratio under them."""
    empty = NoisePosterior.from_meta_data(stored_models)
    ends = np.cumsum([1, *(each.shape[1] for each in empty.values.values())])
    own, *values = np.split(samples.noise, ends[:-1], axis=1)
    result.log_likelihood_evaluations += own[:, 0] - samples.values
    by_name = dict(zip(empty.models, values, strict=True))
    replace(empty, values=by_name, index=np.arange(len(own))).attach(result)


def make_noise_weights(models: NoiseModels, evaluator: Evaluator) -> NoiseWeights:
    """Draw each detector's PSDs.

    The draws are the same for every seed, so that a checkpoint need not hold them.
    """
    rng = np.random.default_rng(0)
    draws = {
        name: draw_noise(each.model, each.values, each.periodogram, each.weight, rng)
        for name, each in models.fits.items()
    }
    marginalization = read_marginalization(evaluator.exact)
    return NoiseWeights(models, draws, evaluator, marginalization, FullSignal(evaluator.plain()))
