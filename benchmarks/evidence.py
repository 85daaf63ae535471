"""Whether the evidence's stated error is its scatter over seeds, and whether its mean is right.

python benchmarks/evidence.py EVENT.npz [--seeds 10] [--nautilus]

`events.py` describes the file. The independent estimate needs `pip install nautilus-sampler`.
"""

import argparse
from pathlib import Path

import common
import numpy as np
from events import read_event, with_bilby, with_nautilus
from scipy import stats

from bilby_heterodyne import HeterodynedGravitationalWaveTransient


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("event", type=Path)
    parser.add_argument("--model", default="IMRPhenomXPHM", help="an approximant, or SpinTaylor")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--split", type=float, help="a chirp mass that lies between two modes")
    parser.add_argument("--nautilus", action="store_true")
    arguments = parser.parse_args()
    ifos, generator, priors = read_event(arguments.event, arguments.model)
    likelihood = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
    rows = []
    for seed in range(1, arguments.seeds + 1):
        samples, row = with_bilby(likelihood, priors, seed=seed)
        if arguments.split:
            row["lighter share"] = float(np.mean(samples.chirp_mass < arguments.split))
        rows.append({"seed": seed} | row)
    common.print_table(rows)
    values, errors = np.array([(float(row["ln B"]), row["error"]) for row in rows]).T
    chi_squared = np.sum(((values - np.average(values, weights=errors**-2)) / errors) ** 2)
    print(
        f"Mean {values.mean():.3f} +/- {stats.sem(values):.3f}, scatter {values.std(ddof=1):.3f}, "
        f"root mean square of the stated errors {np.sqrt(np.mean(errors**2)):.3f}. Chi squared is "
        f"{chi_squared:.1f}, with p = {stats.chi2(len(rows) - 1).sf(chi_squared):.2f}\n",
        flush=True,
    )
    if arguments.nautilus:
        common.print_table([{"sampler": "nautilus"} | with_nautilus(likelihood, priors)[1]])


if __name__ == "__main__":
    main()
