"""How often set-up finds a weak signal in a wide prior, with no guess.

python benchmarks/search.py [--only FIRST STEP]

The size, the seeds and the test of success are fixed here. Finished runs are kept in the output
folder, so the command can be stopped and run again, or shared between two processes.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

import common
import bilby
import numpy as np
import pandas as pd

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import replacing
from bilby_heterodyne.simulation import Simulation

INJECTIONS = 100
#: One injection in so many is of neutron stars.
NEUTRON_STAR_PERIOD = 8
SNR_RANGE = (10.0, 13.0)
#: The signal is found if the reference's exact ln L is no further than this below the injection's.
MARGIN = 3.0
SPINS = dict.fromkeys(["a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"], 0.0)
TIDES = dict.fromkeys(["chi_1", "chi_2", "lambda_1", "lambda_2"], 0.0)
BLACK_HOLES = Simulation(
    "IMRPhenomXPHM",
    SPINS,
    chirp_mass=(7, 120),
    distance=(20, 15000),
    duration=16,
    sampling_frequency=1024,
    maximum_spin=0.99,
)
NEUTRON_STARS = Simulation(
    "IMRPhenomD_NRTidalv2",
    TIDES,
    chirp_mass=(1.0, 1.8),
    distance=(5, 1000),
    duration=128,
    sampling_frequency=1024,
    minimum_frequency=26,
    minimum_mass_ratio=0.5,
    maximum_spin=0.05,
)


def injected(index: int) -> Simulation:
    """A draw from the prior, but even in ln chirp mass, at the distance that gives a random SNR."""
    kind = BLACK_HOLES if index % NEUTRON_STAR_PERIOD else NEUTRON_STARS
    rng = np.random.default_rng(index)
    source = {key: float(prior.rescale(rng.random())) for key, prior in kind.priors().items()}
    source["chirp_mass"] = float(np.exp(rng.uniform(*np.log(kind.chirp_mass))))
    clean = replace(kind, source=source, seed=None).interferometers()
    snr = np.sqrt(sum(ifo.optimal_snr_squared(ifo.frequency_domain_strain).real for ifo in clean))
    source["luminosity_distance"] *= float(snr / rng.uniform(*SNR_RANGE))
    return replace(kind, source=source, seed=1000 + index)


def searched(index: int) -> dict:
    simulation = injected(index)
    ifos = simulation.interferometers()
    exact = bilby.gw.GravitationalWaveTransient(ifos, simulation.generator())
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(
        ifos, simulation.generator(), priors=simulation.priors()
    )
    seconds = time.process_time() - began
    truth, found = common.values(exact, [simulation.injection, likelihood.fiducial_parameters])
    return {
        "index": index,
        "model": simulation.approximant,
        "chirp_mass": simulation.injection["chirp_mass"],
        "found_chirp_mass": likelihood.fiducial_parameters["chirp_mass"],
        "injected_value": truth,
        "found_value": found,
        "coverage": likelihood.meta_data["heterodyne"]["search_coverage"],
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--outdir", type=Path, default=Path("outdir_search"))
    parser.add_argument("--only", type=int, nargs=2, default=(0, 1), metavar=("FIRST", "STEP"))
    arguments = parser.parse_args()
    first, step = arguments.only
    for index in range(first, INJECTIONS, step):
        if not (path := arguments.outdir / f"{index}.json").exists():
            row = searched(index)
            with replacing(path) as file:
                file.write(json.dumps(row).encode())
    runs = pd.DataFrame(json.loads(path.read_text()) for path in arguments.outdir.glob("*.json"))
    runs["found"] = runs.found_value >= runs.injected_value - MARGIN
    rows = [
        {
            "model": model,
            "injections": len(own),
            "found": int(own.found.sum()),
            "prior covered": int((own.coverage >= 0.9).sum()),
            "median set-up (CPU s)": own.seconds.median(),
            "longest": own.seconds.max(),
        }
        for model, own in runs.groupby("model")
    ]
    common.print_table(rows)
    if missed := runs[~runs.found].to_dict("records"):
        common.print_table(missed)


if __name__ == "__main__":
    main()
