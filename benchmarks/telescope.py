"""Neutron stars in the Einstein Telescope, with the dynamic response, beside Bilby's likelihoods.

Bilby's relative binning and multibanding have only the static response, so only their speed is
comparable. The data grow tenfold from the first case to the second.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import common
from cases import make

from bilby_heterodyne import inject_signal
from bilby_heterodyne.simulation import Simulation

RESPONSE = {"earth_rotation": True, "finite_arms": True}
SOURCE = {"chirp_mass": 1.43, "mass_ratio": 0.9, "chi_1": 0.01, "chi_2": 0.0}
SOURCE |= {"lambda_1": 300.0, "lambda_2": 500.0, "luminosity_distance": 300.0}
#: The lowest frequency and the duration of each case.
SIZES = [(19, 192), (8, 1920)]
CHECKS = 10


def measure(minimum_frequency: float, duration: float) -> list[dict]:
    """Runs in a process of its own, so that the peak of memory is this case's alone."""
    case = Simulation(
        "IMRPhenomXAS_NRTidalv3", SOURCE, (1.4295, 1.4305), (50, 2000), ["ET"], duration,
        minimum_frequency=minimum_frequency, minimum_mass_ratio=0.6, maximum_spin=0.05,
    )  # fmt: skip
    ifos = case.interferometers(signal=False)
    inject_signal(ifos, case.injection, case.generator(), **RESPONSE)
    ours, seconds = common.timed(partial(make, "ours", case, ifos, None, **RESPONSE))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    rows = [{"likelihood": "ours", "set-up (s)": seconds, "process peak (GB)": memory}]
    likelihoods = [ours]
    for kind in ("relative binning", "multiband"):
        likelihood, seconds = common.timed(partial(make, kind, case, ifos, None))
        rows.append({"likelihood": kind, "set-up (s)": seconds})
        likelihoods.append(likelihood)
    points = common.walked(ours, case.priors(), 100)
    exact = common.exact_likelihood(ifos, case.generator(), RESPONSE)
    expected, seconds = common.timed(partial(common.values, exact, points[:CHECKS]))
    times = common.seconds_per_call([(common.ratio_of(each), points[:20]) for each in likelihoods])
    for row, likelihood, time in zip(rows, likelihoods, times, strict=True):
        row["max error"] = abs(common.values(likelihood, points[:CHECKS]) - expected).max()
        row |= {"call (us)": 1e6 * time, "exact over this": seconds / CHECKS / time}
    bins = ours.meta_data["heterodyne"]["frequency_bins"]
    return [{"data": f"{duration} s from {minimum_frequency} Hz", "bins": bins} | r for r in rows]


def main(scratch: Path, figures: Path) -> None:
    rows = []
    for size in SIZES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows += pool.submit(measure, *size).result()
    print("### The Einstein Telescope, with the dynamic response\n")
    common.print_table(rows)
