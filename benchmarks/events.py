"""Real events, analysed as the catalogues analyse them.

An event's file has data of GWTC-3 (LIGO, Virgo and KAGRA, arXiv:2111.03606), from the Gravitational
Wave Open Science Center. It is an `.npz` with the keys `detectors`, `duration`, `trigger_time`,
`maximum_frequency` and `chirp_mass_range`, and for each detector its frequency-domain `H1_strain`
and `H1_psd`. Keys such as `published_chi_eff` have the catalogue's 5%, 50% and 95% points.
It may also have a `minimum_frequency` other than 20 Hz, and a `least_mass_ratio` other than 0.05.
"""

import tempfile
from pathlib import Path
from typing import Any

import common
import bilby
import numpy as np
import pandas as pd
from bilby.core.prior import Uniform
from bilby.gw import prior as gw_prior
from scipy.special import softmax


def read_event(path: Path, model: str) -> tuple[Any, Any, Any]:
    stored = np.load(path)
    trigger, duration = float(stored["trigger_time"]), float(stored["duration"])
    lowest = float(stored.get("minimum_frequency", 20.0))
    least_mass_ratio = float(stored.get("least_mass_ratio", 0.05))
    ifos = bilby.gw.detector.InterferometerList([str(name) for name in stored["detectors"]])
    for ifo in ifos:
        psd = stored[f"{ifo.name}_psd"]
        span = {"duration": duration, "sampling_frequency": 2 * (len(psd) - 1) / duration}
        ifo.minimum_frequency, ifo.maximum_frequency = lowest, float(stored["maximum_frequency"])
        ifo.set_strain_data_from_frequency_domain_strain(
            stored[f"{ifo.name}_strain"], start_time=trigger + 2 - duration, **span
        )
        known = np.isfinite(psd)
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            ifo.frequency_array[known], psd[known]
        )
    arguments = common.model_arguments(model)
    arguments = arguments | {"reference_frequency": lowest, "minimum_frequency": lowest}
    source = bilby.gw.source.lal_binary_black_hole
    if model.startswith("SEOBNRv5"):  # Its higher harmonics may ring down above the data's band.
        source, arguments["lmax_nyquist"] = bilby.gw.source.gwsignal_binary_black_hole, 1
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=source, waveform_arguments=arguments, **span
    )
    priors = gw_prior.BBHPriorDict()
    del priors["mass_1"], priors["mass_2"]
    priors.update(
        chirp_mass=gw_prior.UniformInComponentsChirpMass(*stored["chirp_mass_range"].tolist()),
        mass_ratio=gw_prior.UniformInComponentsMassRatio(least_mass_ratio, 1),
        luminosity_distance=gw_prior.UniformSourceFrame(100, 15000, name="luminosity_distance"),
        geocent_time=Uniform(trigger - 0.1, trigger + 0.1),
    )
    return ifos, generator, priors


def derived(samples: pd.DataFrame) -> pd.DataFrame:
    return bilby.gw.conversion.generate_all_bbh_parameters(samples.assign(reference_frequency=20.0))


def with_bilby(likelihood: Any, priors: Any, **options: Any) -> tuple[pd.DataFrame, dict]:
    """The samples, and the run's figures. The sampler is ours unless `options` name another."""
    with tempfile.TemporaryDirectory() as scratch:
        options = {"sampler": "heterodyne_mcmc", "seed": 1, "save": False} | options
        result = bilby.run_sampler(likelihood, priors, outdir=scratch, **options)
        samples = bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(
            result.posterior, likelihood
        )
    if record := result.meta_data.get("heterodyne_mcmc"):
        effective = record["effective_samples"] if record["converged"] else np.nan
    else:
        effective = common.effective_size(result.nested_samples["weights"])
    return samples, {
        "calls": int(result.num_likelihood_evaluations),
        "effective samples": np.round(effective),
        "ln B": f"{result.log_bayes_factor:.2f}",
        "error": float(result.log_evidence_err),
    }


def with_nautilus(likelihood: Any, priors: Any) -> tuple[pd.DataFrame, dict]:
    """On our marginalized likelihood. Leaving out the exploration makes its evidence unbiased."""
    from nautilus import Sampler

    schedule = likelihood.sampling_problem(priors).schedule(None)
    level = schedule.levels[-1]
    periodic = schedule.domain.periodic
    rng = np.random.default_rng(1)

    def log_likelihood(cube: np.ndarray) -> tuple[np.ndarray, ...]:
        found = level.estimate(cube, np.full(len(cube), -np.inf), 14.0, rng)
        return np.maximum(found.values, -1e6) + schedule.domain.log_prior(cube), *found.drawn.T

    sampler = Sampler(
        lambda cube: cube,
        log_likelihood,
        n_dim=len(periodic),
        n_live=800,
        vectorized=True,
        periodic=np.flatnonzero(periodic),
        seed=1,
    )
    sampler.run(n_eff=2000, discard_exploration=True)
    cube, log_weights, _, drawn = sampler.posterior(return_blobs=True)
    rows = rng.choice(len(cube), round(sampler.n_eff), p=softmax(log_weights))
    samples = pd.DataFrame(level.whole_points(cube[rows], np.array(drawn[rows].tolist())))
    share = schedule.domain.allowed_draws(100_000, rng).mean()
    return samples, {
        "calls": sampler.n_like,
        "effective samples": round(sampler.n_eff),
        "ln B": f"{sampler.log_z - np.log(share):.2f}",
        "error": float(sampler.n_eff**-0.5),
    }
