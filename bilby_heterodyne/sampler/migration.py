"""The checkpoints of earlier releases, in today's format.

Version 1 has only the tempering method. Version 2 names its method and says more of its problem,
and its importance sampler had the calibration knots among the columns of its cube. Version 3's
importance sampler knew of only one peak.
"""

from dataclasses import asdict

import numpy as np
from scipy.special import ndtri

from .._support.types import Integers, Stored
from .checkpoint import FORMAT_VERSION, OtherProblemError, check_values
from .importance.engine import enter
from .importance.method import ImportanceSampling, ImportanceState
from .importance.population import Population, Round
from .importance.proposal import Proposal
from .method import Method
from .protocol import Cloud, Ladder, Problem, Target
from .self_check import GROSS_ERROR
from .tempering.method import Tempering

#: A fresh draw from the prior falls outside the range of the stored ones far more seldom than this.
NEW_GROUND = 0.2


def migrated_identity(stored: Stored, wanted: Stored) -> Stored:
    """The stored identity, so far as it can be compared with today's `wanted` one."""
    if "drifting noise" in stored or not wanted.get("drifting noise"):
        return stored
    # Earlier releases had a ln L that was out under drifting noise, which the last check corrects.
    return {key: value for key, value in stored.items() if key != "data"} | {
        "tolerance": GROSS_ERROR
    }


def migrated_header(stored: Stored) -> Stored:
    """With all but the state, which needs the method that the header names."""
    if stored["format_version"] >= 3:
        return stored
    if stored["format_version"] == 1:
        state = dict(stored)
        stored = {
            key: state.pop(key) for key in ("format", "format_version", "identity", "seconds")
        }
        state["segments"] = state.pop("stretches")
        state["ensembles"] = state.pop("replicas")
        stored |= {"method": "tempering", "asked_seed": state["seed"], "done": state["done"]}
        stored |= {"call_seconds": 0.0, "as_released": True, "state": state}
    return stored | {"asked": None, "delivered": True}


def _check_unchanged_constraints(state: Stored, target: Target) -> None:
    """Version 1 did not store the constraints, so test them on the points that it did."""
    size = len(target.periodic)
    archive = state["tuning"]["archive"]
    if archive.shape[-1] != size:
        return
    chains = [each["thinned"].reshape(-1, size) for each in state["records"]]
    seen = np.concatenate([*archive, *chains, *(each["cube"] for each in state["ensembles"])])
    if not target.allowed(seen).all():
        raise OtherProblemError("constraints")
    # The hottest walkers sample the prior, so a constraint that was loosened leaves a side bare.
    fresh = np.random.default_rng(0).uniform(size=(2000, size))
    fresh = fresh[target.allowed(fresh)]
    if len(fresh) > 100 and len(np.unique(archive[-1], axis=0)) > 50:
        for direction in [fresh.mean(axis=0) - archive[-1].mean(axis=0), *np.eye(size)]:
            old = seen @ direction
            new = fresh @ direction
            if np.mean((new < old.min()) | (new > old.max())) > NEW_GROUND:
                raise OtherProblemError("constraints")


def _round(old: Stored, ladder: Ladder) -> Round:
    """Its weights are as they were. The inner products at its drawn points were not stored."""
    knots = ladder.knot_columns
    count = len(old["cube"])
    unknown = np.full((count, 3 * ladder.detectors), np.nan)
    return Round(
        fit=None,
        size=old["size"],
        counted=float(old["size"] * old["kept"]),
        cube=np.delete(old["cube"], knots, axis=1),
        peaks=np.zeros(count, dtype=int),
        log_prior=old["log_prior"],
        log_start=np.zeros(count),
        log_proposal=old["log_proposal"],
        log_total=old["log_total"],
        log_passed=old["log_passed"],
        features=np.zeros((count, 0)),
        values=old["values"],
        drawn=np.c_[old["drawn"], ndtri(old["cube"][:, knots]), unknown],
    )


def _importance_state(stored: Stored, method: ImportanceSampling, problem: Problem) -> Stored:
    """A run that is finished keeps its points. Any other starts from them."""
    ladder = method.ladder
    old = stored["state"].get("own", stored["state"])
    columns = len(ladder.domain.periodic) + len(ladder.knot_columns)
    if any(each["cube"].shape[1] != columns for each in old["rounds"]):
        raise OtherProblemError("likelihood, in which other parameters can be integrated out")
    points, values = old["witnesses"]
    check_values(values, problem.ordinary_values(points), 3 * problem.max_error)
    rounds = [_round(each, ladder) for each in old["rounds"]]
    population = Population(
        Proposal([], np.ones(1), np.zeros(0, dtype=int)),
        rounds,
        old["betas"],
        None,
        old["not_a_number"],
    )
    guided = [stored["state"].get("guide", {}).get("calls", 0)] * (len(ladder.levels) - 1)
    if stored["done"] >= 1:
        state = ImportanceState(
            old["seed"], old["steps"], 1.0, population, guided, old["effective"]
        )
        return asdict(state) | {"settled": True}
    clouds = list(ladder.clouds)
    if population.effective:
        clouds.append(Cloud(population.joined("cube"), population.log_weights(max(old["betas"]))))
    begun = enter(ladder.domain, clouds, np.random.default_rng(old["seed"]))
    return asdict(ImportanceState(old["seed"], population=begun))


def _with_one_peak(state: Stored) -> Stored:
    """A state of version 3, whose fits and points are all of the first peak."""
    if not (population := state.get("population")):
        return state

    def first(count: int) -> Integers:
        return np.zeros(count, dtype=int)

    rounds = []
    for old in population["rounds"]:
        fit = old["fit"] and {"fits": [old["fit"]], "shares": np.r_[1.0, 0.0], "peaks": first(1)}
        rounds.append(old | {"fit": fit, "peaks": first(len(old["cube"]))})
    start = population["start"] | {"peaks": first(len(population["start"]["fits"]))}
    return state | {"population": population | {"start": start, "rounds": rounds}}


def migrated_state(stored: Stored, method: Method, problem: Problem) -> Stored:
    """The state of a checkpoint with a `migrated_header`, as `method` stores it."""
    if stored["format_version"] == FORMAT_VERSION:
        return stored["state"]
    if stored["format_version"] == 3:
        return _with_one_peak(stored["state"])
    if isinstance(method, ImportanceSampling):
        return _importance_state(stored, method, problem)
    assert isinstance(method, Tempering)
    if stored["format_version"] == 1:
        _check_unchanged_constraints(stored["state"], method.worker.target)
    return stored["state"] | {"keeps_all": stored["as_released"]}
