"""The user's own dictionary of priors, called as a stock sampler would call it."""

from collections.abc import Sequence

import numpy as np
from bilby.core.prior import ConditionalPriorDict, Constraint, DeltaFunction, JointPrior, PriorDict

from .._support.overrides import has_stock_methods
from .._support.types import Floats, Point
from .quantiles import takes_arrays

#: The points at which a dictionary's own method is compared with Bilby's.
TRIALS = 200
#: The samples at which a prior's density for an array is compared with that for one number.
ARRAY_TRIALS = 16


def _sampled_keys(priors: PriorDict) -> list[str]:
    return [key for key in priors if not isinstance(priors[key], DeltaFunction | Constraint)]


def _log_densities(priors: PriorDict, key: str, points: Sequence[Point]) -> Floats:
    prior = priors[key]
    values = np.array([point[key] for point in points], dtype=float)
    required = getattr(prior, "required_variables", ())
    if not required and takes_arrays(prior.ln_prob, values[:ARRAY_TRIALS]):
        return np.asarray(prior.ln_prob(values), dtype=float)
    logs = [prior.ln_prob(point[key], **{k: point[k] for k in required}) for point in points]
    return np.array(logs, dtype=float).ravel()


def own_log_priors(priors: PriorDict, points: Sequence[Point]) -> Floats:
    """ln of each point's density, unnormalized, and -inf where the priors rule it out."""
    keys = _sampled_keys(priors)
    joint = [key for key in keys if isinstance(priors[key], JointPrior)]
    logs = np.zeros(len(points))
    with np.errstate(divide="ignore"):
        for key in (key for key in keys if key not in joint):
            logs += _log_densities(priors, key, points)
        # A joint prior gives its density once it has been told of all of one point's values.
        logs += [sum(np.sum(priors[key].ln_prob(point[key])) for key in joint) for point in points]
    if priors.constraint_keys or not has_stock_methods(priors, PriorDict, ["evaluate_constraints"]):
        logs[[not np.all(priors.evaluate_constraints(dict(point))) for point in points]] = -np.inf
    return logs


def check_dictionary(priors: PriorDict) -> None:
    """Raise a ValueError if its own `rescale` or `ln_prob` makes another prior than its entries."""
    stock = ConditionalPriorDict if isinstance(priors, ConditionalPriorDict) else PriorDict
    if has_stock_methods(priors, stock, ["rescale", "ln_prob"]):
        return
    keys = _sampled_keys(priors)
    differences: dict[str, list[float]] = {"rescale": [], "ln_prob": []}
    for unit in np.random.default_rng(0).random((TRIALS, len(keys))):
        expected = np.hstack(stock.rescale(priors, keys, unit.copy()))
        found = np.hstack(priors.rescale(keys, unit.copy()))
        differences["rescale"] += [not np.allclose(found, expected, rtol=1e-12, atol=0)]
        point = dict(zip(keys, expected.tolist(), strict=True))
        if np.isfinite(plain := stock.ln_prob(priors, point, normalized=False)):
            differences["ln_prob"] += [priors.ln_prob(point) - plain]
    # A constant in the density changes no posterior.
    is_own = {
        "rescale": any(differences["rescale"]),
        "ln_prob": not np.allclose(differences["ln_prob"], differences["ln_prob"][:1]),
    }
    for method in filter(is_own.get, is_own):
        raise ValueError(
            f"The priors' class {type(priors).__name__} has its own {method}, which gives another "
            "prior than its entries do. heterodyne_mcmc cannot follow that. Write it with "
            "conditional priors or constraints, or use another sampler"
        )
