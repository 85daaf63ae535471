"""The paper's LISA binary: its cost, its evidence over seeds, and its modes beside nautilus's.

python benchmarks/lisa_evidence.py [--higher-harmonics] [--seeds 5]

It needs the extra `lisa`, and `pip install nautilus-sampler`.
"""

import argparse
import sys
import time
from pathlib import Path

import common
import numpy as np
import pandas as pd
from events import with_bilby
from nautilus import Sampler
from scipy import stats
from scipy.special import logsumexp, softmax

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

sys.path.append(str(Path(__file__).resolve().parent.parent / "examples"))

#: nautilus starts from a Gaussian that is this many times as wide as our samples of a mode.
WIDENING = 1.5


def with_nautilus(likelihood, priors, samples: pd.DataFrame) -> float:
    """ln Z of the one mode that these samples are in, with all 11 parameters sampled."""
    centre = samples.mean().to_numpy()
    scale = samples.std().to_numpy()
    factor = WIDENING * scale[:, np.newaxis] * np.linalg.cholesky(samples.corr())
    volume = np.log(factor.diagonal()).sum()

    def log_weight(normal: np.ndarray) -> float:
        point = dict(zip(samples, centre + factor @ normal, strict=True))
        if not (prior := priors.prob(point)):
            return -np.inf
        start = stats.norm.logpdf(normal).sum() - volume
        return likelihood.log_likelihood_ratio(point) + np.log(prior) - start

    sampler = Sampler(stats.norm.ppf, log_weight, len(centre), n_live=400, n_networks=1, seed=1)
    sampler.run(n_eff=400, discard_exploration=True)
    return sampler.log_z


def main() -> None:
    import lisa

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--higher-harmonics", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    channels, generator, priors, _ = lisa.simulate(10 * 2**21, arguments.higher_harmonics)
    began = time.process_time()
    likelihood = HeterodynedGravitationalWaveTransient(channels, generator, priors=priors)
    set_up = time.process_time() - began
    rows, runs = [], []
    for seed in range(1, arguments.seeds + 1):
        began = time.process_time()
        samples, row = with_bilby(likelihood, priors, seed=seed)
        row |= {"mirror image": np.mean(samples.theta_jn > np.pi / 2), "set-up (CPU s)": set_up}
        rows.append({"seed": seed, **row, "in all (CPU s)": set_up + time.process_time() - began})
        runs.append(samples[list(priors)])
    common.print_table(rows)

    # A quarter turn of both phase and polarization leaves the dominant harmonic as it is.
    samples, twins = pd.concat(runs), 1
    if not arguments.higher_harmonics:
        turns = samples.psi // (np.pi / 2) * (np.pi / 2)
        samples = samples.assign(psi=samples.psi - turns, phase=(samples.phase - turns) % np.pi)
        twins = 4
    modes = [each for _, each in samples.groupby(samples.theta_jn > np.pi / 2)]
    values = [with_nautilus(likelihood, priors, each) + np.log(twins) for each in modes]
    print(f"nautilus: ln B {logsumexp(values):.2f}, and the modes' shares {softmax(values)}")


if __name__ == "__main__":
    main()
