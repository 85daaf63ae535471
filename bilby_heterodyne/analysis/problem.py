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

from .._support.types import Floats, LogLikelihood, Parameters, Point, Stored
from ..evaluation.evaluator import Evaluator, FullSignal
from ..evaluation.exact import affordable_calls
from ..evaluation.multibanding import MultibandedQuadrupole, multibanded_quadrupole
from ..extrinsic.integrability import NotIntegrableError
from ..extrinsic.likelihood import ExtrinsicLikelihood, completed, precise_value
from ..noise.fitting import fit_models
from ..parameters.space import Space, make_space
from ..preparation.set_up import SetupResult
from ..preparation.settings import DEFAULT_MAX_ERROR
from ..smc.protocol import Samples, Schedule
from .any_likelihood import (
    IDENTITY_POINTS,
    SAME_VALUE,
    identity,
    log_priors,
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
#: from the bound. A flat one has 9% there, and a Gaussian that is cut at 1.5 sigma has 5%.
NEAR = 0.1
PILED = 0.05
#: Fewer samples than this near the bound could be chance.
FEWEST = 10

#: The last check makes exact calls on about this many bins in all, but at no fewer samples.
CHECK_BINS = 4e5
FEWEST_CHECKS = 12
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


@dataclass(frozen=True)
class HeterodynedProblem:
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
    priors: PriorDict
    with_draws: Callable[[KeptDraws], Likelihood]
    extrinsic: ExtrinsicLikelihood | None
    noise: NoiseWeights | None = None
    gives_ratio = True

    @property
    def evidence_shift(self) -> tuple[float, float]:
        return self.noise.evidence_shift if self.noise else (0.0, 0.0)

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
        wanted = max(int(CHECK_BINS / self.setup.summary.frequency_bins / curves), FEWEST_CHECKS)
        return affordable_calls(self.evaluator.exact, wanted)

    @property
    def doubts(self) -> list[str]:
        doubts = [self.setup.summary.search_doubt, self.setup.findings.doubt]
        if not np.isfinite(self.evidence_shift[1]):
            doubts.append("the signal is too loud for the evidence of noise alone to be found")
        return list(filter(None, doubts))

    @property
    def _function(self) -> LogLikelihood:
        """The ordinary ln L ratio, by a way that needs no grids to be made."""
        return partial(precise_value, self.extrinsic) if self.extrinsic else self._exact

    def _exact(self, point: Parameters) -> float:
        return self.evaluator.exact.exact_ratio(point)

    @cached_property
    def space(self) -> Space:
        return make_space(self.priors)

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

    @property
    def known_peak(self) -> float:
        values = self.ordinary_values(self._peaks) if self.extrinsic else self._peak_values
        return float(values.max(initial=-np.inf))

    @cached_property
    def _peak_values(self) -> Floats:
        return np.array(list(map(self.evaluator.near().log_likelihood_ratio, self._peaks)))

    def identity(self) -> Stored:
        exact = self.evaluator.exact
        # Long data get as small a share of these calls as of the last check's.
        calls = IDENTITY_POINTS * affordable_calls(exact, FEWEST_CHECKS) // FEWEST_CHECKS
        found = identity(exact, self.space, self._function, calls)
        found["drifting noise"] = self.setup.summary.dynamic_spectra
        found["witnesses"] = self._peaks[:1], self._peak_values[:1]
        return found | {"tolerance": SAME_VALUE + self.max_error * bool(self.evaluator.hierarchy)}

    def exact_values(self, points: Sequence[Point]) -> Floats:
        return np.array(list(map(self._exact, points)), dtype=float)

    def ordinary_values(self, points: Sequence[Point]) -> Floats:
        return np.array(list(map(self._function, points)), dtype=float)

    def _whole_points(self, samples: Samples) -> list[Point]:
        assert self.extrinsic is not None
        return samples.drawn or [completed(self.extrinsic, each) for each in samples.points]

    def exactly(self, samples: Samples) -> Samples:
        if not self.extrinsic:
            return samples.corrected(self.exact_values(samples.points) - samples.values)
        # An integral is judged through its integrand.
        points = self._whole_points(samples)
        own = list(map(self.approximate.log_likelihood_ratio, points))
        return samples.corrected(self.exact_values(points) - own)

    @cached_property
    def _plain(self) -> Evaluator:
        """The likelihood of whole samples. It keeps their waveforms for `more_exactly`."""
        return self.approximate.near(GRID_SHARE).plain().also_marginalizing({}, KEPT_WAVEFORMS)

    @cached_property
    def _multibanded(self) -> MultibandedQuadrupole | None:
        return multibanded_quadrupole(self._plain)

    def more_exactly(self, samples: Samples) -> Samples:
        marginalization = self.setup.marginalization
        if marginalization.phase or not (samples.products.size and self._multibanded):
            return samples
        errors = np.zeros(len(samples.points))
        for row, whole in enumerate(samples.drawn):
            if (products := self._multibanded.products(whole)) is not None:
                errors[row] = marginalization.value(products, whole) - samples.values[row]
        return samples.corrected(errors)

    def log_priors(self, samples: Samples) -> Floats:
        logs = log_priors(self.priors, self.space, samples.points)
        if self.extrinsic and samples.drawn:
            logs[own_log_priors(self._whole_priors, samples.drawn) == -np.inf] = -np.inf
        return logs

    @property
    def noise_models(self) -> Stored | None:
        return self.noise.stored_models if self.noise else None

    def _plain_schedule(self, is_tempered: bool) -> Schedule:
        if not self.extrinsic:
            return make_plain_schedule(self.approximate, self.setup, self.space, is_tempered)
        if self.noise:
            raise ValueError("tempering cannot sample the PSDs under extrinsic_marginalization")
        return plain_schedule(self.space, self._function, self.setup.sampled_particles)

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
        return replace(self, evaluator=approximate, approximate=approximate, noise=noise)

    def complete(self, result: Result, samples: Samples, noise_models: Stored | None) -> list[str]:
        if noise_models:
            attach_noise(result, samples, noise_models)
        if not samples.drawn:
            return railing(self.space, samples.points)
        if not self.extrinsic:
            marginalized = self.evaluator.exact.marginalized_parameters
            keep_draws(result, samples, marginalized, self.with_draws)
        return railing(self._whole_space, samples.drawn)
