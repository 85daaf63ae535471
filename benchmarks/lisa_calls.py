"""LISA with a million bins."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import common
import bilby
from bbhx_peer import bbhx_row
from events import with_bilby

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

sys.path.append(str(Path(__file__).resolve().parent.parent / "examples"))


def sampled(ours, priors) -> list[dict]:
    posterior, _ = with_bilby(ours, priors, nsamples=200)
    return posterior[list(priors)].sample(200, random_state=0).to_dict("records")


def measure(name: str, simulate, checks: int, find_points=common.walked, peer=None) -> list[dict]:
    """Runs in a process of its own, so that the peak of memory is this case's alone."""
    ifos, generator, priors, *rest = simulate()
    ours, seconds = common.timed(
        partial(HeterodynedGravitationalWaveTransient, ifos, generator, priors=priors)
    )
    summary, exact = (
        ours.meta_data["heterodyne"],
        bilby.gw.GravitationalWaveTransient(ifos, generator),
    )
    points, sampling = common.timed(partial(find_points, ours, priors))
    expected, exact_seconds = common.timed(partial(common.values, exact, points[:checks]))
    errors = abs(common.values(ours, points[:checks]) - expected)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    jobs, rows = [(common.ratio_of(ours), points)], []
    if peer and (found := peer(ifos, *rest, points[:checks], errors.max())):
        rows, jobs = [found[0]], [*jobs, found[1]]
    times = common.seconds_per_call(jobs)
    own = {"case": name, "bins": summary["frequency_bins"], "SNR": summary["reference_snr"],
           "nodes": summary["nodes"][0], "mean error": errors.mean(), "max error": errors.max(),
           "exact over ours": exact_seconds / checks / times[0], "set-up (s)": seconds,
           "process peak (GB)": memory, "finding points (s)": sampling}  # fmt: skip
    if rest:
        own["peak over injection"] = (
            summary["reference_log_likelihood_ratio"] - common.values(exact, rest)[0]
        )
    return [row | {"call (us)": 1e6 * time} for row, time in zip([own, *rows], times, strict=True)]


def run(title: str, jobs: list[tuple]) -> None:
    rows = []
    for job in jobs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows += pool.submit(measure, *job).result()
    print(f"### {title}\n")
    common.print_table(rows)


def _lisa(higher_harmonics: bool):
    import lisa

    return lisa.simulate(10 * 2**21, higher_harmonics)


def main(scratch: Path, figures: Path) -> None:
    run(
        "LISA",
        [
            ("dominant harmonic", partial(_lisa, False), 100, sampled, partial(bbhx_row, [(2, 2)])),
            ("higher harmonics", partial(_lisa, True), 40, sampled, partial(bbhx_row, None)),
        ],
    )
