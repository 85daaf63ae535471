"""Noise marginalization by blocked Gibbs sampling: the PSDs' half of the alternation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from bilby.core.result import Result

from .._support.types import Booleans, Floats, Integers, Parameters, Point
from ..evaluation.exact import ExactTransient
from ..noise.data import sensitive_bins
from ..noise.fitting import fit_noise
from ..noise.posterior import NOISE_KEY, NoisePosterior
from ..noise.spline_lines import SplineLines
from ..parameters.frames import Frame
from ..sampler.protocol import NoiseValues
from .tempering_target import HeterodynedTarget

#: Each noise update records this many draws, this many Metropolis sweeps apart.
DRAWS = 3
SWEEPS = 5


def _periodograms(
    exact: ExactTransient, point: Parameters, masks: dict[str, Booleans]
) -> NoiseValues:
    """2 |data - signal|^2 / duration in each detector's analysed bins."""
    polarizations = exact.waveform_generator.frequency_domain_strain(dict(point))
    view = dict(Frame.of(exact).view(point))
    powers = {}
    for ifo in exact.interferometers:
        signal = ifo.get_detector_response(polarizations, view)
        if "recalib_index" in view:
            curves = exact.calibration_draws[ifo.name]
            signal[ifo.frequency_mask] *= curves[int(view["recalib_index"])]
        residual = (ifo.frequency_domain_strain - signal)[masks[ifo.name]]
        powers[ifo.name] = 2 * abs(residual) ** 2 / ifo.duration
    return powers


@dataclass(frozen=True)
class SplineLinesSampler:
    """Samples a spline-and-lines PSD in each detector.

    models, masks: by detector, its model and its analysed bins.
    weights: the share of the power that each detector's window keeps.
    periodograms: of the reference's residual, for the plot.
    """

    source: HeterodynedTarget
    models: dict[str, SplineLines]
    masks: dict[str, Booleans]
    weights: dict[str, float]
    first_values: NoiseValues
    periodograms: NoiseValues

    def allows(self, values: NoiseValues) -> bool:
        return all(
            values[name].shape == model.low.shape
            and np.all((model.low <= values[name]) & (values[name] <= model.high))
            for name, model in self.models.items()
        )

    def target(self, values: NoiseValues) -> HeterodynedTarget:
        grid = self.source.users.exact.interferometers.frequency_array
        psds = {name: model.on_grid(values[name], grid) for name, model in self.models.items()}
        return self.source.with_psds(psds)

    def draws(self, values: NoiseValues, point: Floats, rng: np.random.Generator) -> NoiseValues:
        target = self.target(values)
        whole = target.evaluator.draw_marginalized(target.points(point[np.newaxis])[0], rng)
        powers = _periodograms(self.source.users.exact, whole, self.masks)
        draws = {}
        for name, model in self.models.items():
            chain = [values[name]]
            for _ in range(DRAWS):
                chain.append(model.update(chain[-1], powers[name], self.weights[name], SWEEPS, rng))
            draws[name] = np.array(chain[1:])
        return draws

    def attach(self, result: Result, draws: NoiseValues, index: Integers) -> None:
        keys = result.search_parameter_keys
        stored = NoisePosterior(self.models, draws, self.periodograms, index)
        result.meta_data[NOISE_KEY] = stored.as_meta_data(
            pd.DataFrame(result.samples, columns=keys)
        )


def fit_noise_sampler(source: HeterodynedTarget, reference: Point) -> SplineLinesSampler:
    """The models are fitted to the reference's residual.

    They are the same for every seed, so that a checkpoint need not hold them.
    """
    exact = source.users.exact
    rng = np.random.default_rng(0)
    ifos = exact.interferometers
    masks = {ifo.name: sensitive_bins(ifo) & (ifo.frequency_array > 0) for ifo in ifos}
    weights = {ifo.name: float(ifo.strain_data.window_factor) for ifo in ifos}
    powers = _periodograms(exact, reference, masks)
    models = {}
    values = {}
    for name, mask in masks.items():
        frequencies = ifos[0].frequency_array[mask]
        models[name], values[name] = fit_noise(name, frequencies, powers[name], weights[name], rng)
    periodograms = {name: powers[name] / weights[name] for name in powers}
    return SplineLinesSampler(source, models, masks, weights, values, periodograms)
