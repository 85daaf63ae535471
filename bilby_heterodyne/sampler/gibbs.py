"""Noise marginalization by blocked Gibbs sampling: the noise's half of the alternation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..aliases import Floats, Parameters, Point
from ..noise.data import sensitive_bins
from ..noise.fitting import fit_noise
from ..noise.spline_lines import SplineLines
from .target import Target
from .tempering import COLD, Replica

#: Each noise update records this many draws, this many Metropolis sweeps apart.
DRAWS, SWEEPS = 3, 5


@dataclass(frozen=True)
class NoiseBlock:
    """By detector: its model, its analysed bins, and the share of power that its window keeps."""

    models: dict[str, SplineLines]
    masks: dict[str, np.ndarray]
    weights: dict[str, float]

    def apply(self, target: Target, values: dict[str, Floats]) -> None:
        """Give the sampler's likelihood these PSDs."""
        psds = {name: np.full(len(mask), np.inf) for name, mask in self.masks.items()}
        for name, psd in psds.items():
            psd[self.masks[name]] = self.models[name].psd(values[name])
        target.likelihood.update_noise(psds)

    def update(
        self, target: Target, replica: Replica, rng: np.random.Generator
    ) -> tuple[Replica, dict[str, Floats]]:
        """New PSDs for the whole replica, given one cold walker's residual, and the draws."""
        self.apply(target, replica.noise)
        point = target.points(replica.cube[[rng.integers(COLD)]])[0]
        powers = periodograms(
            target.likelihood, target.likelihood._drawn_back(point, rng), self.masks
        )
        draws = {}
        for name, model in self.models.items():
            chain = [replica.noise[name]]
            for _ in range(DRAWS):
                chain.append(model.update(chain[-1], powers[name], self.weights[name], SWEEPS, rng))
            draws[name] = np.array(chain[1:])
        noise = {name: each[-1] for name, each in draws.items()}
        self.apply(target, noise)
        return Replica(replica.cube, target.evaluate(replica.cube, target.function()), noise), draws


def periodograms(
    likelihood: Any, point: Parameters, masks: dict[str, np.ndarray]
) -> dict[str, Floats]:
    """2 |data - signal|^2 / duration in each detector's analysed bins."""
    exact = likelihood._first_exact
    polarizations = exact.waveform_generator.frequency_domain_strain(dict(point))
    view: Point = dict(exact.view(point))
    powers = {}
    for ifo in exact.interferometers:
        signal = ifo.get_detector_response(polarizations, view)
        if "recalib_index" in view:
            signal[ifo.frequency_mask] *= exact.calibration_draws[ifo.name][
                int(view["recalib_index"])
            ]
        residual = (ifo.frequency_domain_strain - signal)[masks[ifo.name]]
        powers[ifo.name] = 2 * abs(residual) ** 2 / ifo.duration
    return powers


def noise_block(
    target: Target, seed: int
) -> tuple[NoiseBlock, dict[str, Floats], dict[str, Floats]]:
    """The models fitted to the reference's residual, their first values, and the periodograms."""
    likelihood = target.likelihood
    if not target.heterodyned:
        raise ValueError("noise_marginalization needs a HeterodynedGravitationalWaveTransient")
    if likelihood._built.summary.dynamic_spectra:
        raise ValueError("noise_marginalization cannot be used with dynamic_spectra")
    ifos, rng = likelihood._first_exact.interferometers, np.random.default_rng(seed)
    masks = {ifo.name: sensitive_bins(ifo) & (ifo.frequency_array > 0) for ifo in ifos}
    weights = {ifo.name: float(ifo.strain_data.window_factor) for ifo in ifos}
    powers = periodograms(likelihood, likelihood._built.reference.point, masks)
    models, values = {}, {}
    for name, mask in masks.items():
        frequencies = ifos[0].frequency_array[mask]
        models[name], values[name] = fit_noise(name, frequencies, powers[name], weights[name], rng)
    return (
        NoiseBlock(models, masks, weights),
        values,
        {name: powers[name] / weights[name] for name in powers},
    )
