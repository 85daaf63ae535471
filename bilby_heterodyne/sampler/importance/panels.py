"""What the page of diagnostics shows of importance sampling."""

import numpy as np
from scipy.special import logsumexp, softmax

from ..._support.types import Floats
from ..page import Panel
from .population import Population, Round
from .weights import effective_size, pareto_tail


def _own_evidence(one: Round) -> tuple[float, float]:
    """ln Z from this round alone, and its error."""
    effective = max(effective_size(one.log_weights), 1.0)
    error = np.sqrt(max(1 / effective - 1 / one.size, 0))
    return float(logsumexp(one.log_weights)), float(error)


def importance_panels(population: Population, effective: list[float], count: int) -> list[Panel]:
    """`effective` is its effective size after each round, and `count` the number of samples."""
    logs: Floats = population.log_weights()
    calls = np.cumsum([len(each.cube) for each in population.rounds])
    values, errors = np.transpose([_own_evidence(each) for each in population.rounds])
    kept = np.array([each.counted > 0 for each in population.rounds])
    # The first rounds may be thousands too low, and would hide the rest.
    early = ~kept & (values > values.max() - 5)
    rounds = {"Rounds that only tune": early, "Rounds that give the evidence": kept}
    evidence = {
        label: (calls[rows], values[rows] - values[-1], errors[rows])
        for label, rows in rounds.items()
        if rows.any()
    }
    shares = np.sort(softmax(logs))[::-1][: 3 * count]
    shares = shares[shares > 1e-9]
    label = f"Pareto k = {pareto_tail(logs).shape:.2f}, which should be below 0.7"
    x_label = "Calls of your model"
    return [
        Panel("Convergence", x_label, "Each round's own ln Z, less the last one's", evidence),
        Panel(
            "The largest weights",
            "Rank",
            "Share of the total weight",
            {label: (np.arange(1.0, len(shares) + 1), shares)},
            {"The share of one sample": 1 / count},
            logarithmic=True,
        ),
        Panel(
            "Effective samples",
            x_label,
            "Number",
            {"Of all points so far": (calls, np.array(effective))},
            {"Samples returned": count},
        ),
    ]
