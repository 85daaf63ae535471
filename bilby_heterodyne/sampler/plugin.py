"""The sampler as Bilby sees it: its options, its checkpoints and its result."""

import contextlib
import datetime
import os
import signal
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import MCMCSampler
from bilby.core.utils import logger, random

from .._support.bilby_hooks import around_post_processing
from .._support.files import save_figure, set_aside
from .._support.options import read_integer, require_memory_for_samples
from .._support.progress import Progress
from .._support.types import Stored
from ..analysis.any_likelihood import SAME_VALUE, Problem, make_problem, offers_problem
from ..analysis.last_check import last_checked
from ..smc.levels import RunAll, Worker
from ..smc.pools import STOP_SIGNALS, UserPool, Workers, pool_size
from ..smc.protocol import Samples
from ..smc.run import Outcome, Run, State
from . import checkpoint
from .checkpoint import (
    ADVICE,
    CheckpointFile,
    OtherProblemError,
    check_identity,
    check_values,
    read_checkpoint,
)
from .migration import Migration, migrated_header, restarted
from .options import Options, call_limit, is_drawn_anew, job_seed, plan_run, read_options

FORMAT_VERSION = 2
#: The least error of ln Z that a run reports if it has not converged: enough to void any claim.
UNCONVERGED_ERROR = 10.0


def _deliver(
    result: Result, file: CheckpointFile, post_process: Callable[..., None], **options: object
) -> None:
    """Post-process the result, and then mark its checkpoint as one whose samples the user has."""
    try:
        post_process(**options)
        # Merging keeps every run's columns, but only the first run's `meta_data`.
        converged = result.meta_data["heterodyne_mcmc"]["converged"]
        result.posterior = result.posterior.copy().assign(converged=int(converged))
        if stored := read_checkpoint(file.path):
            file.write(stored | {"delivered": True})
    finally:
        file.release()


# Bilby files a result under the class's name in lower case, which must be the sampler's.
class Heterodyne_MCMC(MCMCSampler):
    """The sampler for the heterodyned likelihood. `docs/sampler.md` describes it.

    Parameters
    ----------
    nsamples : int
        The run goes on until it has this many independent samples.
    method : {"auto", "importance", "tempering"}
        By default, importance sampling wherever the extrinsic parameters can be integrated out.
        Tempering is sequential Monte Carlo on the plain likelihood.
    guide : str or None
        The LAL approximant that explores in place of a slow model. By default the priors suggest
        one. None turns that off.
    noise_marginalization : bool
        Whether to sample each detector's PSD too.
    ntemps : int, optional
        The least number of temperatures. Giving it selects tempering.
    max_calls : int, optional
        A run that has not converged after this many likelihood calls ends, and says so.
    seed : int, optional
        The same seed gives the same samples.
    npool : int
        The number of processes.
    pool : object, optional
        Your own pool, with a method `map`, to be used in place of `npool` new processes.
    resume : bool
        Whether to go on from a checkpoint.
    check_point_delta_t : float
        The seconds between checkpoints.
    plot : bool
        Whether to write a page of diagnostics, `OUTDIR/LABEL_diagnostics.png`.

    Examples
    --------
    >>> result = bilby.run_sampler(likelihood, priors, sampler="heterodyne_mcmc", seed=1)
    >>> result.meta_data["heterodyne_mcmc"]["converged"]
    True
    """

    sampler_name = "heterodyne_mcmc"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[Stored] = {
        "nsamples": 1000,
        "method": "auto",
        "guide": "auto",
        "noise_marginalization": False,
        "ntemps": None,
        "max_calls": None,
        "seed": None,
        "pool": None,
        "resume": True,
        "check_point_delta_t": 600,
    }
    _state: State | None = None
    _users_pool: UserPool | None = None
    _workers: Workers | None = None
    _signalled = False

    @property
    def external_sampler_name(self) -> str:
        return "bilby_heterodyne"

    def _time_likelihood(self, n_evaluations: int = 0) -> float:
        """Time nothing.

        Bilby's hundred calls over the prior would cost as much as a tenth of a run.
        """
        return np.nan

    def _verify_parameters(self) -> None:
        """Our own likelihood has been tried at set-up, and is slow far from its peak."""
        if not offers_problem(self.likelihood) or self.priors.test_has_redundant_keys():
            super()._verify_parameters()

    def _verify_use_ratio(self) -> None:
        if not offers_problem(self.likelihood):
            super()._verify_use_ratio()
        elif self.use_ratio is None:
            self.use_ratio: bool = True

    def _translate_kwargs(self, kwargs: Stored) -> None:
        super()._translate_kwargs(kwargs)
        for key in self.check_point_equiv_kwargs:
            if key in kwargs:
                kwargs["check_point_delta_t"] = kwargs.pop(key)
        for key in self.npool_equiv_kwargs:
            self._npool: int | None = kwargs.pop(key, None) or self._npool
        # The options are saved with the result, which a pool cannot be.
        self._users_pool = kwargs.pop("pool", None)

    def _check_cached_result(self, *arguments: object, **options: object) -> None:
        super()._check_cached_result(*arguments, **options)
        # Bilby's test overlooks the priors' ranges and the seed. The checkpoint's does not.
        if self._checkpoint.exists() and self._checkpoint.stat().st_size:
            self.cached_result = None

    @classmethod
    def get_expected_outputs(cls, outdir: str = "", label: str = "") -> tuple[list[str], list[str]]:
        return [os.path.join(outdir, f"{label}_resume.pickle")], []

    @property
    def _checkpoint(self) -> Path:
        return Path(self.get_expected_outputs(self.outdir, self.label)[0][0])

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._began

    @property
    def _call_seconds(self) -> float:
        return self._earlier_call_seconds + (self._workers.seconds if self._workers else 0.0)

    def write_current_state(self) -> None:
        if self._state is not None:
            state = {
                "state": self._state.as_stored(),
                "seconds": self._seconds,
                "call_seconds": self._call_seconds,
                "done": 1.0 if self._header["finished"] else self._state.done,
            }
            self._file.write(self._header | state)

    def write_current_state_and_exit(self, signum: int | None = None, frame: object = None) -> None:
        """The exit waits for the end of the current task, unless the signal is a second one.

        An exception that lands in a compiled call can be swallowed, or can crash the process.
        """
        if os.getpid() == self._process:  # A process just forked still has this handler.
            self._exit_if_signalled()
            self._log_interruption(signum=signum)
            self.write_current_state()
            self._signalled = True

    def _exit_if_signalled(self) -> None:
        if self._signalled:
            raise SystemExit(self.exit_code)

    def run_sampler(self) -> Result:
        self._process = os.getpid()
        self._began = time.perf_counter()
        self._earlier_seconds = self._earlier_call_seconds = 0.0
        # Bilby's own wrapper would leave our handler in place after an error.
        with contextlib.ExitStack() as stack:
            for number in STOP_SIGNALS:
                with contextlib.suppress(ValueError):  # Only the main thread can take signals.
                    old = signal.signal(number, self.write_current_state_and_exit)
                    stack.callback(signal.signal, number, old)
            self._file = CheckpointFile(self._checkpoint)
            try:
                result = self._run()
            except BaseException:
                self.write_current_state()
                self._file.release()
                raise
            finally:
                self._exit_if_signalled()
        return result

    def _run(self) -> Result:
        """Go from the priors to the result."""
        npool = read_integer("npool", self.npool, 1, minimum=1)
        npool = max(npool, pool_size(self._users_pool) if self._users_pool else 1)
        options = read_options(self.kwargs, npool)
        require_memory_for_samples(options.nsamples, len(self.priors))
        problem = make_problem(self.likelihood, self.priors, bool(self.use_ratio))
        try:
            with Progress("heterodyne_mcmc", options.nsamples) as self._progress:
                problem, outcome = self._outcome(problem, options)
        except OtherProblemError as error:
            raise ValueError(
                f"The checkpoint {self._checkpoint} is of a run with other {error}. {ADVICE}"
            ) from None
        self.write_current_state()
        self._fill_result(problem, outcome)
        if self.plot:
            self._write_page()
        return self.result

    def _outcome(self, problem: Problem, options: Options) -> tuple[Problem, Outcome]:
        """The problem as the options make it, and the outcome of its run."""
        stored = self._stored_run(problem, options)
        problem, run = plan_run(problem, options)
        worker = Worker([*run.schedule.levels, run.schedule, problem])
        self._workers = Workers(worker, options.npool, self._users_pool, self._exit_if_signalled)
        with self._workers as run_all:
            self._state, outcome = self._begin(stored, problem, run, run_all)
            return problem, outcome or self._sample(problem, run, options, run_all)

    def _stored_run(self, problem: Problem, options: Options) -> Stored | None:
        """The checkpoint, if there is one to go on from. This also begins the new one's header."""
        identity = problem.identity() | {"noise_marginalization": options.noise_marginalization}
        seed = int(random.rng.integers(2**31)) if options.seed is None else options.seed
        self._header: Stored = {"identity": identity, "asked": options.asked, "asked_seed": seed}
        self._header |= {"delivered": False, "finished": None}
        if not (stored := read_checkpoint(self._checkpoint) if options.resume else None):
            return None
        stored = migrated_header(stored, identity, options.asked)
        check_identity(stored["identity"], problem, identity)
        if change := self._change_from(stored, options):
            kept = set_aside(self._checkpoint, f"seed_{stored['asked_seed']}")
            logger.warning(f"Starting anew for {change}. The earlier run is kept as {kept}")
            return None
        self._header["asked_seed"] = stored["asked_seed"]
        self._earlier_seconds = stored["seconds"]
        self._earlier_call_seconds = stored["call_seconds"]
        return stored

    def _change_from(self, stored: Stored, options: Options) -> str | None:
        """What the user now asks for that the checkpoint's run would not give, if anything."""
        if stored["asked"] != options.asked:
            return "another method, guide or ntemps"
        # A job that was stopped before it had post-processed its samples comes back with any seed.
        had_samples = stored["done"] >= 1 and stored["delivered"]
        other_seed = options.seed not in (None, stored["asked_seed"])
        if had_samples and other_seed and not is_drawn_anew(self.meta_data):
            return f"seed {options.seed}"
        return None

    def _begin(
        self, stored: Stored | None, problem: Problem, run: Run, run_all: RunAll
    ) -> tuple[State, Outcome | None]:
        """The first state or the stored one, and the stored outcome if that has enough samples."""
        if stored is None:
            return run.start(job_seed(self._header["asked_seed"], self.label, self.meta_data)), None
        logger.info(f"Resuming from {self._checkpoint}")
        if stored["format_version"] <= 3:
            state, outcome = Migration(stored, problem, run, run_all)()
            if outcome:
                self._keep(outcome, problem, run)
            return state, outcome
        is_current = stored["format_version"] == checkpoint.FORMAT_VERSION
        state = run.restore(stored["state"]) if is_current else restarted(stored["state"], run)
        if state.population.effective and not problem.max_error:  # Its stored values are exact.
            best = run.best(state.population, run_all)
            check_values(best.values, list(map(problem.exact, best.points)), SAME_VALUE)
        if not (finished := stored["finished"]) or finished["nsamples"] < run.nsamples:
            return state, None
        self._header["finished"] = finished
        samples = Samples(**finished["outcome"]["samples"])
        return state, replace(Outcome(**finished["outcome"]), samples=samples)

    def _keep(self, outcome: Outcome, problem: Problem, run: Run) -> None:
        """Store the samples themselves, so that any later release can read them."""
        self._header["finished"] = {
            "nsamples": run.nsamples,
            "outcome": vars(outcome) | {"samples": vars(outcome.samples)},
            "noise_models": problem.noise_models,
        }

    def _sample(self, problem: Problem, run: Run, options: Options, run_all: RunAll) -> Outcome:
        """Step until the run is done or out of calls, with a checkpoint now and then."""
        limit = call_limit(run.schedule, options)
        state = self._state
        assert state is not None
        written = time.monotonic()
        while state.done < 1 and state.population.calls < limit:
            self._exit_if_signalled()
            self._state = state = run.step(state, run_all)
            note = f"samples; {run.stage(state)}; {state.population.calls} calls"
            self._progress.reach(int(state.done * options.nsamples), note)
            if time.monotonic() > written + options.check_point_delta_t:
                self.write_current_state()
                written = time.monotonic()
        outcome = last_checked(run.finish(state, run_all), problem, run_all)
        if state.done < 1:
            stopped = f"it stopped at max_calls={limit}. Raise that to go on from the checkpoint"
            return replace(outcome, doubts=[stopped, *outcome.doubts])
        if (kept := len(outcome.samples.points)) < run.nsamples and not outcome.doubts:
            # The last weights have dropped more samples than was foreseen.
            run = replace(run, surplus=outcome.most_samples / kept)
            outcome = last_checked(run.finish(state, run_all), problem, run_all)
        self._keep(outcome, problem, run)
        return outcome

    def _write_page(self) -> None:
        from .page import draw_page  # Only a plot needs Matplotlib.

        result = self.result
        record = self.result.meta_data["heterodyne_mcmc"]
        verdict = "converged" if record["converged"] else f"NOT converged ({record['doubts']})"
        heading = (
            f"{self.label}: {verdict}. {len(result.samples)} samples by the {record['method']} "
            f"method, ln {'B' if self.use_ratio else 'Z'} = "
            f"{result.log_evidence:.2f} ± {result.log_evidence_err:.2f}"
        )
        path = Path(self.outdir, f"{self.label}_diagnostics.png")
        try:
            assert self._state is not None
            save_figure(
                draw_page(heading, self._state, len(result.samples), record["seconds"]), path
            )
        except (OSError, RuntimeError, ValueError) as error:  # It must not cost the samples.
            logger.warning(f"Could not write {path}: {error}")

    def _fill_result(self, problem: Problem, outcome: Outcome) -> None:
        result = self.result
        is_shifted = problem.gives_ratio and not self.use_ratio
        shift = self.likelihood.noise_log_likelihood() if is_shifted else 0.0
        table = pd.DataFrame(
            outcome.samples.points, columns=self.search_parameter_keys, dtype=float
        )
        result.samples = table.to_numpy()
        result.log_likelihood_evaluations = outcome.samples.values + shift
        result.log_prior_evaluations = outcome.log_priors
        result.log_evidence = outcome.evidence[0] + shift
        result.log_evidence_err = outcome.evidence[1]
        result.num_likelihood_evaluations = outcome.calls
        result.sampling_time = datetime.timedelta(seconds=self._seconds)
        result.meta_data["heterodyne_mcmc"] = record = outcome.record | {
            "format_version": FORMAT_VERSION,
            "converged": not outcome.doubts,
            "doubts": "; ".join(outcome.doubts),
            "seconds": {
                "set_up": problem.set_up_seconds,
                "likelihood_calls": self._call_seconds,
                "proposals_and_the_rest": self._seconds - self._call_seconds,
            },
        }
        if failed := record["not_a_number"]:
            logger.warning(f"ln L was NaN in {failed} of {outcome.calls} calls")
        if outcome.doubts:
            logger.warning(f"heterodyne_mcmc has NOT converged: {record['doubts']}")
            result.log_evidence_err = float(np.fmax(result.log_evidence_err, UNCONVERGED_ERROR))
        finished = self._header["finished"]
        models = finished["noise_models"] if finished else problem.noise_models
        cautions = problem.complete(result, outcome, models)
        record["cautions"] = "; ".join(cautions)
        for caution in cautions:
            logger.warning(caution)
        # Bilby averages the evidences of merged runs only if they have nested samples.
        values = result.log_likelihood_evaluations
        result.nested_samples = table.assign(weights=1 / len(table), log_likelihood=values)
        around_post_processing(result, partial(_deliver, result, self._file))
