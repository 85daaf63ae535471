"""The demo: a simulated GW150914-like signal, sampled with dynesty and then checked."""

from pathlib import Path

import bilby
import matplotlib
import numpy as np

from .._support.timing import seconds_per_call
from ..likelihood.transient import HeterodynedGravitationalWaveTransient
from ..simulation import HEAVY_BINARY

SHOWN = ["chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance", "theta_jn"]


def run_demo(outdir: Path, nlive: int, npool: int) -> bool:
    """Returns whether the accuracy report's verdict is good."""
    matplotlib.use("agg")
    outdir.mkdir(parents=True, exist_ok=True)
    # Bilby would reuse it. Its `clean=True` would switch off resuming for the whole process.
    (outdir / "demo_result.json").unlink(missing_ok=True)
    bilby.core.utils.random.seed(150914)
    interferometers, priors = HEAVY_BINARY.interferometers(), HEAVY_BINARY.priors()
    likelihood = HeterodynedGravitationalWaveTransient(
        interferometers, HEAVY_BINARY.generator(), priors=priors,
        time_marginalization=True, phase_marginalization=True, distance_marginalization=True,
    )  # fmt: skip
    result = bilby.run_sampler(
        likelihood, priors, sampler="dynesty", nlive=nlive, sample="acceptance-walk", naccept=8,
        npool=npool, seed=150914, outdir=str(outdir), label="demo", resume=False,
        check_point_plot=False, print_method="interval-20",
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
        result_class=bilby.gw.result.CBCResult,
    )  # fmt: skip
    truth = bilby.gw.conversion.generate_all_bbh_parameters(HEAVY_BINARY.injection)
    corner = outdir / "demo_corner.png"
    result.plot_corner({key: truth[key] for key in SHOWN}, filename=str(corner), dpi=90)
    report = likelihood.check_accuracy(result)
    report.save(outdir / "demo_accuracy.json")
    report.plot(outdir / "demo_accuracy.png")

    print(f"\n{'parameter':<22}{'injected':>10}{'median':>10}   90% interval")
    for key in SHOWN:
        low, median, high = np.quantile(result.posterior[key], [0.05, 0.5, 0.95])
        print(f"{key:<22}{truth[key]:>10.4g}{median:>10.4g}   {low:.4g} to {high:.4g}")
    print(f"ln Bayes factor {result.log_bayes_factor:.1f} +/- {result.log_evidence_err:.1f}")

    # Without marginalization, for which Bilby's own class would first spend minutes on a table.
    plain = HeterodynedGravitationalWaveTransient(
        interferometers, HEAVY_BINARY.generator(), priors=HEAVY_BINARY.priors(),
        fiducial_parameters=likelihood.fiducial_parameters, update_fiducial_parameters=False,
    )  # fmt: skip
    exact = bilby.gw.GravitationalWaveTransient(interferometers, HEAVY_BINARY.generator())
    points = result.posterior[list(HEAVY_BINARY.injection)][-200:].to_dict("records")
    ours, theirs = seconds_per_call(
        [(each.log_likelihood_ratio, points) for each in (plain, exact)]
    )
    print(
        f"\nSpeed-up: {theirs / ours:.0f} times. A plain call takes {ours * 1e6:.0f} us on "
        f"{len(plain.frequency_nodes)} nodes, against {theirs * 1e6:.0f} us for Bilby's exact one."
    )
    print(f"The result, corner plot and accuracy report are in {outdir}\n\n{report}")
    return report.passed
