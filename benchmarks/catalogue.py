"""A catalogue's analysis of one real event: our sampler beside its peers, in one run.

python benchmarks/catalogue.py GW200224_222234.npz --samplers ours dynesty nautilus

The file has an event of GWTC-3 (LIGO, Virgo and KAGRA, arXiv:2111.03606). Its keys are `detectors`,
`duration`, `trigger_time`, `maximum_frequency`, `chirp_mass_range`, and for each detector its
frequency-domain `H1_strain` and `H1_psd`. nautilus needs `pip install nautilus-sampler`.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import common
import bilby
import numpy as np
import pandas as pd
from bilby.core.prior import Uniform
from bilby.gw import prior as gw_prior
from scipy.stats import ks_2samp

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.timing import seconds_per_call

COMPARED = [
    "chirp_mass",
    "mass_ratio",
    "a_1",
    "tilt_1",
    "theta_jn",
    "luminosity_distance",
    "ra",
    "dec",
]


def read_event(path: Path, approximant: str) -> tuple[Any, Any, Any]:
    stored = np.load(path)
    trigger, duration = float(stored["trigger_time"]), float(stored["duration"])
    ifos = bilby.gw.detector.InterferometerList([str(name) for name in stored["detectors"]])
    for ifo in ifos:
        psd = stored[f"{ifo.name}_psd"]
        span = {"duration": duration, "sampling_frequency": 2 * (len(psd) - 1) / duration}
        ifo.minimum_frequency, ifo.maximum_frequency = 20.0, float(stored["maximum_frequency"])
        ifo.set_strain_data_from_frequency_domain_strain(
            stored[f"{ifo.name}_strain"], start_time=trigger + 2 - duration, **span
        )
        known = np.isfinite(psd)
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            ifo.frequency_array[known], psd[known]
        )
    arguments = {
        "waveform_approximant": approximant,
        "reference_frequency": 20.0,
        "catch_waveform_errors": True,
    }
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments=arguments,
        **span,
    )
    priors = gw_prior.BBHPriorDict()
    del priors["mass_1"], priors["mass_2"]
    priors.update(
        chirp_mass=gw_prior.UniformInComponentsChirpMass(*stored["chirp_mass_range"].tolist()),
        mass_ratio=gw_prior.UniformInComponentsMassRatio(0.05, 1),
        luminosity_distance=gw_prior.UniformSourceFrame(100, 15000, name="luminosity_distance"),
        geocent_time=Uniform(trigger - 0.1, trigger + 0.1),
    )
    return ifos, generator, priors


def with_bilby(likelihood: Any, priors: Any, **options: Any) -> tuple[pd.DataFrame, dict]:
    with tempfile.TemporaryDirectory() as scratch:
        result = bilby.run_sampler(
            likelihood, priors, seed=1, outdir=scratch, save=False, **options
        )
        samples = bilby.gw.conversion.generate_posterior_samples_from_marginalized_likelihood(
            result.posterior, likelihood
        )
    row = {
        "calls": int(result.num_likelihood_evaluations),
        "ln B": f"{result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}",
    }
    return samples, row


def with_nautilus(likelihood: Any, priors: Any) -> tuple[pd.DataFrame, dict]:
    """On the very target that our sampler has, to as many effective points as ours asks for."""
    from nautilus import Sampler

    target, rng = likelihood.sampling_problem(priors).integrated_target(), np.random.default_rng(1)

    def log_likelihood(cube: np.ndarray) -> tuple[np.ndarray, ...]:
        found = target.estimate(cube, np.full(len(cube), -np.inf), 14.0, rng)
        return found.values + target.log_prior(cube), *found.drawn.T

    sampler = Sampler(
        lambda cube: cube, log_likelihood, n_dim=len(target.periodic), n_live=300, vectorized=True,
        periodic=np.flatnonzero(target.periodic), seed=1,
    )  # fmt: skip
    sampler.run(n_eff=2120)
    cube, _, _, drawn = sampler.posterior(equal_weight=True, return_blobs=True)
    samples = pd.DataFrame(target.points(cube, np.array(drawn.tolist())))
    return samples, {"calls": sampler.n_like, "ln B": f"{sampler.log_z:.2f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("event", type=Path)
    parser.add_argument("--approximant", default="IMRPhenomXPHM")
    parser.add_argument(
        "--samplers", nargs="*", default=["ours"], choices=["ours", "dynesty", "nautilus"]
    )
    arguments = parser.parse_args()
    rows, first = [], None
    for name in arguments.samplers:
        ifos, generator, priors = read_event(arguments.event, arguments.approximant)
        began = time.process_time()
        likelihood = HeterodynedGravitationalWaveTransient(
            ifos, generator, priors=priors, extrinsic_marginalization=name == "dynesty"
        )
        set_up = time.process_time() - began
        if name == "nautilus":
            samples, row = with_nautilus(likelihood, priors)
        elif name == "dynesty":
            samples, row = with_bilby(
                likelihood,
                priors,
                nlive=250,
                sample="acceptance-walk",
                naccept=6,
                check_point_plot=False,
                print_progress=False,
            )
        else:
            samples, row = with_bilby(likelihood, priors, sampler="heterodyne_mcmc")
        row |= {
            "set-up (CPU s)": set_up,
            "all (CPU s)": time.process_time() - began,
            "samples": len(samples),
        }
        first = samples if first is None else first
        row["least KS p-value against the first"] = min(
            ks_2samp(first[key], samples[key]).pvalue for key in COMPARED
        )
        points = samples[[key for key in priors if key in samples]][:50].to_dict("records")
        exact = bilby.gw.GravitationalWaveTransient(ifos, generator)
        times = seconds_per_call([(common.ratio_of(each), points) for each in (likelihood, exact)])
        rows.append(
            {"sampler": name}
            | row
            | {"a call (ms)": 1e3 * times[0], "an exact call (ms)": 1e3 * times[1]}
        )
        common.print_table(rows)


if __name__ == "__main__":
    main()
