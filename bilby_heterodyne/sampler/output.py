"""From a finished run to independent samples of everything that the user's priors sample."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ..aliases import Floats, Parameters, Point
from ..progress import progress
from .gibbs import DRAWS
from .run import STRETCH, Chains, Worker
from .state import State
from .tempering import COLD


@dataclass(frozen=True)
class Samples:
    """
    points: as the user's priors have them.
    whole: the same with every marginalized parameter drawn, where that had to be done here.
    values: the user's ln L at `points`, or its ratio.
    noise_index: each point's row among the noise draws of all records.
    """

    points: list[Point]
    whole: list[Point]
    values: Floats
    noise_index: np.ndarray


def independent_samples(
    state: State, chains: Chains, tau: float, worker: Worker, plain: Worker
) -> Samples:
    """`plain` has the user's own marginalizations and no others."""
    target, replicas = worker.target, len(state.replicas)
    steps = (
        len(chains.cube)
        - 1
        - np.rint(tau * np.arange(int(len(chains.cube) / tau))[::-1]).astype(int)
    )
    step, walker = (
        each.ravel() for each in np.meshgrid(steps, range(replicas * COLD), indexing="ij")
    )
    record = step // STRETCH * replicas + walker // COLD
    order = np.argsort(record, kind="stable")
    step, walker, record = step[order], walker[order], record[order]
    points, values, whole = (
        target.points(chains.cube[step, walker]),
        chains.cold_values[step, walker],
        [],
    )
    if target.hidden or worker.noise:
        rng, function = np.random.default_rng([state.seed, 0, 0, 1]), plain.target.function()
        groups = [
            (key, list(rows)) for key, rows in groupby(range(len(points)), record.__getitem__)
        ]
        for index, rows in progress(groups, "Drawing the marginalized parameters"):
            for each in (worker, plain):
                if each.noise:
                    each.noise.apply(
                        each.target, {k: v[-1] for k, v in state.records[index].noise.items()}
                    )
            for row in rows:
                whole.append(target.likelihood._drawn_back(points[row], rng))
                points[row] |= {key: whole[-1][key] for key in target.hidden}
                values[row] = function(points[row])
    return Samples(points, whole, values, (record + 1) * DRAWS - 1)


@dataclass(frozen=True)
class DrawnAlready:
    """Marginalized parameters that were drawn under each sample's own PSD, for post-processing."""

    keys: tuple[str, ...]
    drawn: dict[tuple[float, ...], Point]

    def __call__(self, parameters: Parameters) -> Point | None:
        found = self.drawn.get(tuple(parameters.get(key, np.nan) for key in self.keys))
        return None if found is None else {**parameters, **found}
