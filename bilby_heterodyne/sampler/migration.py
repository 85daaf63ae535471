"""Reading the checkpoints of earlier releases, as samples or else as points to start from.

Version 1 has only parallel tempering. Version 2 names its method and says more of its problem, and
its importance sampler had the calibration knots among the columns of its cube. Version 3 stored
each point's inner products too. None of those has coordinates of its own for the tides or the
anomaly. Versions 5 and 6 have today's header and samples, but weighted their points otherwise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import product

import numpy as np
from emcee.autocorr import integrated_time
from scipy.optimize import least_squares
from scipy.special import ndtri, softmax

from .._support.types import Floats, Stored
from ..analysis.any_likelihood import SAME_VALUE, PlainLevel, Problem
from ..analysis.last_check import GROSS_ERROR, last_checked
from ..analysis.plain_level import plain_samples
from ..analysis.problem import HeterodynedProblem
from ..parameters.coordinates import BinaryCoordinates
from ..parameters.space import Space
from ..smc.levels import RunAll
from ..smc.population import Evidence, Population, Round, evidence, read_population
from ..smc.protocol import Particles, Samples
from ..smc.run import SPARE, Outcome, Run, State
from ..smc.weights import effective_size, resample, usable
from .checkpoint import OtherProblemError, check_values

#: Parallel tempering had so many cold walkers in an ensemble, and so many steps in a record.
COLD = 24
SEGMENT = 30
#: A fresh draw from the prior falls outside the range of the stored ones far more seldom than this.
NEW_GROUND = 0.2
#: Points that have no more than this effective number are not worth starting from.
FEWEST_EFFECTIVE = 10
OTHER_COLUMNS = "likelihood, in which other parameters can be integrated out"


def migrated_header(stored: Stored, identity: Stored, asked: Stored) -> Stored:
    """The checkpoint with today's entries beside its old state.

    `identity` and `asked` are the new run's. They settle what earlier releases did not store.
    """
    if stored["format_version"] == 1:
        state = stored | {"ensembles": stored["replicas"]}
        stored = stored | {"method": "tempering", "asked_seed": state["seed"], "state": state}
        stored |= {"call_seconds": 0.0, "as_released": True}
    if stored["format_version"] < 3:
        tempers = asked["method"] == "tempering" or asked["ntemps"] is not None
        is_other = {
            "tempering": asked["method"] == "importance",
            "guided": tempers or asked["guide"] is None,
            "importance": tempers or asked["guide"] not in ("auto", None),
        }
        stored = stored | {
            "asked": None if is_other[stored["method"]] else asked,
            "delivered": True,
        }
    if identity.get("drifting noise") and "drifting noise" not in stored["identity"]:
        # Their ln L was out under drifting noise, which the last check corrects.
        own = {key: value for key, value in stored["identity"].items() if key != "data"}
        stored = stored | {"identity": own | {"tolerance": GROSS_ERROR}}
    return stored


def restarted(old: Stored, run: Run) -> State:
    """A state that starts from the points of a state of version 5 or 6."""
    rounds: list[Stored] = []
    for each in old["population"]["rounds"]:
        kept = {field.name: each.get(field.name) for field in fields(Round)}
        log_share = each.get("log_crossed", each["log_proposal"]) - each["log_total"]
        rounds.append(kept | {"fits": [], "log_share": log_share})
    population = read_population(old["population"] | {"rounds": rounds})
    is_usable = population.effective > FEWEST_EFFECTIVE
    return run.start(old["seed"], population.particle_sets() if is_usable else ())


def _evidence_share(old: Stored) -> float:
    """The weight that an old round had in the evidence."""
    return old["counted"] if "counted" in old else old["size"] * old["kept"]


def _own_evidence(population: Population, old_rounds: list[Stored]) -> Evidence:
    """ln Z as versions 2 and 3 gave it: from some rounds, each weighted by its own proposal."""
    shares = np.array(list(map(_evidence_share, old_rounds)))
    rounds = [
        replace(each, log_share=np.full(len(each.cube), math.log(share / each.size)))
        for each, share in zip(population.rounds, shares / shares.sum(), strict=True)
        if share
    ]
    return evidence(replace(population, rounds=rounds))


def _estimates(level: PlainLevel, cube: Floats) -> tuple[Floats, Floats]:
    """The level's ln L, which is -inf outside the constraints, and its draws."""
    values, drawn = level.estimate(cube, cube[:, 0], 1.0, np.random.default_rng(0))
    return np.where(level.coordinates.log_prior(cube) > -np.inf, usable(values), -np.inf), drawn


def _check_constraints(state: Stored, space: Space) -> None:
    """Test the constraints on the stored points, since version 1 did not store them."""
    archive = state["tuning"]["archive"]
    chains = [each["thinned"].reshape(-1, len(space.keys)) for each in state["records"]]
    seen = np.concatenate([*archive, *chains, *(each["cube"] for each in state["ensembles"])])
    if not space.within(seen)[0].all():
        raise OtherProblemError("constraints")
    # The hottest walkers sample the prior, so a constraint that was loosened leaves a side bare.
    fresh = np.random.default_rng(0).random((2000, len(space.keys)))
    fresh = fresh[space.within(fresh)[0]]
    if len(fresh) > 100 and len(np.unique(archive[-1], axis=0)) > 50:
        for direction in [fresh.mean(axis=0) - archive[-1].mean(axis=0), *np.eye(len(space.keys))]:
            old = seen @ direction
            new = fresh @ direction
            if np.mean((new < old.min()) | (new > old.max())) > NEW_GROUND:
                raise OtherProblemError("constraints")


def _aligned_shift(state: Stored, level: PlainLevel, known: Floats, tolerance: float) -> Floats:
    """How far the columns of time and phase have turned, if set-up's reference is now another.

    The walkers' stored ln L give that away. `known` are points of today's posterior.
    """
    coordinates = level.coordinates
    columns = list(coordinates.wrapped)
    ensemble = state["ensembles"][0]
    cube = coordinates.from_priors(ensemble["cube"][:COLD])
    stored = ensemble["values"][:COLD]
    shift = np.zeros(cube.shape[1])

    def changes(turns: Floats) -> Floats:
        shift[columns] = turns
        found = _estimates(level, (cube + shift) % 1)[0] - stored
        # Under a sampled PSD, all the ln L were offset.
        return found - np.mean(found) if ensemble["noise"] else found

    if columns and not abs(changes(shift[columns])).max() < SAME_VALUE:
        # Half a turn of the phase hardly changes ln L, so its mean is known only up to that.
        new, old = (np.exp(4j * np.pi * each[:, columns]).mean(axis=0) for each in (known, cube))
        fits = [
            least_squares(
                lambda turns: np.maximum(changes(turns), -1e6),
                np.angle(new / old) / (4 * np.pi) + halves + 1,
                loss="soft_l1",
                diff_step=2e-5,
            )
            for halves in product((0, 0.5), repeat=len(columns))
        ]
        shift[columns] = min(fits, key=lambda fit: fit.cost).x
    found = stored + changes(shift[columns])
    check_values(stored, found, GROSS_ERROR if ensemble["noise"] else tolerance)
    return shift


def _independent_points(stored: Stored, nsamples: int) -> Floats:
    """The places in the priors' cube of the samples that parallel tempering returned."""
    state = stored["state"]
    count = len(state["ensembles"])

    def joined(name: str) -> Floats:
        records = [
            [each[name][:, :COLD] for each in state["records"][n::count]] for n in range(count)
        ]
        return np.concatenate(list(map(np.concatenate, records)), axis=1)

    cube = joined("cold")
    chain = cube if state["ensembles"][0]["noise"] else np.dstack([cube, joined("values")])
    chain = chain[..., chain.std(axis=(0, 1)) > 0]
    chain = (chain - chain.mean(axis=(0, 1))) / chain.std(axis=(0, 1))
    mean = chain.mean(axis=1, keepdims=True)
    together = integrated_time(mean, tol=0) * mean.var(axis=(0, 1)) * chain.shape[1]
    spacing = np.clip(np.max([integrated_time(chain, tol=0), together]), 1, len(chain))
    steps = len(chain) - 1 - np.rint(spacing * np.arange(int(len(chain) / spacing))[::-1])
    step, walker = np.reshape(
        np.meshgrid(steps, range(count * COLD), indexing="ij"), (2, -1)
    ).astype(int)
    kept = np.arange(len(step))
    if len(step) > (most := math.ceil(1.5 * nsamples)) and not stored.get("as_released"):
        kept = np.sort(np.random.default_rng(state["seed"]).choice(len(step), most, replace=False))
    kept = kept[np.argsort(step[kept] // SEGMENT * count + walker[kept] // COLD, kind="stable")]
    return cube[step[kept], walker[kept]]


@dataclass(frozen=True)
class Migration:
    """An old checkpoint, with a `migrated_header`, and the new run on the same problem."""

    stored: Stored
    problem: Problem
    run: Run
    run_all: RunAll

    def __call__(self) -> tuple[State, Outcome | None]:
        """A state that starts from the old points, and the outcome if the old run was finished."""
        return self._tempering() if self.stored["method"] == "tempering" else self._importance()

    @property
    def _is_finished(self) -> bool:
        return bool(self.stored["done"] >= 1)

    def _checked(self, outcome: Outcome) -> Outcome:
        return last_checked(outcome, self.problem, self.run_all)

    def _tempering(self) -> tuple[State, Outcome | None]:
        """Parallel tempering stored no evidence, so a new run from its samples gives that."""
        problem = self.problem
        old = self.stored["state"]
        schedule = self.run.schedule
        level, known = schedule.levels[0], np.zeros((0, 0))
        samples: Callable[[Floats, Floats], Samples] = schedule.samples
        if isinstance(problem, HeterodynedProblem) and not problem.extrinsic:
            samples = own = plain_samples(problem.approximate, problem.setup, problem.space, 1)
            level = own.level
            known = own.cube_of(problem.setup.pilot_points) if own.level.aligned else known
            if problem.noise:
                samples = problem.noise.after(replace(schedule, samples=own), []).samples
        assert isinstance(level, PlainLevel)
        space = level.coordinates.space
        if old["ensembles"][0]["cube"].shape[1] != len(space.keys):
            raise OtherProblemError(OTHER_COLUMNS)
        if self.stored["format_version"] == 1:
            _check_constraints(old, space)
        shift = _aligned_shift(old, level, known, SAME_VALUE + 2 * problem.max_error)

        def converted(cube: Floats) -> Floats:
            return (level.coordinates.from_priors(cube) + shift) % 1

        walkers = converted(np.unique(old["tuning"]["archive"][0], axis=0))
        is_usable = len(space.keys) == len(schedule.domain.periodic)
        state = self.run.start(
            old["seed"], [Particles(walkers, np.zeros(len(walkers)))] * is_usable
        )
        if not self._is_finished:
            return state, None
        while state.done < 1:
            state = self.run.step(state, self.run_all)
        outcome = self.run.finish(state, self.run_all)
        cube = converted(_independent_points(self.stored, self.run.nsamples))
        kept = replace(samples(cube, _estimates(level, cube)[1]), log_weights=np.zeros(len(cube)))
        old_outcome = self._checked(replace(outcome, samples=kept, most_samples=len(cube)))
        return state, replace(old_outcome, evidence=self._checked(outcome).evidence)

    def _round(self, old: Stored) -> Round:
        """A round in today's cube, with its weights as they were."""
        schedule = self.run.schedule
        domain = schedule.domain
        assert isinstance(domain, BinaryCoordinates)
        cube = old["cube"]
        drawn = old["drawn"]
        if self.stored["format_version"] == 2:
            assert isinstance(self.problem, HeterodynedProblem)
            keys = [k for k in self.problem.space.keys if k in domain.space.keys or "recalib_" in k]
            knots = [column for column, key in enumerate(keys) if key not in domain.space.keys]
            # The inner products at the drawn points were not stored.
            unknown = np.full(
                (len(cube), 3 * len(self.problem.evaluator.exact.interferometers)), np.nan
            )
            drawn = np.c_[drawn, ndtri(cube[:, knots]), unknown]
            cube = np.delete(cube, knots, axis=1)
        if cube.shape[1] != len(domain.periodic):
            raise OtherProblemError(OTHER_COLUMNS)
        if isinstance(schedule.levels[-1], PlainLevel):
            cube = domain.from_priors(cube)
        elif {"lambda_1", "mean_per_ano"} & set(domain.space.keys):
            cube = domain.from_priors(
                BinaryCoordinates(domain.space, has_tides=False).to_priors(cube)[0]
            )
        count = len(cube)
        return Round(
            fits=[],
            size=old["size"],
            is_production=bool(_evidence_share(old)),
            cube=cube,
            halves=np.zeros(count, dtype=int),
            peaks=np.zeros(count, dtype=int),
            log_prior=old["log_prior"],
            log_start=np.zeros(count),
            log_proposal=old["log_proposal"],
            log_fits=cube[:, :0],
            log_share=old["log_proposal"] - old["log_total"],
            log_passed=old["log_passed"],
            features=np.zeros((count, 0)),
            values=old["values"],
            drawn=drawn,
        )

    def _importance(self) -> tuple[State, Outcome | None]:
        run = self.run
        is_second = self.stored["format_version"] == 2
        old = self.stored["state"].get("own", self.stored["state"])
        if is_second:
            assert isinstance(self.problem, HeterodynedProblem)
            points, values = old["witnesses"]
            check_values(
                values, list(map(self.problem.ordinary, points)), 3 * self.problem.max_error
            )
        earlier = (old if is_second else old["population"]) or {"rounds": []}
        if not (rounds := list(map(self._round, earlier["rounds"]))):
            return run.start(old["seed"]), None
        calls = sum(len(each.cube) for each in rounds)
        population = Population(
            run.start(0).population.start,
            rounds,
            earlier["betas"],
            None,
            calls,
            earlier["not_a_number"],
        )
        logs = population.log_weights()
        is_usable = population.effective > FEWEST_EFFECTIVE
        state = run.start(old["seed"], [Particles(population.joined("cube"), logs)] * is_usable)
        if not self._is_finished or effective_size(logs) < run.nsamples:
            return state, None

        guided = old.get("earlier_calls") or [self.stored["state"].get("guide", {}).get("calls", 0)]
        finished = State(
            old["seed"], population, old["steps"], 1.0, guided[: len(run.schedule.levels) - 1]
        )
        expected = softmax(logs) * math.ceil(SPARE * run.nsamples)
        if not is_second:
            expected = softmax(population.tail.log_weights) * run.count
        rows = resample(expected, np.random.default_rng([old["seed"], old["steps"], 0]))
        outcome = run.outcome(finished, rows, self.run_all)
        then, now = _own_evidence(population, earlier["rounds"]), evidence(population)
        value = outcome.evidence[0] + then.value - now.value
        error = math.sqrt(outcome.evidence[1] ** 2 + then.error**2 - now.error**2)
        return state, self._checked(replace(outcome, evidence=(value, error)))
