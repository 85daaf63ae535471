"""The integral itself, by adaptive importance sampling, in one compiled call for each binary.

A first stage draws from the `timing` proposal. Each further stage draws about the best points of
the one before, until the weights are even enough. Those stages only choose the proposal and the
number of points. The estimate comes from one last, fresh stage, so it is unbiased however they
went, and so is the point that is drawn from it. An importance sampler of the other parameters
therefore stays exact with few points here.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support.compiling import compiled, separate
from .._support.types import Floats
from .freedom import extrinsic_freedom
from .geometry import ARRIVAL, Network, locate
from .integrand import DRAWN_AMPLITUDE, DRAWN_PHASE, DRAWN_SIGN
from .kernels import no_kernels
from .series import Series, inner_products
from .stages import Integral, Stage, adapted_kernels, draw_stage, prepare, summarize
from .tables import LOG_AMPLITUDE, PHASE, PSI

#: Points in the first stage, in each later trial stage, and at least and at most in the last.
FIRST_POINTS = 128
TRIAL_POINTS = 72
FEWEST_POINTS = 32
MOST_POINTS = 16384
#: The kernels that a stage gives the next: for a rough integral, and for a precise one.
FEW_KERNELS = 16
MANY_KERNELS = 48
#: Where only the antenna patterns tell the sky, there are this many times the kernels.
BLIND_EFFORT = 2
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


class ExtrinsicEstimate(NamedTuple):
    """The integral, and one point drawn from the integrand.

    value: ln of the integral.
    drawn: (6,), that point, in the order of the `tables`. products: its `inner_products`.
    patterns: (detectors, patterns), the response's there, times the amplitude.
    arrivals: (detectors,), its arrival times. freedom: its `extrinsic_freedom`.
    phases, log_weights: those of all the last stage's points.
    """

    value: float
    drawn: Floats
    products: Floats
    patterns: Floats
    arrivals: Floats
    freedom: Floats
    phases: Floats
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
        if is_blind and not (settled or hopeless):
            # With no delay to go by, a loud signal's sky has many narrow modes to find.
            is_blind = False
            count = int(BLIND_EFFORT**2 * max(count, wanted))
            centres *= BLIND_EFFORT
            continue
        is_blind = False
        if trial or not hopeless:
            kernels = adapted_kernels(integral, stage, centres, not hopeless, rng)
        last = last or hopeless or (settled and (trial > 0 or not precise))
        if last:
            needed = wanted * math.exp(min(value - typical, 0.0) / 2)
            # Kernels from the first stage do about twice as well as it did.
            efficiency = min(max(effective / count * (1 if trial else 2), 0.02), 0.5)
            count = int(min(max(needed / efficiency, fewest), MOST_POINTS))
        else:
            count = int(max(effort * TRIAL_POINTS / FEW_KERNELS * centres, wanted)) << trial // 3
        trial += 1
