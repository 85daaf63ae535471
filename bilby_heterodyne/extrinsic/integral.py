"""The integral itself, by adaptive importance sampling.

A first stage draws from the `timing` proposal. Each further stage draws about the best points of
the one before, until the weights are even enough. Those stages only choose the proposal and the
number of points. The estimate comes from one last, fresh stage, so it is unbiased however they
went, and so is the point that is drawn from it. An importance sampler of the other parameters
therefore stays exact with few points here.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._support.compiling import compiled
from .._support.types import Floats, Integers
from ..heterodyne.sums import TURN
from .geometry import ARRIVAL, Network, locate
from .integrand import (
    AMPLITUDE_DEGREES,
    DRAWN_AMPLITUDE,
    UNIFORMS,
    fourier_terms,
    integrand,
    phase_table,
)
from .kernels import (
    DEGREES,
    Kernels,
    displacements,
    draw_near,
    fisher_factors,
    kernel_density,
    nudged,
)
from .series import Series
from .tables import PHASE, PSI
from .timing import draw_timed, highest_log_likelihood, plan, snr_series, timed_density

#: Points in the first stage, in each later trial stage, and at least and at most in the last.
FIRST_POINTS, TRIAL_POINTS, FEWEST_POINTS, MOST_POINTS = 128, 96, 32, 16384
#: A trial stage with this many effective points has found the integrand.
SETTLED, MOST_STAGES = 7.0, 7
#: The most kernels, and how many effective points their centres must be drawn from.
KERNELS, EFFECTIVE_CENTRES = 32, 10.0
#: The shares of the prior and of the timing proposal beside the kernels. They bound the weights.
PRIOR_SHARE, TIMING_SHARE = 1 / 32, 3 / 16
#: Centres are moved uphill first if their weights had to be flattened by a power below this.
FAR = 0.25
#: Phases in a full turn, for each unit of SNR. The grid's step is then about two widths of a peak.
PHASES_PER_SNR = 5
#: A binary this far in ln L below the typical one gets no further trial stages.
HOPELESS_DROP = 4.0
#: Harmonics that add in phase can lift ln L above `highest_log_likelihood`, by up to 8% in trials.
#: A likely binary that is taken for hopeless gives the caller a rare and huge weight.
CEILING_MARGIN = 1.15


@dataclass(frozen=True)
class Stage:
    """Points of the cube, ln of their weights, their best ln L, and `integrand`'s draws."""

    cube: Floats
    log_weights: Floats
    peaks: Floats
    draws: Floats


@dataclass(frozen=True)
class ExtrinsicEstimate:
    """The integral, and one point drawn from the integrand.

    value: ln of the integral. effective: its effective number of points.
    drawn: (6,), in the order of the `tables`.
    patterns: (detectors, 2), F+ and Fx there, times the amplitude.
    stage: the last one, from which all this came.
    """

    value: float
    effective: float
    drawn: Floats
    patterns: Floats
    stage: Stage | None = None


@compiled
def _summarize(log_weights: Floats, power: float) -> tuple[float, float, Floats]:
    """For the weights to a power: ln of their mean, their effective number, and their CDF."""
    top, total, squares, cdf = -1e300, 0.0, 1e-300, np.empty(len(log_weights))
    for value in log_weights:
        top = value if value > top else top
    for n, value in enumerate(log_weights):
        weight = math.exp(power * (value - top)) if power * (value - top) > -30 else 0.0
        total, squares = total + weight, squares + weight * weight
        cdf[n] = total
    return power * top + math.log(total / len(cdf)), total * total / squares, cdf


@compiled
def _choose_centres(log_weights: Floats, offset: float) -> tuple[Integers, Floats, float]:
    """Rows drawn by their flattened weights, each one's share, and the power that flattened."""
    power = 1.0
    _, effective, cdf = _summarize(log_weights, power)
    while effective < EFFECTIVE_CENTRES and power > 1e-4:
        power *= 0.6
        _, effective, cdf = _summarize(log_weights, power)
    rows, shares, count, row = np.empty(KERNELS, np.int64), np.zeros(KERNELS), 0, 0
    for n in range(KERNELS):
        while cdf[row] < (n + offset) / KERNELS * cdf[-1]:
            row += 1
        if not count or rows[count - 1] != row:
            rows[count], count = row, count + 1
        shares[count - 1] += 1 / KERNELS
    return rows[:count], shares[:count], power


class Integral:
    """The stages of the integral for one binary."""

    def __init__(self, series: Series, network: Network, rng: np.random.Generator) -> None:
        self.series, self.network, self.rng = series, network, rng
        squares = snr_series(series)
        self.chart, self.timing = plan(series, squares, network)
        width, distances = (high - low for low, high in network.bounds[PHASE:].tolist())
        self.free = width > 0, distances > 0
        self.ceiling = highest_log_likelihood(series, squares)
        phases = PHASES_PER_SNR * math.sqrt(2 * self.ceiling) * width / TURN
        count = 16 * int(min(phases / 16 + 1, 256)) if width else 1
        self.terms = fourier_terms(series.h_inner_h, series.orders)
        self.table = phase_table(width, count, series.orders)

    def _evaluate(
        self, cube: Floats, uniform: Floats, student: Floats
    ) -> tuple[Floats, Floats, Floats]:
        responses, density, _ = locate(cube, self.network, self.chart, False)
        return integrand(
            responses, density, self.series, self.terms, self.table, self.network, uniform, student
        )

    def stage(self, count: int, kernels: Kernels | None) -> Stage:
        rng, plain = self.rng, math.ceil(count * PRIOR_SHARE)
        timed = math.ceil(count * TIMING_SHARE) if kernels else count - plain
        cube, near = rng.random((count, 4)), count - plain - timed
        draw_timed(cube[plain : plain + timed], self.chart, self.timing)
        if kernels:
            steps = rng.standard_normal((near, 4)) / np.sqrt(
                rng.chisquare(DEGREES, (near, 1)) / DEGREES
            )
            draw_near(cube[plain + timed :], kernels, steps, rng.random())
        proposal = plain + timed * timed_density(cube, self.chart, self.timing)
        if kernels:
            proposal += near * kernel_density(cube, kernels)
        randoms = rng.random((count, UNIFORMS)), rng.standard_t(AMPLITUDE_DEGREES, count)
        logs, peaks, draws = self._evaluate(cube, *randoms)
        return Stage(cube, logs - np.log(proposal / count), peaks, draws)

    def _factors(self, centres: Floats, amplitudes: Floats) -> Floats:
        responses = locate(nudged(centres), self.network, self.chart, False)[0]
        return fisher_factors(responses, amplitudes, self.series, *self.free)

    def _climb(self, centres: Floats, amplitudes: Floats) -> tuple[Floats, Floats]:
        """One step of Newton's method from each centre, and the amplitudes there."""
        factors, rows, probe = self._factors(centres, amplitudes), np.arange(len(centres)), 0.3

        def tried(steps: Floats) -> tuple[Floats, Floats, Floats]:
            """For (centres, trials, 4) steps: the points, their best ln L and their amplitudes."""
            moves = displacements(factors, rows.repeat(steps.shape[1]), steps.reshape(-1, 4))
            points = centres[:, np.newaxis] + moves.reshape(steps.shape)
            middle = np.full((len(moves), UNIFORMS), 0.5)
            _, peaks, draws = self._evaluate(points.reshape(-1, 4), middle, np.zeros(len(moves)))
            return (
                points,
                peaks.reshape(len(rows), -1),
                draws[:, DRAWN_AMPLITUDE].reshape(len(rows), -1),
            )

        peaks = tried(np.tile(probe * np.eye(5, 4, -1), (len(rows), 1, 1)))[1]
        with np.errstate(invalid="ignore"):
            slopes = (peaks[:, 1:] - peaks[:, :1]) / probe + probe / 2
        slopes[~np.isfinite(slopes)] = 0.0
        points, peaks, amplitudes = tried(
            slopes[:, np.newaxis] * np.array([[0], [0.2], [0.5], [1]])
        )
        best = rows, peaks.argmax(axis=1)
        return points[best], amplitudes[best]

    def kernels(self, stage: Stage, climbing: bool) -> Kernels:
        rows, shares, power = _choose_centres(stage.log_weights, self.rng.random())
        centres, amplitudes = stage.cube[rows], stage.draws[rows, DRAWN_AMPLITUDE]
        if power < FAR and climbing:
            for _ in range(2):
                centres, amplitudes = self._climb(centres, amplitudes)
        return Kernels(centres.T.copy(), self._factors(centres, amplitudes), shares)

    def conclude(self, stage: Stage) -> ExtrinsicEstimate:
        value, effective, cdf = _summarize(stage.log_weights, 1.0)
        row = int(np.searchsorted(cdf, self.rng.random() * cdf[-1]))
        responses, _, (angles,) = locate(stage.cube[row : row + 1], self.network, self.chart, True)
        phase, sign, amplitude = stage.draws[row].tolist()
        angles[PSI] += math.pi / 2 if sign < 0 else 0.0
        drawn = np.array([*angles, phase, math.log(amplitude)])
        return ExtrinsicEstimate(
            value, effective, drawn, responses[0, :, :ARRIVAL] * amplitude, stage
        )


def integrate(
    series: Series,
    network: Network,
    rng: np.random.Generator,
    wanted: float,
    typical: float = -math.inf,
) -> ExtrinsicEstimate:
    """The integral, with about `wanted` effective points, and so a relative error of wanted^-1/2.

    A binary whose ln L is well below `typical` matters little to the caller, and gets fewer.
    """
    integral = Integral(series, network, rng)
    stage, kernels = integral.stage(FIRST_POINTS, None), None
    for trial in range(MOST_STAGES + 1):
        value, effective, _ = _summarize(stage.log_weights, 1.0)
        if value == -math.inf and trial < MOST_STAGES:
            stage = integral.stage(FIRST_POINTS << trial // 2, None)
            continue
        # Until the weights settle, the value may yet rise as far as the best point can.
        settled, hope = effective >= SETTLED, value
        if not settled and value > -math.inf:
            hope += max(CEILING_MARGIN * integral.ceiling - stage.peaks.max(), 0.0)
        if hope < typical - HOPELESS_DROP and not trial:
            return integral.conclude(integral.stage(FEWEST_POINTS, None))
        hopeless = hope < typical - HOPELESS_DROP
        kernels = integral.kernels(stage, not hopeless) if value > -math.inf else None
        if hopeless or trial == MOST_STAGES or (settled and (trial or wanted < FIRST_POINTS)):
            break
        stage = integral.stage(TRIAL_POINTS << trial // 3, kernels)
    wanted *= math.exp(min(value - typical, 0.0) / 2) if value > -math.inf else 0.0
    # Kernels from the first stage do about twice as well as it did.
    efficiency = effective / len(stage.cube) * (1 if trial else 2)
    count = min(max(wanted / min(max(efficiency, 0.02), 0.5), FEWEST_POINTS), MOST_POINTS)
    return integral.conclude(integral.stage(int(count), kernels))
