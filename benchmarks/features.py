"""Post-processing, calibration, noise updates and drifting noise, each beside its own baseline."""

import copy
import itertools
from pathlib import Path

import common
import bilby
import numpy as np
import pandas as pd
from cases import NEUTRON_STARS as CASE
from cases import make, unseen_points

from bilby_heterodyne import DynamicSpectrum


def row(name: str, baseline: str, jobs: list, rounds: int = 5) -> dict:
    ours, theirs = 1e3 * common.seconds_per_call(jobs, rounds)
    return {
        "job": name,
        "ours (ms)": ours,
        "baseline": baseline,
        "baseline (ms)": theirs,
        "ratio": ours / theirs,
    }


def post_processing(
    ifos, reference: dict, points: list[dict], scratch: Path, kinds: list[str]
) -> dict:
    options = {f"{kind}_marginalization": True for kind in kinds}
    options["distance_marginalization_lookup_table"] = str(scratch / "distance.npz")
    ours = make("ours", CASE, ifos, reference, **options)
    if kinds:
        options["distance_marginalization_lookup_table"] = ours.cached_lookup_table_filename
    peer = make("relative binning", CASE, ifos, reference, **options)
    table = pd.DataFrame([ours._setup.marginalization.as_sampled(point) for point in points])
    convert = bilby.gw.conversion.generate_all_bns_parameters
    convert(table[:1], ours)  # Compiling is done once for an install, so it is not timed.
    jobs = [(lambda samples, each=each: convert(samples, each), [table]) for each in (ours, peer)]
    name = f"Post-processing {len(table)} samples, {', '.join(kinds) or 'nothing'} marginalized"
    return row(name, "relative binning", jobs, rounds=1 if kinds else 3)


def calibration(ifos, reference: dict, points: list[dict], plain) -> dict:
    ifos, priors = copy.deepcopy(ifos), CASE.priors()
    for ifo in ifos:
        prefix = f"recalib_{ifo.name}_"
        ifo.calibration_model = bilby.gw.detector.CubicSpline(prefix, 23, 2048, 10)
        for kind, knot in itertools.product(("amplitude", "phase"), range(10)):
            priors[f"{prefix}{kind}_{knot}"] = bilby.core.prior.Gaussian(0, 0.03)
    ours = make("ours", CASE, ifos, reference, priors=priors)
    jobs = [
        (common.ratio_of(ours), [priors.sample() | point for point in points]),
        (common.ratio_of(plain), points),
    ]
    return row(
        "A call with 20 calibration parameters a detector", "our plain call", jobs, rounds=30
    )


def noise_update(ifos, points: list[dict], plain) -> dict:
    ours, psds = (
        copy.copy(plain),
        {ifo.name: 1.1 * ifo.power_spectral_density_array for ifo in ifos},
    )

    def update_and_call(point: dict) -> float:
        ours.update_noise(psds)
        return ours.log_likelihood(parameters=point)

    jobs = [
        (update_and_call, points[:8]),
        (common.ratio_of(make("exact", CASE, ifos, None)), points[:8]),
    ]
    return row("New PSDs for all detectors, and one call", "one exact call", jobs)


def drifting(ifos, reference: dict, points: list[dict], plain) -> dict:
    times, spectra = np.linspace(0, CASE.duration, 17), {}
    for ifo in ifos:
        psd = np.outer(1 + 0.1 * np.sin(times / 20), ifo.power_spectral_density_array)
        spectra[ifo.name] = DynamicSpectrum(ifo.start_time + times, ifo.frequency_array, psd)
    ours = make("ours", CASE, ifos, reference, dynamic_spectra=spectra)
    jobs = [(common.ratio_of(each), points) for each in (ours, plain)]
    return row("A call with dynamic spectra", "our plain call", jobs, rounds=30)


def main(scratch: Path, figures: Path) -> None:
    bilby.core.utils.random.seed(1)
    ifos = CASE.interferometers()
    plain = make("ours", CASE, ifos, None)
    reference = plain.fiducial_parameters
    points = unseen_points(CASE, ifos, reference, 40)
    rows = [
        post_processing(ifos, reference, points, scratch, ["time", "phase", "distance"]),
        post_processing(ifos, reference, points, scratch, []),
        calibration(ifos, reference, points, plain),
        noise_update(ifos, points, plain),
        drifting(ifos, reference, points, plain),
    ]
    print("### Features, on the 128 s neutron-star binary\n")
    common.print_table(rows)
