"""What the likelihood does differently when one of bilby_pipe's jobs makes it.

bilby_pipe has no hook for a plug-in. It drops the options that it does not know, and it shows the
sampler's options to no one until the analysis job. So the likelihood looks for the job among its
callers, and reads the ini's settings from it. It changes nothing of the job's.
"""

import difflib
import inspect
import sys
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from bilby.core.prior import PriorDict
from bilby.core.sampler import get_sampler_class, run_sampler
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import logger
from bilby.gw import likelihood as stock

from .._support.types import Point, Stored
from ..analysis.any_likelihood import Problem
from ..sampler.options import Options, plan_run, read_options
from ..sampler.plugin import Heterodyne_MCMC

#: The attribute of `fiducial_parameters` in which the findings travel through the data dump.
CARRIER = "heterodyne_findings"
#: An ini that was written for one of these may still have its options.
OTHER_LIKELIHOODS = (
    stock.MBGravitationalWaveTransient,
    stock.RelativeBinningGravitationalWaveTransient,
    stock.ROQGravitationalWaveTransient,
)


def _arguments(*functions: Any) -> set[str]:
    return {name for each in functions for name in inspect.getfullargspec(each).args} - {"self"}


def _check_names(
    option: str, given: Collection[str], known: Collection[str], left_over: Collection[str]
) -> None:
    """Refuse the names of options that do not exist.

    `left_over` are the names that an ini's earlier likelihood or sampler had a use for.
    """
    for name in given:
        if name not in known and name not in left_over:
            meant = "".join(
                f". Is it {each}?" for each in difflib.get_close_matches(name, known, 1)
            )
            raise ValueError(f"{option} has {name}, which is not an option{meant}")
    if unused := [name for name in given if name not in known]:
        logger.warning(f"bilby_heterodyne has no use for {', '.join(unused)} in {option}")


def _sampler_options(settings: Stored) -> Options | None:
    """The checked `sampler-kwargs`, if the sampler is ours."""
    from bilby_pipe.utils import convert_string_to_dict

    if str(settings.get("sampler")).lower() != Heterodyne_MCMC.sampler_name:
        return None
    text = str(settings.get("sampler_kwargs"))
    # Without braces, it is the name of one of bilby_pipe's presets for another sampler.
    given = convert_string_to_dict(text, "sampler-kwargs") if "{" in text else {}
    known = _arguments(run_sampler, Sampler.__init__).union(
        Heterodyne_MCMC.default_kwargs,
        Sampler.npool_equiv_kwargs,
        Sampler.check_point_equiv_kwargs,
        Sampler.sampling_seed_equiv_kwargs,
    )
    dynesty = get_sampler_class("dynesty")
    others = _arguments(dynesty.__init__).union(
        dynesty.default_kwargs.fget(object.__new__(dynesty)),
        get_sampler_class("bilby_mcmc").default_kwargs,
        dynesty.npoints_equiv_kwargs,
    )
    _check_names("sampler-kwargs", given, known, others)
    try:
        return read_options(Heterodyne_MCMC.default_kwargs | given, 1)
    except ValueError as error:
        raise ValueError(f"In sampler-kwargs, {error}") from None


def checked_options(inputs: Any, likelihood_class: type) -> Options | None:
    """Check the options of a generation job's `inputs`, and give the sampler's if it is ours."""
    others = _arguments(*(each.__init__ for each in OTHER_LIKELIHOODS))
    known = _arguments(likelihood_class.__init__)  # type: ignore[misc]
    _check_names("extra-likelihood-kwargs", inputs.extra_likelihood_kwargs, known, others)
    return _sampler_options(inputs.meta_data["command_line_args"])


@dataclass(frozen=True)
class PipeJob:
    """The job that is making the likelihood.

    inputs: its `bilby_pipe.input.Input`. generates: whether it is the generation job.
    sampler_options: checked, if it is that job and the sampler is ours.
    """

    inputs: Any
    generates: bool
    sampler_options: Options | None

    @property
    def earlier_findings(self) -> Stored | None:
        """The findings of the generation job, in any later one."""
        reference = getattr(self.inputs, "meta_data", {}).get("fiducial_parameters")
        return None if self.generates else getattr(reference, CARRIER, None)

    @property
    def reweights(self) -> bool:
        """Whether the samples are to be reweighted, which is done before any post-processing."""
        return self.inputs.reweighting_configuration is not None

    def whole_priors(self, priors: PriorDict) -> PriorDict:
        """A copy with calibration sampled again, which bilby_pipe fixes for a search."""
        whole = priors.copy()
        if not self.inputs.calibration_marginalization:
            own = self.inputs.priors
            whole.update({key: own[key] for key in priors if key.startswith("recalib_")})
        return whole

    def check_sampler(self, problem: Problem | None) -> None:
        """Raise now what an analysis job would, of the options that depend on the problem."""
        options = self.sampler_options
        if not (options and problem):
            return
        changed = set(self.inputs.reweighting_configuration or ()) - {"prior-file"}
        if options.noise_marginalization and changed:
            raise ValueError(
                "reweighting-configuration can change only the priors under noise_marginalization, "
                "because bilby_pipe would weight every sample under the fixed PSD"
            )
        if options.guide not in ("auto", None):
            try:
                plan_run(problem, options)
            except ValueError as error:
                raise ValueError(f"In sampler-kwargs, {error}") from None


def carrying(reference: Point, findings: Stored) -> Point:
    """The reference with the findings attached. It is all that a data dump keeps of a likelihood.

    An attribute is pickled with the dump, but is not copied into each result.
    """
    carrier = OrderedDict(reference)
    setattr(carrier, CARRIER, findings)
    return carrier


def calling_job(likelihood_class: type) -> PipeJob | None:
    """The job, if one is the caller. In the generation job, bad options raise a `ValueError`."""
    if (module := sys.modules.get("bilby_pipe.input")) is None:
        return None
    frame = inspect.currentframe()
    while frame and not (
        frame.f_code.co_name == "likelihood"
        and isinstance(frame.f_locals.get("self"), module.Input)
    ):
        frame = frame.f_back
    if frame is None:
        return None
    inputs = frame.f_locals["self"]
    if not hasattr(inputs, "save_data_dump"):
        return PipeJob(inputs, False, None)
    return PipeJob(inputs, True, checked_options(inputs, likelihood_class))
