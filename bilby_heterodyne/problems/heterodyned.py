"""Our likelihood as a sampler's problem, with all that set-up has learnt of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import Prior, PriorDict, Uniform
from bilby.core.result import Result
from bilby.core.utils import logger

from .._support.types import LogLikelihood, Parameters, Point, Stored
from ..detectors.routes import count_harmonics
from ..evaluation.evaluator import Evaluator
from ..evaluation.hierarchy import GridHierarchy
from ..extrinsic.integrability import NotIntegrableError, describe, make_extrinsic_likelihood
from ..extrinsic.level import ExtrinsicTarget, make_extrinsic_target
from ..extrinsic.likelihood import ExtrinsicLikelihood
from ..extrinsic.tables import LONGITUDE, POLAR, TIME
from ..marginalization.marginalized import read_marginalization
from ..parameters.space import Space, make_space
from ..preparation.rough import guide_builder, rough_evaluator, wants_guide
from ..preparation.set_up import SetupResult, set_up
from ..sampler.any_likelihood import FunctionTarget, identity
from ..sampler.protocol import Guide, IntegratedTarget, NoiseSampler, Samples, Target
from ..waveforms.guides import relative_cost, same_phase_convention
from .kept_draws import keep_draws
from .noise_sampling import fit_noise_sampler
from .tempering_target import HeterodynedTarget, make_hints
from .time_phase import reparameterize

#: Points whose waveforms are kept: enough for every walker's, and for a round of proposals.
MEMORY = 1024


def _only_scales(
    hierarchy: GridHierarchy, setup: SetupResult, key: str,
    change: Callable[[float], tuple[float, complex]],
) -> bool:  # fmt: skip
    """Whether moving `key` as `change` says multiplies the signal by the factor that it says."""
    space, signals = setup.search_priors.space, hierarchy.signals
    signal_at = signals.route.at(signals.grids[0].harmonic_frequencies)
    drawn = map(space.point, space.draw(np.random.default_rng(0), 8))
    for point in [*setup.pilot_points[:4], *drawn]:
        value, factor = change(point[key])
        pair = [signal_at(each, signals.frame.view(each)) for each in (point, point | {key: value})]
        if pair[0] is not None:
            expected = factor * pair[0][0]
            if pair[1] is None or abs(pair[1][0] - expected).max() > 1e-8 * abs(expected).max():
                return False
    return True


def _exactly_marginalizable(
    hierarchy: GridHierarchy, setup: SetupResult, space: Space
) -> dict[str, Prior]:
    """The priors of phase and distance, where integrating them out changes no result."""
    found: dict[str, Prior] = {}
    if space.constrains("source", "redshift", "distance", "phase"):
        return found
    for key in ("phase", "luminosity_distance"):
        if space.in_constraints(key) or not (
            space.is_independent(key) and key in setup.search_priors.space.keys
        ):
            continue
        prior, scales = space.priors[key], partial(_only_scales, hierarchy, setup, key)
        bounds = [prior.minimum, prior.maximum]
        if key == "phase":
            whole = type(prior) is Uniform and np.allclose(bounds, [0, 2 * np.pi])
            usable = whole and scales(lambda old: (old + 0.7, np.exp(1.4j)))
        else:
            usable = bool(np.isfinite(bounds).all()) and scales(lambda old: (1.5 * old, 1 / 1.5))
        if usable:
            found[key] = prior
    return found if len(found) < len(space.keys) else {}


@dataclass(frozen=True)
class HeterodynedProblem:
    """Our likelihood with the priors of a run. It never changes the user's likelihood.

    with_draws: gives a copy of that likelihood which post-processes with the draws given.
    extrinsic: that likelihood's own marginalization over the extrinsic parameters, if any.
    """

    evaluator: Evaluator
    setup: SetupResult
    priors: PriorDict
    with_draws: Callable[[Callable[[Parameters], Point | None]], Likelihood]
    extrinsic: ExtrinsicLikelihood | None
    gives_ratio = True

    @property
    def set_up_seconds(self) -> float:
        return self.setup.seconds

    @property
    def _function(self) -> LogLikelihood:
        return (self.extrinsic or self.evaluator).log_likelihood_ratio

    def _as_released(self) -> Self:
        """With the reference of release 0.1, whose search differs for a model with harmonics."""
        exact, setup = self.evaluator.exact, self.setup
        if count_harmonics(exact.waveform_generator) == 1 or setup.summary.dynamic_spectra:
            return self
        logger.info("Setting up again as the release that wrote the checkpoint did")
        evaluator, setup = set_up(
            exact.without_overrides(),
            self.priors,
            setup.guess,
            setup.summary.settings,
            {},
            [],
            as_released=True,
        )
        return replace(self, evaluator=evaluator, setup=setup)

    @cached_property
    def space(self) -> Space:
        return make_space(self.priors, self.priors.conversion_function)

    def identity(self) -> Stored:
        plain = FunctionTarget(self.space, self._function)
        return identity(self.evaluator.exact, plain)

    def target(self, as_released: bool = False) -> Target:
        if self.extrinsic:
            return FunctionTarget(self.space, self._function)
        return (self._as_released() if as_released else self)._tempering_target()

    def _tempering_target(self) -> HeterodynedTarget:
        """Phase and distance are integrated out, and time and phase aligned, where exact."""
        space, hierarchy = self.space, self.evaluator.hierarchy
        integrated = _exactly_marginalizable(hierarchy, self.setup, space) if hierarchy else {}
        own = self.evaluator.also_marginalizing(integrated, MEMORY)
        marginalization = read_marginalization(own.exact)
        if integrated:
            space = space.holding({key: marginalization.stand_ins[key] for key in integrated})
        aligned = None
        if own.hierarchy and not space.constrains("time", "phase"):
            aligned = reparameterize(own.hierarchy, self.setup, space)
        hints = make_hints(own, self.setup, marginalization, space, aligned)
        return HeterodynedTarget(
            space, own.log_likelihood_ratio, hints, evaluator=own, users=self.evaluator,
            integrated=tuple(integrated), reparameterization=aligned,
        )  # fmt: skip

    @cached_property
    def _whole_space(self) -> Space:
        """With the priors of whatever the user's likelihood marginalizes put back."""
        exact, given = self.evaluator.exact, dict(self.priors)
        given |= {
            key: exact.priors[key] for key in exact.marginalized_parameters if key in exact.priors
        }
        given.pop("time_jitter", None)
        return make_space(given, self.priors.conversion_function)

    @property
    def _known(self) -> list[Point]:
        return [self.setup.reference, *self.setup.pilot_points]

    def _as_sampled(self, point: Parameters) -> Point:
        held = self.extrinsic.priors.stand_ins if self.extrinsic else {}
        return self.setup.marginalization.as_sampled(point, earth_held=True) | held

    def integrated_target(self) -> ExtrinsicTarget | None:
        space = self._whole_space
        try:
            likelihood = make_extrinsic_likelihood(
                self.evaluator, space, self._known, draw_phase=True
            )
            priors = likelihood.priors
            if lost := set(self.setup.marginalization.stand_ins) - set(priors.stand_ins):
                raise NotIntegrableError(f"only Bilby's own integral can take {', '.join(lost)}")
            if not {TIME, POLAR, LONGITUDE} & set(priors.integrated):
                raise NotIntegrableError(
                    describe(priors.reasons) or "the time and the sky position are fixed"
                )
            if len(priors.integrated) == len(space.keys):
                raise NotIntegrableError("nothing else is sampled")
        except NotIntegrableError as error:
            logger.info(f"heterodyne_mcmc does not integrate out the extrinsic parameters: {error}")
            return None
        names = ", ".join(priors.stand_ins)
        logger.info(f"heterodyne_mcmc integrates out {names}. {describe(priors.reasons)}")
        return make_extrinsic_target(
            likelihood, space, self._known, self._as_sampled, self._function
        )

    def guide(self, target: IntegratedTarget, name: str | None) -> Guide | None:
        assert isinstance(target, ExtrinsicTarget)
        exact, hierarchy = self.evaluator.exact, self.evaluator.hierarchy
        generator, search_priors = exact.waveform_generator, self.setup.search_priors
        if not (name or wants_guide(generator, hierarchy.signals.route if hierarchy else None)):
            return None
        rng, known = np.random.default_rng(0), self._known
        try:
            guided, builder = guide_builder(exact, search_priors, name, rng)
            rough = rough_evaluator(builder, guided, search_priors.space, known, rng)
            likelihood = make_extrinsic_likelihood(
                rough, self._whole_space, known[:1], draw_phase=True
            )
        except NotIntegrableError as error:
            (logger.warning if name else logger.info)(f"heterodyne_mcmc has no guide: {error}")
            return None
        name = guided.waveform_generator.waveform_arguments["waveform_approximant"]
        logger.info(f"heterodyne_mcmc explores with {name}, and corrects to your model")
        own = replace(
            target, likelihood=likelihood, function=rough.log_likelihood_ratio, failures=[{}]
        )
        if same_phase_convention(generator, name) and not likelihood.draws_phase:
            aided = replace(target.likelihood, phase_guide=likelihood)
            target = replace(target, likelihood=aided)
        return Guide(name, own, relative_cost(generator), target)

    def noise_sampler(self, as_released: bool) -> NoiseSampler:
        if self.extrinsic:
            raise ValueError("noise_marginalization cannot be used with extrinsic_marginalization")
        if self.setup.summary.dynamic_spectra:
            raise ValueError("noise_marginalization cannot be used with dynamic_spectra")
        own = self._as_released() if as_released else self
        return fit_noise_sampler(own._tempering_target(), own.setup.reference)

    def keep_draws(self, result: Result, samples: Samples) -> None:
        marginalized = self.evaluator.exact.marginalized_parameters
        if samples.drawn and marginalized and not self.extrinsic:
            keep_draws(result, samples, marginalized, self.with_draws)
