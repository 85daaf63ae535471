"""The demo: a simulated precessing binary with higher harmonics, sampled and then checked."""

import time
from pathlib import Path

import bilby
import matplotlib
import numpy as np
from bilby.core.result import Result
from bilby.gw.conversion import generate_all_bbh_parameters
from bilby.gw.result import CBCResult
from matplotlib.figure import Figure

from .._support.files import save_figure
from .._support.types import Point, Stored
from ..likelihood.transient import HeterodynedGravitationalWaveTransient
from ..simulation import PRECESSING_BINARY
from .sky_map import sky_map

SHOWN = ["chirp_mass", "mass_ratio", "chi_eff", "chi_p", "luminosity_distance", "theta_jn"]
SEED = 150914
#: Otherwise LAL's own interpolation, in the exact likelihood, is most of the error reported.
UNINTERPOLATED: Stored = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


def _injected() -> Point:
    return generate_all_bbh_parameters(PRECESSING_BINARY.injection | {"reference_frequency": 20.0})


class _DemoResult(CBCResult):
    """Under `plot=True` Bilby draws a corner plot, and one of all parameters takes ten seconds."""

    def plot_corner(self) -> Figure:
        truth = _injected()
        return super().plot_corner({key: truth[key] for key in SHOWN}, dpi=70)


def _sampler_options(nlive: int | None) -> Stored:
    if nlive is None:
        return {"sampler": "heterodyne_mcmc", "nsamples": 1000}
    return {
        "sampler": "dynesty",
        "nlive": nlive,
        "sample": "acceptance-walk",
        "naccept": 8,
        "check_point_plot": False,
        "print_method": "interval-20",
    }


def _print_table(result: Result, truth: Point) -> None:
    print(f"\n{'parameter':<22}{'injected':>10}{'median':>10}   90% interval")
    for key in SHOWN:
        low, median, high = np.quantile(result.posterior[key], [0.05, 0.5, 0.95])
        print(f"{key:<22}{truth[key]:>10.4g}{median:>10.4g}   {low:.4g} to {high:.4g}")
    print(f"ln Bayes factor {result.log_bayes_factor:.2f} +/- {result.log_evidence_err:.2f}")


def run_demo(outdir: Path, nlive: int | None, npool: int) -> bool:
    """Returns whether the run converged and its accuracy is good. `nlive` selects dynesty."""
    began = time.perf_counter()
    binary = PRECESSING_BINARY
    matplotlib.use("agg")
    outdir.mkdir(parents=True, exist_ok=True)
    # Bilby would reuse it. Its `clean=True` would switch off resuming for the whole process.
    (outdir / "demo_result.json").unlink(missing_ok=True)
    bilby.core.utils.random.seed(SEED)
    priors = binary.priors()
    likelihood = HeterodynedGravitationalWaveTransient(
        binary.interferometers(),
        binary.generator(**UNINTERPOLATED),
        priors=priors,
        extrinsic_marginalization=nlive is not None,
        npool=npool,
    )
    result = bilby.run_sampler(
        likelihood,
        priors,
        npool=npool,
        seed=SEED,
        outdir=str(outdir),
        label="demo",
        resume=False,
        conversion_function=generate_all_bbh_parameters,
        result_class=_DemoResult,
        plot=True,
        **_sampler_options(nlive),
    )
    truth = _injected()
    ra, dec = result.posterior[["ra", "dec"]].to_numpy().T
    save_figure(sky_map(ra, dec, (truth["ra"], truth["dec"])), outdir / "demo_sky_map.png")
    report = likelihood.check_accuracy(result, max_samples=200)
    report.save(outdir / "demo_accuracy.json")
    report.plot(outdir / "demo_accuracy.png")

    _print_table(result, truth)
    doubts = result.meta_data.get("heterodyne_mcmc", {}).get("doubts")
    if doubts:
        print(f"The sampler has NOT converged: {doubts}")
    print(
        f"\nThat took {time.perf_counter() - began:.0f} s. The result, corner plot, sky map and "
        f"accuracy report are in {outdir}\n\n{report}"
    )
    return report.passed and not doubts
