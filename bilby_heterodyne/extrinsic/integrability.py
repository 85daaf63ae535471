"""Finding which extrinsic parameters can be integrated out, and making that likelihood."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._support.types import DOMAIN_ERRORS, Complexes, Parameters, Point
from ..detectors.projection import is_stock_detector
from ..detectors.routes import is_one_call, waveform_range
from ..evaluation.budget import Budget
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..evaluation.signals import GridSignals
from ..heterodyne.sums import TURN
from ..marginalization.marginalized import read_curves
from ..noise.data import analysed_band, whiten
from ..parameters.frames import Frame
from ..parameters.space import Space
from .full_series import FullSeries, make_full_series
from .likelihood import ExtrinsicLikelihood
from .priors import extrinsic_keys, is_whole_turn, read_extrinsic_priors
from .series import time_step
from .symmetries import Trial, depends_on, phase_orders, scales_with_distance
from .tables import LOG_AMPLITUDE, PHASE

#: The error in ln L that a model's departure from pure harmonics may cause.
HARMONIC_ERROR = 0.02


class NotIntegrableError(ValueError):
    """No extrinsic parameter can be integrated out. The text says why."""


def _check_detectors(exact: ExactTransient, point: Point) -> None:
    for ifo in exact.interferometers:
        if not is_stock_detector(ifo) or ifo.reference_time is not None:
            raise NotIntegrableError(f"{ifo.name} has its own response or a reference_time")
    if exact.reshape_waveform:
        raise NotIntegrableError("the noise drifts, and the waveform has higher harmonics")
    if set(exact.waveform_generator.frequency_domain_strain(dict(point)) or ()) != {
        "plus",
        "cross",
    }:
        raise NotIntegrableError("the model has other polarizations than plus and cross")


def _trial(full: FullSeries, signals: GridSignals | None) -> Trial:
    def on_nodes(point: Parameters) -> Complexes | None:
        assert signals is not None
        grid = signals.grids[0]
        if (waveform := signals.waveforms[0](point)) is None:
            return None
        scale = grid.inverse_carrier * np.sqrt(grid.node_power.sum(axis=0))
        harmonic = np.repeat(np.eye(len(grid.bands)), np.diff(grid.offsets), axis=1)
        return np.hstack(
            [harmonic * (waveform[0][p] * waveform[1][p] * scale) for p in ("plus", "cross")]
        )

    def on_full_grid(point: Parameters) -> Complexes | None:
        with contextlib.suppress(*DOMAIN_ERRORS):
            if (whole := full.harmonics(point, np.zeros(1, dtype=np.int64))) is not None:
                return (whole * full.data.whitening.sum(axis=0)).reshape(1, -1)
        return None

    return on_nodes if signals else on_full_grid


def make_extrinsic_likelihood(
    evaluator: Evaluator, space: Space, points: Sequence[Point], draw_phase: bool = False
) -> ExtrinsicLikelihood:
    """For the priors of `space`, none of them replaced by Bilby's stand-ins.

    `points` are the reference and others of the posterior. The exact likelihood's own conventions
    are kept where it marginalizes: the Earth at the start of the data, and a pure quadrupole.
    `draw_phase` lets the phase be integrated over at random, if it cannot be otherwise.
    """
    exact, hierarchy, reference = evaluator.exact, evaluator.hierarchy, points[0]
    _check_detectors(exact, reference)
    ifos, generator, frame = exact.interferometers, exact.waveform_generator, Frame.of(exact)
    signals = hierarchy.signals if hierarchy else None
    band = analysed_band(ifos, *waveform_range(generator))
    if signals:
        frequencies = signals.grids[0].carriers.frequencies
        first = int(np.searchsorted(ifos.frequency_array, frequencies[0]))
        band = slice(first, first + len(frequencies))
    data, modes = whiten(ifos, band), generator.frequency_domain_strain(dict(reference))
    view = dict(frame.view(reference))
    power = np.sum(
        [
            abs(ifo.get_detector_response(modes, view)[band] * scale) ** 2
            for ifo, scale in zip(ifos, data.whitening, strict=True)
        ],
        axis=0,
    )
    full = make_full_series(generator, data, time_step(data.frequencies, power))

    trial, snr, obstacles = _trial(full, signals), max(math.sqrt(power.sum()), 10.0), {}
    tried = [
        *points[:2],
        *(reference | space.point(each) for each in space.draw(np.random.default_rng(0), 3)),
    ]
    count = len(signals.grids[0].bands) if signals else 1
    orders = np.full(count, 2) if exact.phase_marginalization else None
    if orders is None and {"phase", "delta_phase"} & set(space.keys):
        orders = phase_orders(trial, tried, HARMONIC_ERROR / snr)
    drawn = False
    if orders is None or (len(set(orders)) not in (1, count)):
        orders, prior = None, space.priors.get("delta_phase") or space.priors.get("phase")
        if draw_phase and is_whole_turn(prior, TURN):
            drawn = True
        else:
            obstacles[PHASE] = "the model does not give its harmonics one by one"
    if "luminosity_distance" in space.keys and not scales_with_distance(trial, tried[:3]):
        obstacles[LOG_AMPLITUDE] = "the waveform does not simply scale with it"
    for row, key in enumerate(extrinsic_keys(space, frame)[:PHASE]):
        if key in space.keys and depends_on(trial, reference, key, tried[-1][key]):
            obstacles[row] = "the waveform itself depends on it"
    time = ifos.start_time if exact.time_marginalization else view["geocent_time"]
    priors = read_extrinsic_priors(space, frame, ifos, float(time), obstacles)
    if not priors.integrated:
        raise NotIntegrableError(describe(priors.reasons) or "none of them is sampled")
    if orders is None or PHASE not in priors.integrated:
        orders = np.zeros(count, dtype=np.int64)
    residuals = [level.residual for level in hierarchy.levels] if hierarchy else []
    made = ExtrinsicLikelihood(
        priors,
        full,
        ifos,
        signals,
        residuals,
        orders,
        read_curves(exact),
        Budget(None, 0.0),
        snr,
        drawn and PHASE in priors.integrated,
    )
    if signals is None or is_one_call(signals.route):
        made = replace(made, narrow_phase=made.draws_phase and made.has_narrow_phase(points[:16]))
    if hierarchy is None:
        return made
    values = [made.log_likelihood_ratio({"recalib_index": 0} | point) for point in points[:16]]
    return replace(made, budget=replace(hierarchy.budget, peak=float(np.nanmax(values))))


def describe(reasons: Mapping[str, str]) -> str:
    return "; ".join(f"{key} stays sampled, because {why}" for key, why in reasons.items())
