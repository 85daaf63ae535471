"""cogwheel's analysis of an event, for `catalogue.py`. It runs in cogwheel's own environment.

python benchmarks/cogwheel_peer.py EVENT.npz OUTPUT.npz LIVE_POINTS FRESH_SAMPLES

The priors and the likelihood are set to match ours. cogwheel's table of the distance integral,
which takes minutes once and is then cached, is not timed, and nor are its imports. After the timed
run, fresh points of the given effective number give an unbiased evidence. With 0, none is drawn.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"

import sys
import time

import numpy as np
from cogwheel.data import EventData
from cogwheel.likelihood import CBCLikelihood, LookupTable
from cogwheel.posterior import Posterior
from cogwheel.sampling import Nautilus

EFFECTIVE_SAMPLES = 1000
#: Our prior of the time is this many seconds wide, where cogwheel's has a density of 1 per second.
TIME_WIDTH = 0.2


def event_data(stored: dict) -> EventData:
    names, duration = list(map(str, stored["detectors"])), float(stored["duration"])
    strain, psd = (np.array([stored[f"{n}_{kind}"] for n in names]) for kind in ("strain", "psd"))
    frequencies = np.arange(psd.shape[1]) / duration
    lowest = stored.get("minimum_frequency", 20)
    psd[:, (frequencies < lowest) | (frequencies > stored["maximum_frequency"])] = np.inf
    initials, trigger = "".join(name[0] for name in names), float(stored["trigger_time"])
    return EventData(
        "event", frequencies, strain, psd**-0.5, initials, tgps=trigger, tcoarse=duration - 2
    )


def main(source: str, target: str, live_points: str, fresh_samples: str) -> None:
    stored, table = dict(np.load(source)), LookupTable("comoving", 15000.0)
    masses = stored["chirp_mass_range"].tolist()
    # Bilby does not rescale the PSD by the noise's level near the event.
    CBCLikelihood.compute_asd_drift = lambda *_, **__: np.ones(len(stored["detectors"]))
    began = time.process_time()
    posterior = Posterior.from_event(
        event_data(stored),
        float(np.mean(masses)),
        "IMRPhenomXPHM",
        "IntrinsicLVCPrior",
        prior_kwargs={"q_min": float(stored.get("least_mass_ratio", 0.05))},
        likelihood_kwargs={"coherent_score": {"lookup_table": table}},
        ref_wf_finder_kwargs={"mchirp_range": tuple(masses), "time_range": (-0.1, 0.1)},
    )
    run = Nautilus(
        posterior, run_kwargs={"n_live": int(live_points), "n_eff": EFFECTIVE_SAMPLES, "seed": 1}
    )
    set_up = time.process_time() - began
    run._run()  # Its public method would add a profiler and checkpoints to the time.
    samples = run.load_samples()
    seconds, ratio = time.process_time() - began, samples.m2 / samples.m1
    calls = run.sampler.n_like
    # nautilus is given the prior times the likelihood, on a box that it takes to have unit volume.
    scale = np.log(posterior.prior.folded_cubesize).sum() - np.log(TIME_WIDTH)
    evidence = run.sampler.log_z + scale
    fresh_evidence = np.nan
    if int(fresh_samples):
        run.sampler.discard_exploration = True
        run.sampler.run(n_eff=int(fresh_samples))
        fresh_evidence = run.sampler.log_z + scale
    np.savez(
        target,
        chirp_mass=samples.m1 * ratio**0.6 / (1 + ratio) ** 0.2,
        mass_ratio=ratio,
        chi_eff=(samples.s1z + ratio * samples.s2z) / (1 + ratio),
        luminosity_distance=samples.d_luminosity,
        weights=samples.weights,
        calls=calls,
        evidence=evidence,
        fresh_evidence=fresh_evidence,
        set_up=set_up,
        seconds=seconds,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
