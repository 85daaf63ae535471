"""The integral itself, by adaptive importance sampling, in one compiled call for each binary.

A first stage draws from the `timing` and `sky_density` proposals. Each further stage draws about
the best points of the one before, until the weights are even enough. Those stages only choose the
proposal and the number of points. The estimate comes from one last, fresh stage, so it is unbiased
however they went, and so is the point that is drawn from it. An importance sampler of the other
parameters therefore stays exact with few points here.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support.compiling import compiled, separate
from .._support.types import Complexes, Floats, Integers
from .geometry import ARRIVAL, LOG_AMPLITUDE, PHASE, PSI, Chart, Network, locate
from .integrand import (
    AMPLITUDE_DEGREES,
    DRAWN_AMPLITUDE,
    DRAWN_PHASE,
    DRAWN_SIGN,
    UNIFORMS,
    fourier_terms,
    integrand,
)
from .kernels import (
    Kernels,
    displacements,
    draw_near,
    extrinsic_freedom,
    fisher_factors,
    kernel_density,
    no_kernels,
    nudged,
    with_rings,
)
from .series import Series, inner_products
from .sky_density import density_on_sky, draw_on_sky, sky_cells
from .timing import Timing, draw_timed, highest_log_likelihood, plan, snr_series, timed_density

#: The centres of the kernels are drawn from this many effective points for each.
EFFECTIVE_PER_CENTRE = 0.35
#: The shares of the prior and of the first proposals beside the kernels. They bound the weights.
PRIOR_SHARE = 1 / 32
FIRST_SHARE = 1 / 2
#: The share of the first proposals' points that come from the sky's posterior, once that is known.
SKY_SHARE = 0.6
#: Centres are moved uphill first if their weights had to be flattened by a power below this.
FAR = 0.25
#: The step of the finite differences for that, in widths of a kernel, and the shares of Newton's
#: step that are then tried.
PROBE = 0.3
STEP_SHARES = (0.0, 0.35, 1.0)

#: Points in the first stage, in each later trial stage, and at least and at most in the last.
FIRST_POINTS = 128
TRIAL_POINTS = 72
FEWEST_POINTS = 32
MOST_POINTS = 16384
#: The kernels that a stage gives the next: for a rough integral, and for a precise one.
FEW_KERNELS = 16
MANY_KERNELS = 48
#: A first stage that may have missed modes is followed by this many times the kernels.
GROWTH = 2
#: A signal whose ln L is no more than this has modes wherever the noise has peaks.
WEAK = 35.0
#: Kernels miss most of those modes, and no trial stage can show what they miss. So the last stage
#: has points enough for this many effective ones even without kernels, up to the second number. The
#: first stage shows how many that takes, once its weights are flattened to those of such a signal.
MODES_EFFECTIVE = 36.0
MODES_POINTS = 1800
#: A trial stage with this many effective points has found the integrand.
SETTLED = 7.0
MOST_STAGES = 7
#: An integral that is asked for fewer effective points than this has all those scaled down.
FULL_EFFORT = 14.0
#: A binary this far in ln L below the typical one gets no further trial stages.
HOPELESS_DROP = 4.0
#: Harmonics that add in phase can lift ln L above `highest_log_likelihood`, by up to 8% in trials.
#: A likely binary that is taken for hopeless gives the caller a rare and huge weight.
CEILING_MARGIN = 1.15


class Integral(NamedTuple):
    """What all the stages for one binary share. `ceiling` is its `highest_log_likelihood`."""

    series: Series
    network: Network
    chart: Chart
    timing: Timing
    terms: Complexes
    ceiling: float


class Stage(NamedTuple):
    """Points of the cube, ln of their weights, their best ln L, and `integrand`'s draws."""

    cube: Floats
    log_weights: Floats
    peaks: Floats
    draws: Floats


@separate
def prepare(series: Series, network: Network) -> Integral:
    squares = snr_series(series)
    chart, timing = plan(series, squares, network)
    ceiling = highest_log_likelihood(series, squares)
    terms = fourier_terms(series.h_inner_h, series.orders)
    return Integral(series, network, chart, timing, terms, ceiling)


@separate
def summarize(log_weights: Floats, power: float) -> tuple[float, float, Floats]:
    """Raise the weights to a power, and give their ln mean, effective number and CDF."""
    top = -1e300
    for value in log_weights:
        top = value if value > top else top
    total = 0.0
    squares = 1e-300
    cdf = np.empty(len(log_weights))
    for n, value in enumerate(log_weights):
        weight = math.exp(power * (value - top)) if power * (value - top) > -30 else 0.0
        total += weight
        squares += weight * weight
        cdf[n] = total
    return power * top + math.log(total / len(cdf)), total * total / squares, cdf


@separate
def _evaluate(
    integral: Integral, cube: Floats, uniform: Floats, student: Floats
) -> tuple[Floats, Floats, Floats]:
    series, network, chart, _, terms, _ = integral
    responses, density, _ = locate(cube, network, chart, False)
    return integrand(responses, density, series, terms, network, uniform, student)


@compiled
def _uniform(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """Numba takes far longer to compile the generator's own arrays."""
    values = np.empty((rows, columns))
    for row in range(rows):
        for column in range(columns):
            values[row, column] = rng.random()
    return values


@separate
def draw_stage(integral: Integral, count: int, kernels: Kernels, rng: np.random.Generator) -> Stage:
    """Points from the prior, from the first proposals, and from the kernels if there are any."""
    _, network, chart, timing, _, _ = integral
    plain = math.ceil(count * PRIOR_SHARE)
    first = math.ceil(count * FIRST_SHARE) if len(kernels.shares) else count - plain
    on_sky = int(first * SKY_SHARE) if len(network.sky_cdf) else 0
    timed = first - on_sky
    near = count - plain - first
    cube = _uniform(rng, count, 4)
    draw_timed(cube[plain : plain + timed], chart, timing)
    draw_on_sky(cube[plain + timed : plain + first], chart, timing, network.sky_cdf)
    draw_near(cube[plain + first :], kernels, rng)
    by_timing = timed_density(cube, chart, timing)
    by_sky = density_on_sky(cube, chart, timing, network.sky_cdf)
    by_kernels = kernel_density(cube, kernels)
    student = np.empty(count)
    for n in range(count):
        student[n] = rng.standard_t(AMPLITUDE_DEGREES)
    logs, peaks, draws = _evaluate(integral, cube, _uniform(rng, count, UNIFORMS), student)
    for n in range(count):
        total = plain + timed * by_timing[n] + on_sky * by_sky[n] + near * by_kernels[n]
        logs[n] -= math.log(total / count)
    return Stage(cube, logs, peaks, draws)


@compiled
def _choose_centres(
    log_weights: Floats, most: int, offset: float
) -> tuple[Integers, Floats, float]:
    """Rows drawn by their flattened weights, each one's share, and the power that flattened."""
    power = 1.0
    _, effective, cdf = summarize(log_weights, power)
    while effective < EFFECTIVE_PER_CENTRE * most and power > 1e-4:
        power *= 0.6
        _, effective, cdf = summarize(log_weights, power)
    rows = np.empty(most, np.int64)
    shares = np.zeros(most)
    count = row = 0
    for n in range(most):
        while cdf[row] < (n + offset) / most * cdf[-1]:
            row += 1
        if not count or rows[count - 1] != row:
            rows[count] = row
            count += 1
        shares[count - 1] += 1 / most
    return rows[:count], shares[:count], power


@separate
def _tried(
    integral: Integral, centres: Floats, factors: Floats, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """The points at (centres, trials, 4) `steps`, in widths of the kernels, their best ln L, and
    their draws. Each has one row for every trial of every centre."""
    trials = steps.shape[1]
    count = len(centres) * trials
    owners = np.arange(count) // trials
    points = displacements(factors, owners, steps.reshape(count, 4))
    for n in range(count):
        for side in range(4):
            points[n, side] += centres[owners[n], side]
    _, peaks, draws = _evaluate(integral, points, np.full((count, UNIFORMS), 0.5), np.zeros(count))
    return points, peaks, draws


@compiled
def _climb(integral: Integral, centres: Floats, amplitudes: Floats, factors: Floats) -> None:
    """Move each centre by one step of Newton's method, in place, and its amplitude with it."""
    probes = np.zeros((len(centres), 5, 4))
    for side in range(4):
        probes[:, side + 1, side] = PROBE
    peaks = _tried(integral, centres, factors, probes)[1]
    trials = len(STEP_SHARES)
    steps = np.zeros((len(centres), trials, 4))
    for n in range(len(centres)):
        for side in range(4):
            slope = (peaks[5 * n + side + 1] - peaks[5 * n]) / PROBE + PROBE / 2
            for trial in range(trials if math.isfinite(slope) else 0):
                steps[n, trial, side] = slope * STEP_SHARES[trial]
    points, peaks, draws = _tried(integral, centres, factors, steps)
    for n in range(len(centres)):
        best = trials * n + peaks[trials * n : trials * (n + 1)].argmax()
        amplitudes[n] = draws[best, DRAWN_AMPLITUDE]
        for side in range(4):
            centres[n, side] = points[best, side]


@separate
def adapted_kernels(
    integral: Integral, stage: Stage, most: int, climbing: bool, rng: np.random.Generator
) -> Kernels:
    """Place at most so many kernels about the stage's best points, after any `climbing`."""
    rows, shares, power = _choose_centres(stage.log_weights, most, rng.random())
    centres = np.empty((len(rows), 4))
    amplitudes = np.empty(len(rows))
    for n, row in enumerate(rows):
        amplitudes[n] = stage.draws[row, DRAWN_AMPLITUDE]
        for side in range(4):
            centres[n, side] = stage.cube[row, side]
    climbs = 2 if climbing and power < FAR else 0
    while True:
        responses = locate(nudged(centres), integral.network, integral.chart, False)[0]
        factors = fisher_factors(responses, amplitudes, integral.series, integral.network.bounds)
        if not climbs:
            return with_rings(Kernels(centres.T.copy(), factors, shares))
        _climb(integral, centres, amplitudes, factors)
        climbs -= 1


class ExtrinsicEstimate(NamedTuple):
    """The integral, and one point drawn from the integrand.

    value: ln of the integral.
    drawn: (6,), that point, in the order of `geometry`. products: its `inner_products`.
    patterns: (detectors, patterns), the response's there, times the amplitude.
    arrivals: (detectors,), its arrival times. freedom: its `extrinsic_freedom`.
    phases, cells, log_weights: those of all the last stage's points.
    """

    value: float
    drawn: Floats
    products: Floats
    patterns: Floats
    arrivals: Floats
    freedom: Floats
    phases: Floats
    cells: Integers
    log_weights: Floats


@compiled
def _conclude(integral: Integral, stage: Stage, rng: np.random.Generator) -> ExtrinsicEstimate:
    value, _, cdf = summarize(stage.log_weights, 1.0)
    row = min(np.searchsorted(cdf, rng.random() * cdf[-1]), len(cdf) - 1)
    chosen = stage.cube[row : row + 1]
    responses, _, angles = locate(chosen, integral.network, integral.chart, True)
    draws = stage.draws[row]
    drawn = np.empty(6)
    for side in range(PHASE):
        drawn[side] = angles[0, side]
    drawn[PHASE] = draws[DRAWN_PHASE]
    drawn[LOG_AMPLITUDE] = math.log(draws[DRAWN_AMPLITUDE])
    if draws[DRAWN_SIGN] < 0:
        drawn[PSI] += math.pi / 2
    patterns = responses[:, :ARRIVAL, 0] * (draws[DRAWN_SIGN] * draws[DRAWN_AMPLITUDE])
    arrivals = responses[:, ARRIVAL, 0].copy()
    return ExtrinsicEstimate(
        value,
        drawn,
        inner_products(integral.series, patterns, arrivals, drawn[PHASE]),
        patterns,
        arrivals,
        extrinsic_freedom(chosen, integral.network, integral.chart, integral.series.h_inner_h),
        stage.draws[:, DRAWN_PHASE].copy(),
        sky_cells(stage.cube, integral.chart),
        stage.log_weights,
    )


@separate
def integrate(
    series: Series, network: Network, rng: np.random.Generator, wanted: float, typical: float
) -> ExtrinsicEstimate:
    """The integral, with about `wanted` effective points, and so a relative error of wanted^-1/2.

    A binary whose ln L is well below `typical` matters little to the caller, and gets fewer.
    """
    integral = prepare(series, network)
    kernels = no_kernels()
    precise = wanted >= FIRST_POINTS
    centres = MANY_KERNELS if precise else FEW_KERNELS
    effort = min(max(wanted / FULL_EFFORT, 0.5), 1.0)
    fewest = effort * FEWEST_POINTS
    count = int(effort * FIRST_POINTS)
    for_modes = 0.0
    trial = 0
    last = False
    is_blind = effort == 1 and not integral.chart.by_delay
    while True:
        stage = draw_stage(integral, count, kernels, rng)
        if last:
            return _conclude(integral, stage, rng)
        value, effective, _ = summarize(stage.log_weights, 1.0)
        last = trial == MOST_STAGES
        if value == -math.inf:
            kernels = no_kernels()
            count = FEWEST_POINTS if last else FIRST_POINTS << trial // 2
            trial += 1
            continue
        # Until the weights settle, the value may yet rise as far as the best point can.
        settled = effective >= effort * SETTLED
        rise = 0.0 if settled else max(CEILING_MARGIN * integral.ceiling - stage.peaks.max(), 0.0)
        hopeless = value + rise < typical - HOPELESS_DROP
        # A loud signal with no delay to go by has many narrow modes, and so has a weak one.
        warm = summarize(stage.log_weights, WEAK / max(integral.ceiling, WEAK))[1]
        is_sparse = precise and not trial and warm < 2 * SETTLED and count < MOST_POINTS
        if is_sparse or (is_blind and not (settled or hopeless)):
            is_blind = False
            count = int(GROWTH**2 * max(count, wanted))
            centres = min(GROWTH * centres, GROWTH * MANY_KERNELS)
            continue
        is_blind = False
        if effort == 1 and not trial:
            for_modes = min(MODES_EFFECTIVE * count / warm, MODES_POINTS)
        if trial or not hopeless:
            kernels = adapted_kernels(integral, stage, centres, not hopeless, rng)
        last = last or hopeless or (settled and (trial > 0 or not precise))
        if last:
            importance = math.exp(min(value - typical, 0.0) / 2)
            # Kernels from the first stage do about twice as well as it did.
            efficiency = min(max(effective / count * (1 if trial else 2), 0.02), 0.5)
            needed = importance * max(wanted / efficiency, for_modes)
            count = int(min(max(needed, fewest), MOST_POINTS))
        else:
            count = int(max(effort * TRIAL_POINTS / FEW_KERNELS * centres, wanted)) << trial // 3
        trial += 1
