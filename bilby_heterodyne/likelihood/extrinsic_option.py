"""`extrinsic_marginalization=True`, in the terms that Bilby has for its own marginalizations."""

from dataclasses import replace

from bilby.core.prior import PriorDict
from bilby.core.utils import logger

from ..evaluation.evaluator import Evaluator
from ..extrinsic.integrability import (
    NotIntegrableError,
    describe,
    full_series,
    make_extrinsic_likelihood,
)
from ..extrinsic.likelihood import ExtrinsicLikelihood, Nodes, first_nodes
from ..parameters.space import make_space
from ..preparation.set_up import SetupResult

#: Bilby's names for its own marginalizations, which the extrinsic one takes the place of.
BILBYS_OWN = {"geocent_time": "time", "phase": "phase", "luminosity_distance": "distance"}


def _nodes(evaluator: Evaluator) -> Nodes | None:
    return first_nodes(evaluator.hierarchy) if evaluator.hierarchy else None


def fix_extrinsic_priors(
    evaluator: Evaluator, setup: SetupResult, priors: PriorDict
) -> ExtrinsicLikelihood | None:
    """The marginalized likelihood, if any. What it integrates becomes fixed in `priors`."""
    space = make_space(priors)
    known = setup.known_points
    nodes = _nodes(evaluator)
    try:
        made = make_extrinsic_likelihood(evaluator.exact, nodes, space, known, whole_phase=False)
    except NotIntegrableError as error:
        logger.warning(f"extrinsic_marginalization leaves everything sampled: {error}")
        return None
    if made.priors.reasons:
        logger.warning(f"extrinsic_marginalization: {describe(made.priors.reasons)}")
    for key, value in made.priors.stand_ins.items():
        priors[key] = value
    return made.learnt_from(known)


def under_new_noise(
    likelihood: ExtrinsicLikelihood, evaluator: Evaluator, setup: SetupResult
) -> ExtrinsicLikelihood:
    """The same integral with the evaluator's PSDs."""
    nodes = _nodes(evaluator)
    full = full_series(evaluator.exact, nodes, setup.reference)
    return replace(likelihood, full=full, nodes=nodes).learnt_from(setup.known_points)


def drawn_keys(likelihood: ExtrinsicLikelihood) -> list[str]:
    """The columns that post-processing must replace. It has derived `phase` from a stand-in."""
    keys = list(likelihood.priors.stand_ins)
    if likelihood.curves:
        keys.append("recalib_index")
    if "delta_phase" in keys:
        keys.append("phase")
    return keys


def prior_flags(likelihood: ExtrinsicLikelihood) -> dict[str, bool]:
    """The attributes by which Bilby's post-processing puts each prior back in the result."""
    keys = likelihood.priors.stand_ins
    return {f"{BILBYS_OWN.get(key, key)}_marginalization": True for key in keys}
