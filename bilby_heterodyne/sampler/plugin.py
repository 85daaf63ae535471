"""The sampler as Bilby sees it."""

import datetime
import multiprocessing
import os
import signal
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import MCMCSampler, signal_wrapper
from bilby.core.utils import logger, random

from ..noise import posterior
from ..options import read_flag, read_integer, read_positive
from ..progress import progress_bar
from .evidence import reported
from .gibbs import noise_block
from .output import DrawnAlready, independent_samples
from .run import Chains, Goal, Task, Worker, final_evidences, resumed, stretch, swap_rates
from .state import State, read_checkpoint, write_checkpoint
from .target import make_target
from .tuning import start

#: A pool process's own worker.
_worker: Worker


def _adopt(worker: Worker) -> None:
    global _worker
    _worker = worker
    # The main process checkpoints on these, and then lets the pool finish its stretch.
    for number in (signal.SIGINT, signal.SIGALRM):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _work(task: Task) -> Any:
    return _worker(task)


# Bilby files a result under the class's name in lower case, which must be the sampler's.
class Heterodyne_MCMC(MCMCSampler):
    """A parallel-tempered sampler for the heterodyned likelihood. `docs/sampler.md` describes it.

    Parameters
    ----------
    nsamples
        The run goes on until it has this many independent samples.
    noise_marginalization
        Whether to sample each detector's PSD too.
    ntemps
        The number of temperatures. By default it follows from the rate of swaps.
    seed
        The same seed, and the same `npool` above 2, give the same samples.
    resume, check_point_delta_t
        Whether to go on from a checkpoint, and the seconds between checkpoints.
    """

    sampler_name = "heterodyne_mcmc"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        "nsamples": 1000,
        "noise_marginalization": False,
        "ntemps": None,
        "seed": None,
        "resume": True,
        "check_point_delta_t": 600,
    }
    _state: State | None = None
    pool: Any = None

    @property
    def external_sampler_name(self) -> str:
        return "bilby_heterodyne"

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> None:
        super()._translate_kwargs(kwargs)
        for key in self.check_point_equiv_kwargs:
            if key in kwargs:
                kwargs["check_point_delta_t"] = kwargs.pop(key)

    @classmethod
    def get_expected_outputs(cls, outdir: str = "", label: str = "") -> tuple[list[str], list[str]]:
        return [os.path.join(outdir, f"{label}_resume.pickle")], []

    @property
    def _checkpoint(self) -> Path:
        return Path(self.get_expected_outputs(self.outdir, self.label)[0][0])

    def write_current_state(self) -> None:
        if self._state is not None:
            write_checkpoint(self._state, self._checkpoint)

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        self._log_interruption(signum=signum)
        self.write_current_state()
        raise SystemExit(self.exit_code)

    def _identity(self, noise: bool) -> dict[str, Any]:
        """A few values stand for the data, the model and the priors."""
        target = make_target(self.likelihood, self.priors, bool(self.use_ratio), hide=False)
        cube = np.random.default_rng(0).uniform(size=(3, len(target.space.keys)))
        return {
            "priors": [
                {key: f"{value:.12g}" for key, value in each.items()}
                for each in target.points(cube)
            ],
            "data": f"{self.likelihood.noise_log_likelihood():.9g}",
            "marginalizations": sorted(self.likelihood.marginalized_parameters),
            "likelihood": target.evaluate(cube, target.function()).tolist(),
            "noise_marginalization": noise,
        }

    @signal_wrapper
    def run_sampler(self) -> Any:
        given = self.kwargs
        nsamples = read_integer("nsamples", given["nsamples"], 1000, minimum=1)
        ntemps = (
            None
            if given["ntemps"] is None
            else read_integer("ntemps", given["ntemps"], 0, minimum=2)
        )
        seed = read_integer("seed", given["seed"], int(random.rng.integers(2**31)), minimum=0)
        interval = read_positive("check_point_delta_t", given["check_point_delta_t"], 600)
        noise = read_flag("noise_marginalization", given["noise_marginalization"], False)
        npool = read_integer("npool", self.npool, 1, minimum=1)

        began, identity = time.perf_counter(), self._identity(noise)
        target = make_target(self.likelihood, self.priors, bool(self.use_ratio))
        # The noise model is the same for every seed, so that a checkpoint need not hold it.
        block, first_values, periodograms = noise_block(target, 0) if noise else (None, {}, {})
        worker, goal = Worker(target, block), Goal(nsamples, ntemps, noise)
        if read_flag("resume", given["resume"], True):
            self._state = read_checkpoint(self._checkpoint, identity)
        if self._state is None:
            tuning, replicas = start(target, max(npool, 2), ntemps, np.random.default_rng(seed))
            replicas = [replace(replica, noise=first_values) for replica in replicas]
            spent = time.perf_counter() - began
            self._state = State(identity, seed, 0, 1, 0.0, tuning, replicas, [], [], 0, 0, spent)
        else:
            logger.info(f"Resuming from {self._checkpoint}")
            self._state = resumed(self._state, target, goal)
        if npool > 1:
            self.pool = multiprocessing.Pool(npool, _adopt, (worker,))
        try:
            state = self._sample(worker, goal, interval)
        finally:
            if self.pool:
                self.pool.terminate()
                self.pool.join()
            self.pool = None
        self._fill_result(state, worker, periodograms)
        return self.result

    def _sample(self, worker: Worker, goal: Goal, interval: float) -> State:
        def run_all(tasks: list[Task]) -> Any:
            return self.pool.map(_work, tasks, 1) if self.pool else map(worker, tasks)

        assert self._state is not None
        written = time.monotonic()
        with progress_bar("heterodyne_mcmc", goal.nsamples) as bar:
            while self._state.done < 1:
                self._state = state = stretch(self._state, worker.target, goal, run_all)
                bar.set_postfix_str(f"round {state.round}, {state.calls} calls", refresh=False)
                bar.update(int(min(state.done, 1) * goal.nsamples) - bar.n)
                if time.monotonic() > written + interval:
                    self.write_current_state()
                    written = time.monotonic()
        self.write_current_state()
        return self._state

    def _fill_result(self, state: State, worker: Worker, periodograms: dict[str, Any]) -> None:
        result, keys, chains = self.result, self.search_parameter_keys, Chains.of(state)
        tau = float(chains.autocorrelation_times(bool(worker.noise)).max())
        plain = replace(
            worker,
            target=make_target(self.likelihood, self.priors, bool(self.use_ratio), hide=False),
        )
        samples = independent_samples(state, chains, tau, worker, plain)
        shift = (
            self.likelihood.noise_log_likelihood()
            if worker.target.ratio and not self.use_ratio
            else 0.0
        )
        result.samples = np.array([[point[key] for key in keys] for point in samples.points])
        result.log_likelihood_evaluations = samples.values + shift
        result.log_prior_evaluations = plain.target.space.log_prior(
            np.array([plain.target.space.vector(point) for point in samples.points])
        )
        result.max_autocorrelation_time, result.nburn = int(np.ceil(tau)), state.tuning_steps
        result.num_likelihood_evaluations = state.calls
        result.sampling_time = datetime.timedelta(seconds=state.seconds)
        result.meta_data["heterodyne_mcmc"] = record = {
            "format_version": 1,
            "seed": state.seed,
            "betas": state.tuning.betas,
            "swap_rates": swap_rates(state),
            "autocorrelation_time": tau,
            "steps": len(chains.cube),
        }
        if not worker.noise:
            paths = final_evidences(state, chains, worker.target)
            value, result.log_evidence_err = reported(*paths)
            result.log_evidence = value + shift
            offset = self.likelihood.noise_log_likelihood() if self.use_ratio else shift
            for start_of_path, (value, error) in zip(("prior", "mixture"), paths, strict=True):
                record[f"log_evidence_from_{start_of_path}"] = [value + offset, error]
            return
        logger.info("heterodyne_mcmc gives no evidence: hot chains share the cold chain's PSD")
        result.log_evidence = result.log_evidence_err = np.nan
        models = worker.noise.models
        draws = {
            name: np.concatenate([each.noise[name] for each in state.records]) for name in models
        }
        stored = posterior.NoisePosterior(models, draws, periodograms, samples.noise_index)
        result.meta_data[posterior.KEY] = stored.as_meta_data()
        if marginalized := self.likelihood.marginalized_parameters:
            pairs = zip(samples.points, samples.whole, strict=True)
            drawn = {
                tuple(p[key] for key in keys): {key: w[key] for key in marginalized}
                for p, w in pairs
            }
            self.likelihood._drawn = DrawnAlready(tuple(keys), drawn)
