"""Our evidence beside that of importance sampling of Bilby's exact likelihood, in all parameters.

python benchmarks/exact_evidence.py EVENT.npz [--draws 200000]

The second estimate uses neither our extrinsic integral nor our coordinates. Bilby sums over the
arrival time, and the other 14 parameters are drawn. Our samples shape the proposal, and the plain
heterodyned likelihood picks the draws that are worth an exact call. Neither can bias the estimate.
"""

import argparse
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import common
import bilby
import numpy as np
import pandas as pd
from bilby.core.prior import Sine, Uniform
from events import read_event, with_bilby
from scipy.special import logsumexp, softmax

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.smc.proposal import Proposal, fit_particles
from bilby_heterodyne.smc.protocol import Particles

#: So many of our samples shape the proposal, which has this share of the prior besides.
SAMPLES = 4000
PRIOR_SHARE = 0.02
#: A draw gets an exact call for certain if it has one part in this many of the weight.
CERTAIN = 3000
#: No draw's chance of one is below this.
LEAST_CHANCE = 0.005


def problem(event: Path) -> tuple[Any, Any, Any]:
    """With the sky in the frame of two detectors, in which its posterior is a straight band."""
    ifos, generator, priors = read_event(event, "IMRPhenomXPHM")
    del priors["ra"], priors["dec"]
    priors["zenith"] = Sine()
    priors["azimuth"] = Uniform(0, 2 * np.pi, boundary="periodic")
    return ifos, generator, priors


def likelihood_of(kind: type, event: Path, **options: Any) -> tuple[Any, Any]:
    ifos, generator, priors = problem(event)
    return kind(ifos, generator, priors=priors, reference_frame=ifos[:2], **options), priors


def proposed(samples: pd.DataFrame, priors: Any, count: int) -> tuple[list[dict], np.ndarray]:
    """Draws from a fit to the samples, and ln of the prior's density over the fit's at each."""
    rng = np.random.default_rng(1)
    priors.convert_floats_to_delta_functions()
    keys = priors.non_fixed_keys
    samples = samples.assign(time_jitter=priors["time_jitter"].rescale(rng.random(len(samples))))
    cube = np.column_stack([priors[key].cdf(samples[key].to_numpy()) for key in keys])
    domain = SimpleNamespace(
        periodic=np.array([priors[key].boundary == "periodic" for key in keys]),
        trends=[],
        peaks=cube[:0],
        derived=lambda cube: cube[:, :0],
    )
    fit = fit_particles(Particles(cube, np.zeros(len(cube))), domain, 1.0, rng)
    proposal = Proposal([fit], np.array([1 - PRIOR_SHARE, PRIOR_SHARE]))
    cube = proposal.draw(count, domain, rng)
    columns = {key: priors[key].rescale(each) for key, each in zip(keys, cube.T, strict=True)}
    fixed = {key: priors[key].peak for key in priors.fixed_keys}
    return pd.DataFrame(columns | fixed).to_dict("records"), -proposal.log_density(cube, domain)


def exact_evidence(event: Path, samples: pd.DataFrame, count: int) -> dict:
    exact, priors = likelihood_of(
        bilby.gw.GravitationalWaveTransient, event, time_marginalization=True
    )
    quick, _ = likelihood_of(
        HeterodynedGravitationalWaveTransient, event, time_marginalization=True, max_error=1.0
    )
    points, gains = proposed(samples, priors, count)
    foreseen = softmax(gains + list(map(common.ratio_of(quick), points)))
    chances = np.clip(CERTAIN * foreseen, LEAST_CHANCE, 1)
    (rows,) = np.nonzero(np.random.default_rng(2).random(count) < chances)
    values = [exact.log_likelihood_ratio(dict(points[row])) for row in rows]
    logs = gains[rows] + values - np.log(chances[rows] * count)
    effective = common.effective_size(softmax(logs))
    return {
        "calls": len(rows),
        "effective samples": round(effective),
        "ln B": f"{logsumexp(logs):.2f}",
        "error": effective**-0.5,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("event", type=Path)
    parser.add_argument("--draws", type=int, default=200_000)
    arguments = parser.parse_args()
    ours = likelihood_of(HeterodynedGravitationalWaveTransient, arguments.event)
    samples, row = with_bilby(*ours, nsamples=SAMPLES)
    found = exact_evidence(arguments.event, samples, arguments.draws)
    common.print_table([{"estimate": "ours"} | row, {"estimate": "exact likelihood"} | found])


if __name__ == "__main__":
    main()
