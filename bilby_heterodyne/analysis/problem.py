"""Our likelihood as a sampler's problem, with all that set-up has learnt of it."""

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.utils import logger

from .._support.types import Floats, LogLikelihood, Point, Stored
from ..evaluation.comparison import compare
from ..evaluation.evaluator import Evaluator, FullSignal
from ..evaluation.exact import affordable_calls
from ..evaluation.multibanding import MultibandedQuadrupole, multibanded_quadrupole
from ..extrinsic.integrability import NotIntegrableError
from ..extrinsic.likelihood import ExtrinsicLikelihood
from ..extrinsic.precise import completed, precise_value
from ..noise.fitting import fit_models
from ..parameters.space import Space, make_space
from ..preparation.set_up import SetupResult
from ..preparation.settings import DEFAULT_MAX_ERROR
from ..smc.protocol import Samples, Schedule
from ..smc.run import Outcome
from .any_likelihood import (
    IDENTITY_POINTS,
    SAME_VALUE,
    Problem,
    identity,
    own_log_priors,
    plain_schedule,
)
from .levels import make_schedule
from .noise_weights import NoiseWeights, attach_noise, make_noise_weights
from .plain_level import make_plain_schedule
from .post_processing import KeptDraws, keep_draws

#: The parameters whose bounds are the user's choice, and those of their bounds that are physical.
WATCHED = re.compile(r"chirp_mass(_source)?|mass_ratio|luminosity_distance|(geocent|[A-Z]\d)_time")
PHYSICAL_BOUNDS = {("mass_ratio", 1.0), ("mass_ratio", 0.0), ("luminosity_distance", 0.0)}
#: A posterior rails if more than the second share of it lies within the first share of its width
#: from the bound. A flat one has 9% there, and a Gaussian that has lost a tenth has 6%.
NEAR = 0.1
PILED = 0.06
#: Fewer samples than this near the bound could be chance.
FEWEST = 10
#: Below this ln Bayes factor there is no signal, and a posterior fills its prior to every bound.
SIGNAL_EVIDENCE = 8.0
TOO_LOUD = "the signal is too loud for the evidence of noise alone to be found"

#: The last check makes exact calls on about this many bins in all, but at no fewer samples
#: and at no more. It goes on to others if it finds an error that could matter.
CHECK_BINS = 4e5
FEWEST_CHECKS = 12
MOST_CHECKS = 64
#: The grids may use this share of `max_error` at a sample. The rest is left for LAL's own error.
GRID_SHARE = 0.5
#: For each grid. The usual thousand samples need about this many.
KEPT_WAVEFORMS = 1300


def railing(space: Space, points: Sequence[Point]) -> list[str]:
    """A warning for each bound against which these samples pile up."""
    warnings = []
    for key in filter(WATCHED.fullmatch, filter(space.is_independent, space.keys)):
        values = np.array([point[key] for point in points])
        prior = space.priors[key]
        for side, bound in (("lower", prior.minimum), ("upper", prior.maximum)):
            if not np.isfinite(bound) or (key, bound) in PHYSICAL_BOUNDS:
                continue
            gaps = abs(values - bound)
            near = gaps < NEAR * np.quantile(gaps, 0.9)
            if near.mean() > PILED and near.sum() >= FEWEST:
                warnings.append(
                    f"The posterior of {key} piles up against its {side} bound, {bound:.12g}. "
                    "Unless you meant that, widen the prior and run again"
                )
    return warnings


@dataclass(frozen=True, kw_only=True)
class HeterodynedProblem(Problem):
    """Our likelihood with the priors of a run. It never changes the user's likelihood.

    evaluator: the likelihood as it answers a call.
    approximate: the same, or with grids that miss `max_error`. The last check corrects for those.
    with_draws: gives a copy of that likelihood which post-processes with the draws given.
    extrinsic: that likelihood's own marginalization over the extrinsic parameters, if any.
    noise: the samples' weights, if the PSDs are uncertain. The evaluators then have its mean PSDs.
    """

    evaluator: Evaluator
    approximate: Evaluator
    setup: SetupResult
    with_draws: Callable[[KeptDraws], Likelihood]
    extrinsic: ExtrinsicLikelihood | None
    noise: NoiseWeights | None = None

    @property
    def exact(self) -> LogLikelihood:
        return self.evaluator.exact.exact_ratio

    @property
    def ordinary(self) -> LogLikelihood:
        """The ln L ratio that the user's likelihood gives, by a way that needs no new grids."""
        return partial(precise_value, self.extrinsic) if self.extrinsic else self.exact

    @cached_property
    def _whole_priors(self) -> PriorDict:
        """The user's own, with those of whatever the likelihood marginalizes put back."""
        whole = copy.copy(self.priors)
        whole.clear()
        for key, prior in self.evaluator.exact.with_marginalized_priors(self.priors).items():
            whole[key] = prior
        return whole

    @cached_property
    def _whole_space(self) -> Space:
        return make_space(self._whole_priors, self.priors)

    @cached_property
    def _peaks(self) -> list[Point]:
        """The peaks that set-up knows, as they would be sampled, if the run's priors allow them."""
        whole = self._whole_space
        reference = self.setup.reference
        known = [reference, *(each for each in self.setup.findings.peaks if each != reference)]
        known = [each | whole.fixed for each in known if set(whole.keys) <= set(each)]
        allowed = own_log_priors(self._whole_priors, known) != -np.inf
        as_sampled = self.setup.marginalization.as_sampled
        return [as_sampled(point) for point, inside in zip(known, allowed, strict=True) if inside]

    def known_peak(self) -> float:
        values = map(self.ordinary, self._peaks) if self.extrinsic else self._peak_values
        return float(max(values, default=-np.inf))

    @cached_property
    def _peak_values(self) -> Floats:
        return np.array(list(map(self.evaluator.near().log_likelihood_ratio, self._peaks)))

    def identity(self) -> Stored:
        exact = self.evaluator.exact
        # Long data get as small a share of these calls as of the last check's.
        calls = IDENTITY_POINTS * affordable_calls(exact, FEWEST_CHECKS) // FEWEST_CHECKS
        found = identity(exact, self.space, self.ordinary, calls)
        found["drifting noise"] = self.setup.summary.dynamic_spectra
        found["witnesses"] = self._peaks[:1], self._peak_values[:1]
        return found | {"tolerance": SAME_VALUE + self.max_error * bool(self.evaluator.hierarchy)}

    def exactly(self, samples: Samples) -> Samples:
        """The samples with the exact ln L, and with what that adds to it in their weights."""
        points, values = samples.points, samples.values
        if self.extrinsic:  # An integral is judged through its integrand.
            points = samples.drawn or [completed(self.extrinsic, each) for each in points]
            values = np.array(list(map(self.approximate.log_likelihood_ratio, points)))
        return samples.corrected(-compare(points, values, self.exact).errors)

    @cached_property
    def _plain(self) -> Evaluator:
        """The likelihood of whole samples. It keeps their waveforms for `more_exactly`."""
        return self.approximate.near(GRID_SHARE).plain().also_marginalizing({}, KEPT_WAVEFORMS)

    @cached_property
    def _multibanded(self) -> MultibandedQuadrupole | None:
        return multibanded_quadrupole(self._plain)

    def more_exactly(self, samples: Samples) -> Samples:
        """As `exactly`, with a cheaper ln L that is close to the exact one, if there is one."""
        marginalization = self.setup.marginalization
        if marginalization.phase or not (samples.products.size and self._multibanded):
            return samples
        errors = np.zeros(len(samples.points))
        for row, whole in enumerate(samples.drawn):
            if (products := self._multibanded.products(whole)) is not None:
                errors[row] = marginalization.value(products, whole) - samples.values[row]
        return samples.corrected(errors)

    def log_priors(self, samples: Samples) -> Floats:
        logs = super().log_priors(samples)
        if self.extrinsic and samples.drawn:
            logs[own_log_priors(self._whole_priors, samples.drawn) == -np.inf] = -np.inf
        return logs

    def _plain_schedule(self, is_tempered: bool) -> Schedule:
        if not self.extrinsic:
            return make_plain_schedule(self.approximate, self.setup, self.space, is_tempered)
        if self.noise:
            raise ValueError("tempering cannot sample the PSDs under extrinsic_marginalization")
        return plain_schedule(self.space, self.ordinary, self.setup.sampled_particles)

    def schedule(self, guide: str | None, is_plain: bool = False) -> Schedule:
        schedule = None
        try:
            if not is_plain:
                schedule = make_schedule(
                    self.approximate,
                    self._plain,
                    self.setup,
                    self._whole_space,
                    self.extrinsic,
                    guide,
                )
        except NotIntegrableError as error:
            logger.info(f"heterodyne_mcmc does not integrate out the extrinsic parameters: {error}")
        schedule = schedule or self._plain_schedule(is_plain)
        return self.noise.after(schedule, self.setup.pilot_points) if self.noise else schedule

    def marginalizing_noise(self) -> Self:
        if self.setup.summary.dynamic_spectra:
            raise ValueError("noise_marginalization cannot be used with dynamic_spectra")
        exact = self.evaluator.exact
        signal = FullSignal(Evaluator(exact, None))(self.setup.reference)
        noise = make_noise_weights(
            fit_models(exact.interferometers, signal), self.approximate.near()
        )
        approximate = self.approximate.near().with_psds(noise.mean_psds)
        is_too_loud = not np.isfinite(noise.evidence_shift[1])
        return replace(
            self,
            evaluator=approximate,
            approximate=approximate,
            noise=noise,
            noise_models=noise.stored_models,
            evidence_shift=noise.evidence_shift,
            doubts=self.doubts + (TOO_LOUD,) * is_too_loud,
        )

    def complete(self, result: Result, outcome: Outcome, noise_models: Stored | None) -> list[str]:
        samples = outcome.samples
        if noise_models:
            attach_noise(result, samples, noise_models)
        if samples.drawn and not self.extrinsic:
            marginalized = self.evaluator.exact.marginalized_parameters
            keep_draws(result, samples, marginalized, self.with_draws)
        if outcome.evidence[0] < SIGNAL_EVIDENCE:
            return []
        space = self._whole_space if samples.drawn else self.space
        return railing(space, samples.drawn or samples.points)


def heterodyned_problem(
    evaluator: Evaluator,
    approximate: Evaluator,
    setup: SetupResult,
    priors: PriorDict,
    with_draws: Callable[[KeptDraws], Likelihood],
    extrinsic: ExtrinsicLikelihood | None,
) -> HeterodynedProblem:
    summary = setup.summary
    bins = summary.frequency_bins * len(setup.marginalization.curves or [0])
    wanted = int(np.clip(CHECK_BINS / bins, FEWEST_CHECKS, MOST_CHECKS))
    checks = affordable_calls(evaluator.exact, wanted)
    return HeterodynedProblem(
        likelihood=evaluator.exact,
        priors=priors,
        gives_ratio=True,
        set_up_seconds=setup.seconds,
        max_error=summary.settings.max_error or DEFAULT_MAX_ERROR,
        affordable_checks=checks if approximate.hierarchy else FEWEST_CHECKS,
        doubts=tuple(filter(None, [summary.search_doubt, setup.findings.doubt])),
        evaluator=evaluator,
        approximate=approximate,
        setup=setup,
        with_draws=with_draws,
        extrinsic=extrinsic,
    )
