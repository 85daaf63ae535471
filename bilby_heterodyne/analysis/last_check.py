"""The check that ends every run, against Bilby's exact likelihood and the user's own priors.

Set-up's trials and the levels' approximations are guesses about the rest of the prior. Here they
are tested at the samples themselves. What the test finds becomes one last set of weights, which
puts a small error right. If that leaves too few samples, the run says that it has not converged.
"""

import math
from dataclasses import replace
from operator import methodcaller

import numpy as np
from scipy.special import logsumexp

from .._support.types import Floats
from ..smc.levels import RunAll, task_rows
from ..smc.protocol import Samples
from ..smc.run import Outcome
from ..smc.weights import HOPELESS, effective_size, inclusion, most_samples, resample
from .any_likelihood import Problem

#: The worst error among all samples is taken to be this many times the worst among those that were
#: checked, or less once those are many. Or else it is this many times their root mean square.
WORST_FACTOR = 2.2
RMS_FACTOR = 4.0
#: While that is above `max_error` for any, the number that are checked grows by this factor.
GROWTH = 1.25
#: Once this share of the samples has been checked in vain, all get the problem's closer ln L.
CLOSER_SHARE = 0.07
#: The share of the weight that may be lost by giving each of so many samples at most one place.
#: Fewer samples may lose more, in proportion to their own sampling error.
CUT_WEIGHT = 0.02
CUT_SAMPLES = 1000
#: A run has not converged if the last weights leave a smaller share of its samples than this.
LEAST_KEPT = 0.5
#: Nor if an error in ln L, or the correction to ln Z, passes `max_error` by this much. Weights
#: cannot bring back the points that so large an error has kept out.
GROSS_ERROR = 3.0
#: Nor if a known peak lies this far above its best sample in ln L.
PEAK_GAP = 12.0


def _corrected(samples: Samples, way: str, run_all: RunAll) -> Samples:
    """Correct the samples by the `HeterodynedProblem`'s method of this name."""
    parts = (samples.taken(rows) for rows in task_rows(len(samples.points), 8))
    return Samples.joined(run_all([(-1, methodcaller(way, part)) for part in parts]))


def _worst(errors: Floats, count: int) -> float:
    """The largest error to be expected among `count` samples, of which some have these."""
    worst = abs(errors).max() * min(WORST_FACTOR, np.sqrt(count / len(errors)))
    return max(worst, RMS_FACTOR * np.sqrt(np.mean(errors**2)))


def _error_scales(corrections: Floats) -> Floats:
    """In proportion to each sample's likely error. A large correction leaves a large one."""
    typical = np.sqrt(np.mean(corrections**2))
    return np.hypot(corrections / typical, 1) if typical > 0 else np.ones(len(corrections))


def _compared(samples: Samples, problem: Problem, run_all: RunAll) -> tuple[Samples, Floats]:
    """The samples, each with a ln L that is true enough, and the errors found at those checked."""
    count = len(samples.points)
    order = np.random.default_rng(0).permutation(count)
    rows = order[: problem.affordable_checks]
    exact = _corrected(samples.taken(rows), "exactly", run_all)
    scales = np.ones(count)
    is_closer = False
    while True:
        errors = exact.log_weights - samples.log_weights[rows]
        worst = scales * _worst(errors / scales[rows], count)
        is_safe = worst <= problem.max_error
        is_safe[rows] = True
        if is_safe.all():
            break
        if not is_closer and len(rows) >= CLOSER_SHARE * count:
            closer = _corrected(samples, "more_exactly", run_all)
            scales = _error_scales(closer.log_weights - samples.log_weights)
            samples = closer
            is_closer = True
        else:
            more = order[~is_safe[order]][: math.ceil((GROWTH - 1) * len(rows))]
            exact = Samples.joined([exact, _corrected(samples.taken(more), "exactly", run_all)])
            rows = np.r_[rows, more]
    if len(rows) < count and worst.max() <= problem.max_error:  # No sample needs its exact ln L.
        return samples, errors
    chosen = np.arange(count)
    chosen[rows] = count + np.arange(len(rows))
    return Samples.joined([samples, exact]).taken(chosen), errors


def last_checked(outcome: Outcome, problem: Problem, run_all: RunAll) -> Outcome:
    """The outcome, corrected so far as it can be. The problem is the last object of `run_all`."""
    samples = outcome.samples
    count = len(samples.points)
    errors = np.zeros(0)
    doubts = list(problem.doubts)
    if (gap := problem.known_peak() - max(samples.values.max(), outcome.highest)) > PEAK_GAP:
        doubts.append(f"a known peak lies {gap:.0f} above its best sample in ln L")
    if problem.affordable_checks:
        samples, errors = _compared(samples, problem, run_all)
    log_priors = problem.log_priors(samples)
    supported = log_priors != -np.inf
    logs = np.where(supported & np.isfinite(samples.log_weights), samples.log_weights, -np.inf)
    record = {"checked_samples": len(errors), "largest_error": float(abs(errors).max(initial=0))}

    most = min(outcome.most_samples, count)
    # Errors that are well within the promise are not worth the loss of a single sample.
    if most == count and supported.all() and abs(logs).max() <= problem.max_error:
        kept = count
        rows = np.arange(count)
    elif effective_size(logs):
        cut = CUT_WEIGHT * math.sqrt(max(CUT_SAMPLES / most, 1))
        kept = min(max(int(most_samples(logs, cut)), 1), most)
        rows = np.sort(resample(inclusion(logs, kept), np.random.default_rng(0)))
    else:
        kept = 0
        rows = np.arange(count)
    if kept < LEAST_KEPT * most:
        doubts.append(
            "the ln L behind its weights is not the exact one, and too few samples are left once "
            "that is corrected. Compare with method='tempering'"
            if supported.mean() > LEAST_KEPT
            else "most of its samples are outside the priors or break their constraints"
        )
    value = outcome.evidence[0] + problem.evidence_shift[0]
    error = np.hypot(outcome.evidence[1], problem.evidence_shift[1])
    shift = float(logsumexp(logs)) - np.log(count) if kept else 0.0
    # A sample at which the exact likelihood has no waveform is merely dropped.
    gross = max(abs(errors[errors > HOPELESS]).max(initial=0), abs(shift))
    if problem.max_error and gross > problem.max_error + GROSS_ERROR:
        doubts.append(f"its ln L differs from the exact one by up to {gross:.3g}")
    if kept:
        value += shift
        error = np.sqrt(error**2 + max(1 / effective_size(logs) - 1 / count, 0))
    return replace(
        outcome,
        samples=samples.taken(rows),
        log_priors=log_priors[rows],
        evidence=(value, float(error)),
        doubts=outcome.doubts + doubts,
        record=outcome.record | record,
    )
