"""The sampler as Bilby sees it: its options, its checkpoints and its result."""

import contextlib
import datetime
import os
import signal
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import MCMCSampler
from bilby.core.utils import logger, random

from .._support.files import save_figure
from .._support.options import read_integer
from .._support.progress import Progress
from .._support.types import Floats, Stored
from .any_likelihood import make_problem
from .checkpoint import ADVICE, OtherProblemError, check_identity, read_checkpoint, write_checkpoint
from .choice import Options, choose_method, read_options
from .method import Method, Outcome, RunState
from .page import draw_page
from .pools import STOP_SIGNALS, UserPool, Workers, pool_size
from .protocol import Problem

FORMAT_VERSION = 1
#: The least error of ln Z that a run reports if it has not converged: enough to void any claim.
UNCONVERGED_ERROR = 10.0


# Bilby files a result under the class's name in lower case, which must be the sampler's.
class Heterodyne_MCMC(MCMCSampler):
    """The sampler for the heterodyned likelihood. `docs/sampler.md` describes it.

    Parameters
    ----------
    nsamples : int
        The run goes on until it has this many independent samples.
    method : {"auto", "importance", "tempering"}
        By default, importance sampling wherever the extrinsic parameters can be integrated out.
    guide : str or None
        The LAL approximant that explores in place of a slow model. By default the priors suggest
        one. None turns that off.
    noise_marginalization : bool
        Whether to sample each detector's PSD too.
    ntemps : int, optional
        The number of temperatures. Giving it selects tempering.
    max_calls : int, optional
        A run that has not converged after this many likelihood calls ends, and says so.
    seed : int, optional
        The same seed, and the same `npool` above 2, give the same samples.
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
    _state: RunState | None = None
    _users_pool: UserPool | None = None
    _workers: Workers | None = None

    @property
    def external_sampler_name(self) -> str:
        return "bilby_heterodyne"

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
                "state": asdict(self._state),
                "seconds": self._seconds,
                "call_seconds": self._call_seconds,
                "done": self._state.done,
            }
            write_checkpoint(self._header | state, self._checkpoint)

    def write_current_state_and_exit(self, signum: int | None = None, frame: object = None) -> None:
        if os.getpid() == self._process:  # A process just forked still has this handler.
            self._log_interruption(signum=signum)
            self.write_current_state()
            raise SystemExit(self.exit_code)

    def run_sampler(self) -> Result:
        self._process, self._began = os.getpid(), time.perf_counter()
        self._earlier_seconds = self._earlier_call_seconds = 0.0
        # Bilby's own wrapper would leave our handler in place after an error.
        with contextlib.ExitStack() as stack:
            for number in STOP_SIGNALS:
                with contextlib.suppress(ValueError):  # Only the main thread can take signals.
                    old = signal.signal(number, self.write_current_state_and_exit)
                    stack.callback(signal.signal, number, old)
            return self._run()

    def _run(self) -> Result:
        npool = read_integer("npool", self.npool, 1, minimum=1)
        npool = max(npool, pool_size(self._users_pool) if self._users_pool else 1)
        options = read_options(self.kwargs, npool)
        problem = make_problem(self.likelihood, self.priors, bool(self.use_ratio))
        identity = problem.identity() | {"noise_marginalization": options.noise_marginalization}
        self._header: Stored = {"as_released": False}
        try:
            method, state = self._begin(problem, identity, options)
        except OtherProblemError as error:
            raise ValueError(
                f"The checkpoint {self._checkpoint} is of a run with other {error}. {ADVICE}"
            ) from None
        asked = state.seed if options.seed is None else options.seed
        self._header |= {"method": method.name, "identity": identity, "asked_seed": asked}
        self._state, written = state, time.monotonic()
        limit = options.max_calls or method.default_max_calls
        self._workers = Workers(method.worker, npool, self._users_pool)
        with self._workers as run_all, Progress("heterodyne_mcmc", options.nsamples) as report:
            while state.done < 1 and state.calls < limit:
                self._state = state = method.step(state, run_all)
                report.reach(int(state.done * options.nsamples), f"samples, {state.calls} calls")
                if time.monotonic() > written + options.check_point_delta_t:
                    self.write_current_state()
                    written = time.monotonic()
            self.write_current_state()
            outcome = method.finish(state, run_all)
        if state.done < 1:
            stopped = f"it stopped at max_calls={limit}. Raise that to go on from the checkpoint"
            outcome = replace(outcome, doubts=[stopped, *outcome.doubts])
        self._fill_result(problem, method, state, outcome)
        if self.plot:
            self._write_page(outcome)
        return self.result

    def _begin(
        self, problem: Problem, identity: Stored, options: Options
    ) -> tuple[Method, RunState]:
        """The method, and its state from the checkpoint or else from the start."""
        if stored := read_checkpoint(self._checkpoint) if options.resume else None:
            check_identity(stored["identity"], identity)
            method = choose_method(problem, options, stored["method"], stored["as_released"])
            state = method.restore(stored["state"], stored["format_version"])
            # bilby_pipe draws a new seed at each restart, so only a finished run keeps to its own.
            if stored["done"] < 1 or options.seed in (
                None,
                stored["asked_seed"],
                state.seed,
            ):
                self._header["as_released"] = stored["as_released"]
                logger.info(f"Resuming from {self._checkpoint}")
                self._earlier_seconds = stored["seconds"]
                self._earlier_call_seconds = stored["call_seconds"]
                return method, state
            kept = self._checkpoint.with_suffix(f".seed_{state.seed}.pickle")
            logger.warning(
                f"Starting anew for seed {options.seed}. The finished run is kept as {kept}"
            )
            self._checkpoint.replace(kept)
        method = choose_method(problem, options, None, False)
        seed = int(random.rng.integers(2**31)) if options.seed is None else options.seed
        return method, method.start(seed)

    def _write_page(self, outcome: Outcome) -> None:
        result, record = self.result, self.result.meta_data["heterodyne_mcmc"]
        verdict = "converged" if record["converged"] else f"NOT converged ({record['doubts']})"
        heading = (
            f"{self.label}: {verdict}. {len(result.samples)} samples by the {record['method']} "
            f"method, ln {'B' if self.use_ratio else 'Z'} = "
            f"{result.log_evidence:.2f} ± {result.log_evidence_err:.2f}"
        )
        path = Path(self.outdir, f"{self.label}_diagnostics.png")
        try:
            save_figure(draw_page(heading, outcome.panels, record["seconds"]), path)
        except (OSError, RuntimeError, ValueError) as error:  # It must not cost the samples.
            logger.warning(f"Could not write {path}: {error}")

    def _log_priors(self, table: pd.DataFrame) -> Floats:
        """As Bilby's own samplers give them: normalized within the constraints."""
        try:
            return self.priors.ln_prob({key: table[key].to_numpy() for key in table}, axis=0)
        except (ValueError, TypeError):  # Some conditional priors take one point at a time.
            return np.array([self.priors.ln_prob(row) for row in table.to_dict("records")])

    def _fill_result(
        self, problem: Problem, method: Method, state: RunState, outcome: Outcome
    ) -> None:
        result, noise = self.result, self.likelihood.noise_log_likelihood()
        shift = noise if problem.gives_ratio and not self.use_ratio else 0.0
        table = pd.DataFrame(
            outcome.samples.points, columns=self.search_parameter_keys, dtype=float
        )
        result.samples = table.to_numpy()
        result.log_likelihood_evaluations = outcome.samples.values + shift
        result.log_prior_evaluations = self._log_priors(table)
        result.log_evidence, result.log_evidence_err = (
            outcome.evidence[0] + shift,
            outcome.evidence[1],
        )
        result.max_autocorrelation_time = int(np.ceil(outcome.record["autocorrelation_time"]))
        result.nburn, result.num_likelihood_evaluations = (
            outcome.burn_in,
            state.calls + outcome.calls,
        )
        result.sampling_time = datetime.timedelta(seconds=self._seconds)
        result.meta_data["heterodyne_mcmc"] = record = outcome.record | {
            "format_version": FORMAT_VERSION,
            "method": method.name,
            "seed": state.seed,
            "converged": not outcome.doubts,
            "doubts": "; ".join(outcome.doubts),
            "not_a_number": state.not_a_number,
            "seconds": {
                "set_up": problem.set_up_seconds,
                "likelihood_calls": self._call_seconds,
                "proposals_and_the_rest": self._seconds - self._call_seconds,
            },
        }
        for start, (value, error) in zip(("prior", "mixture"), outcome.paths or (), strict=False):
            record[f"log_evidence_from_{start}"] = [
                value + (noise if self.use_ratio else shift),
                error,
            ]
        if state.not_a_number:
            logger.warning(f"ln L was NaN in {state.not_a_number} of {state.calls} calls")
        if outcome.doubts:
            logger.warning(f"heterodyne_mcmc has NOT converged: {record['doubts']}")
            result.log_evidence_err = float(np.fmax(result.log_evidence_err, UNCONVERGED_ERROR))
        if np.isfinite(result.log_evidence):
            # Bilby averages the evidences of merged runs only if they have nested samples.
            values = result.log_likelihood_evaluations
            result.nested_samples = table.assign(weights=1 / len(table), log_likelihood=values)
        if outcome.attach:
            outcome.attach(result)
        problem.keep_draws(result, outcome.samples)
