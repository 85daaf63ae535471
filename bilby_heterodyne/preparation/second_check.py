"""A longer check of grids that passed set-up's own with little to spare.

LAL's interpolation, which no call can see, errs most on the thin ridges at the top of a peak, where
few of set-up's check points lie. Our sampler tests its own samples, so only a plain call waits for
this check.
"""

import numpy as np

from .._support.progress import progress
from ..evaluation.affordable import unseen_cause
from ..evaluation.budget import POSTERIOR_DEPTH, allowed_error
from ..evaluation.evaluator import Evaluator
from .search.objective import working_objective
from .search.probes import wander
from .search.signal import exact_value, surroundings
from .set_up import SetupResult

#: It has this many times set-up's check points, from a walk of so many walkers and steps.
POINTS = 5
WALKERS = 32
STEPS = 40
#: No error may pass this share of what is allowed.
MARGIN = 0.8


def second_check(setup: SetupResult, evaluator: Evaluator) -> str | None:
    """Why the evaluator's grids must not answer a call, if they must not."""
    placement = setup.placement
    plain = evaluator.plain()
    if not (placement and setup.verdict and plain.hierarchy and plain.hierarchy.budget.max_error):
        return None
    budget = plain.hierarchy.budget
    max_error = plain.hierarchy.budget.max_error
    space = setup.search_priors.space
    rng = placement.rng(5)
    known = [setup.reference] * (WALKERS // 2) + setup.pilot_points[: WALKERS // 2]
    starts = space.confine(np.array(list(map(space.vector, known))))
    objective = working_objective(placement.builder, space, starts)
    chain, _ = wander(objective, starts, 1.0, STEPS, rng)
    vectors = rng.permutation(np.unique(np.concatenate(chain[STEPS // 4 :]), axis=0))
    points = list(map(space.point, vectors[: POINTS * len(setup.verdict.errors)]))
    for spread in surroundings(objective, setup.reference, rng) if space.keys else []:
        points += spread.points
    for point in progress(placement.with_calibration(points, rng), "Checking the grid again"):
        answer = plain.hierarchy.evaluate(point)
        if not isinstance(answer, tuple) or answer[0] < budget.peak - 2 * POSTERIOR_DEPTH:
            continue
        exact = exact_value(plain.exact, point)
        error = abs(answer[0] - exact)
        if error > MARGIN * allowed_error(budget.peak - exact, max_error):
            return (
                f"the error in ln L reaches {error:.2g}, which leaves no margin to "
                f"max_error={max_error:g}. To accept that, raise max_error"
                + unseen_cause(plain.exact)
            )
    return None
