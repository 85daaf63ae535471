"""Our likelihood as a sampler's problem, with all that set-up has learnt of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.utils import logger

from .._support.types import Floats, LogLikelihood, Parameters, Point, Stored
from ..evaluation.evaluator import Evaluator
from ..extrinsic.integrability import NotIntegrableError
from ..extrinsic.likelihood import ExtrinsicLikelihood
from ..parameters.space import Space, make_space
from ..preparation.set_up import SetupResult
from ..preparation.settings import DEFAULT_MAX_ERROR
from ..sampler.any_likelihood import FunctionTarget, identity, log_priors
from ..sampler.protocol import Ladder, NoiseSampler, Samples, Target
from .kept_draws import KeptDraws, keep_draws
from .ladder import make_ladder
from .noise_sampling import fit_noise_sampler
from .railing import railing
from .tempering_target import make_tempering_target

#: The last check makes exact calls on about this many bins in all, but at no fewer samples.
CHECK_BINS = 4e5
FEWEST_CHECKS = 12


@dataclass(frozen=True)
class HeterodynedProblem:
    """Our likelihood with the priors of a run. It never changes the user's likelihood.

    evaluator: the likelihood as it answers a call.
    approximate: the same, or with grids that miss `max_error`. The last check corrects for those.
    with_draws: gives a copy of that likelihood which post-processes with the draws given.
    extrinsic: that likelihood's own marginalization over the extrinsic parameters, if any.
    """

    evaluator: Evaluator
    approximate: Evaluator
    setup: SetupResult
    priors: PriorDict
    with_draws: Callable[[KeptDraws], Likelihood]
    extrinsic: ExtrinsicLikelihood | None
    gives_ratio = True
    evidence_shift = 0.0, 0.0

    @property
    def set_up_seconds(self) -> float:
        return self.setup.seconds

    @property
    def max_error(self) -> float:
        return self.setup.summary.settings.max_error or DEFAULT_MAX_ERROR

    @property
    def affordable_checks(self) -> int:
        if self.approximate.hierarchy is None:
            return FEWEST_CHECKS
        curves = len(self.setup.marginalization.curves or [0])
        return max(int(CHECK_BINS / self.setup.summary.frequency_bins / curves), FEWEST_CHECKS)

    @property
    def doubts(self) -> list[str]:
        return list(filter(None, [self.setup.summary.search_doubt]))

    @property
    def _function(self) -> LogLikelihood:
        """The ordinary ln L ratio, by a way that needs no grids to be made."""
        return self.extrinsic.log_likelihood_ratio if self.extrinsic else self._exact

    def _exact(self, point: Parameters) -> float:
        return self.evaluator.exact.exact_ratio(point)

    @cached_property
    def space(self) -> Space:
        return make_space(self.priors, self.priors.conversion_function)

    @cached_property
    def _whole_space(self) -> Space:
        """With the priors of whatever the user's likelihood marginalizes put back."""
        priors = self.evaluator.exact.with_marginalized_priors(self.priors)
        return make_space(priors, self.priors.conversion_function)

    @cached_property
    def _peaks(self) -> list[Point]:
        """Those that set-up knows, as they would be sampled, if the run's priors allow them."""
        whole = self._whole_space
        known = [self.setup.reference, *self.setup.findings.peaks]
        known = [each | whole.fixed for each in known if set(whole.keys) <= set(each)]
        allowed = log_priors(whole, known) > -np.inf
        as_sampled = self.setup.marginalization.as_sampled
        return [as_sampled(point) for point, inside in zip(known, allowed, strict=True) if inside]

    @property
    def known_peak(self) -> float:
        return max(map(self._function, self._peaks), default=-np.inf)

    def identity(self) -> Stored:
        found = identity(self.evaluator.exact, FunctionTarget(self.space, self._function))
        return found | {"witnesses": (self._peaks[:1], self.exact_values(self._peaks[:1]))}

    def exact_values(self, points: Sequence[Point]) -> Floats:
        return np.array(list(map(self._exact, points)), dtype=float)

    def ordinary_values(self, points: Sequence[Point]) -> Floats:
        return np.array(list(map(self._function, points)), dtype=float)

    def _whole_points(self, samples: Samples) -> list[Point]:
        assert self.extrinsic is not None
        return samples.drawn or list(map(self.extrinsic.completed, samples.points))

    def exactly(self, samples: Samples) -> Samples:
        if not self.extrinsic:
            return samples.corrected(self.exact_values(samples.points) - samples.values)
        # An integral is judged through its integrand.
        points = self._whole_points(samples)
        own = list(map(self.approximate.log_likelihood_ratio, points))
        return samples.corrected(self.exact_values(points) - own)

    def log_priors(self, samples: Samples) -> Floats:
        logs = log_priors(self.space, samples.points)
        if self.extrinsic and samples.drawn:
            logs[log_priors(self._whole_space, samples.drawn) == -np.inf] = -np.inf
        return logs

    def cautions(self, samples: Samples) -> list[str]:
        if samples.drawn:
            return railing(self._whole_space, samples.drawn)
        return railing(self.space, samples.points)

    def target(self) -> Target:
        if self.extrinsic:
            return FunctionTarget(self.space, self._function)
        return make_tempering_target(self.approximate, self.setup, self.space)

    def ladder(self, guide: str | None) -> Ladder | None:
        try:
            return make_ladder(
                self.approximate, self.setup, self._whole_space, self.extrinsic, guide
            )
        except NotIntegrableError as error:
            logger.info(f"heterodyne_mcmc does not integrate out the extrinsic parameters: {error}")
            return None

    def noise_sampler(self) -> NoiseSampler:
        if self.extrinsic:
            raise ValueError("noise_marginalization cannot be used with extrinsic_marginalization")
        if self.setup.summary.dynamic_spectra:
            raise ValueError("noise_marginalization cannot be used with dynamic_spectra")
        target = make_tempering_target(self.evaluator, self.setup, self.space)
        return fit_noise_sampler(target, self.setup.reference)

    def keep_draws(self, result: Result, samples: Samples) -> None:
        marginalized = self.evaluator.exact.marginalized_parameters
        if samples.drawn and not self.extrinsic:
            keep_draws(result, samples, marginalized, self.with_draws)
