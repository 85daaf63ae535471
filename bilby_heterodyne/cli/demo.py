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
from scipy.stats import gaussian_kde

from .._support.files import save_figure
from .._support.types import Floats, Point, Stored
from ..likelihood.transient import HeterodynedGravitationalWaveTransient
from ..simulation import PRECESSING_BINARY

SHOWN = ["chirp_mass", "mass_ratio", "chi_eff", "chi_p", "luminosity_distance", "theta_jn"]
SEED = 150914
#: Otherwise LAL's own interpolation, in the exact likelihood, is most of the error reported.
UNINTERPOLATED: Stored = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


def sky_map(ra: Floats, dec: Floats, truth: tuple[float, float]) -> Figure:
    """All the sky, and beside it the 50% and 90% regions near `truth`. Angles are in radians."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    whole = figure.add_subplot(1, 5, (1, 3), projection="mollweide")
    near = figure.add_subplot(1, 5, (4, 5))
    # Right ascension grows to the left, as on the sky.
    whole.plot(np.pi - ra, dec, ".", markersize=2, label="Samples")
    whole.plot(np.pi - truth[0], truth[1], "+", color="C3", markersize=12, label="Injection")
    whole.set_xticks(np.pi - np.radians(np.arange(60, 360, 60)), [f"{h}h" for h in range(4, 24, 4)])
    whole.grid(alpha=0.3)
    whole.legend(loc="upper right", bbox_to_anchor=(1, 1.1))

    offset = (ra - truth[0] + np.pi) % (2 * np.pi) - np.pi
    points = np.degrees([truth[0] + offset, dec])
    low, high = np.quantile(points, [0.02, 0.98], axis=1)
    x, y = np.meshgrid(*np.linspace(1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low, 80).T)
    density = gaussian_kde(points)
    levels = np.quantile(density(points), [0.1, 0.5])
    near.plot(*points, ".", markersize=2, alpha=0.4)
    near.contour(x, y, density([x.ravel(), y.ravel()]).reshape(x.shape), levels, colors="k")
    near.plot(*np.degrees(truth), "+", color="C3", markersize=14)
    near.set(xlim=(x.max(), x.min()), ylim=(y.min(), y.max()), title="The 50% and 90% regions")
    near.set(xlabel="Right ascension [deg]", ylabel="Declination [deg]")
    return figure


def _injected() -> Point:
    return generate_all_bbh_parameters(PRECESSING_BINARY.injection | {"reference_frequency": 20.0})


class _DemoResult(CBCResult):
    """A result with a smaller corner plot.

    Under `plot=True` Bilby draws a corner plot, and one of all parameters takes ten seconds.
    """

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
