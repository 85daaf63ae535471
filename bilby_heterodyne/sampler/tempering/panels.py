"""What the page of diagnostics shows of parallel tempering."""

import numpy as np

from ..page import Panel
from .run import LEAST_SWAP_RATE, Chains, swap_rates
from .state import TemperingState


def tempering_panels(state: TemperingState, chains: Chains, tau: float, count: int) -> list[Panel]:
    """Of the last round. `tau` is its autocorrelation time, and `count` the samples returned."""
    values = chains.cold_values
    rates = swap_rates(state)
    steps = np.arange(1.0, len(values) + 1)
    ensembles = np.split(values, len(state.ensembles), axis=1)
    means = {f"Ensemble {n}": (steps, each.mean(axis=1)) for n, each in enumerate(ensembles[:6], 1)}
    return [
        Panel("Convergence", "Step", "Mean ln L of the cold walkers", means),
        Panel(
            "Swaps between temperatures",
            "Pair of neighbours, from the coldest",
            "Share accepted",
            {"Measured": (np.arange(1.0, len(rates) + 1), rates)},
            {"The least for an evidence from the prior": LEAST_SWAP_RATE},
        ),
        Panel(
            "Effective samples",
            "Step",
            "Number",
            {f"At an autocorrelation time of {tau:.1f}": (steps, steps * values.shape[1] / tau)},
            {"Samples returned": count},
        ),
    ]
