"""A plain call of LAL's slow models on long data, beside the exact one, and their set-up."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import common
import bilby
import numpy as np

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne.parameters.space import make_space
from bilby_heterodyne.simulation import (
    PRECESSING_BINARY,
    Simulation,
    add_signal_and_noise,
    posterior_walk,
)

MODELS = ("SpinTaylor", "IMRPhenomXPNR", "IMRPhenomXO4a")
#: Seconds of data, the sampling frequency, the chirp mass and the distance.
BINARIES = [(8, 2048, 11.0, 750), (32, 4096, 4.5, 400)]
POINTS, TIMED = 20, 8


def binary(duration: int, sampling: int, chirp_mass: float, distance: float) -> Simulation:
    width = chirp_mass**2 / 250
    return replace(
        PRECESSING_BINARY,
        source=PRECESSING_BINARY.source
        | {"chirp_mass": chirp_mass, "luminosity_distance": distance},
        chirp_mass=(chirp_mass - width, chirp_mass + width),
        distance=(distance / 6, 3 * distance),
        duration=duration,
        sampling_frequency=sampling,
    )


def measure(case: Simulation, model: str) -> dict:
    generator = partial(case.generator, **common.model_arguments(model))
    ifos, space = case.interferometers(signal=False), make_space(case.priors())
    add_signal_and_noise(ifos, generator(), case.injection, case.seed)
    ours, seconds = common.timed(
        partial(HeterodynedGravitationalWaveTransient, ifos, generator(), priors=case.priors())
    )
    summary = ours.meta_data["heterodyne"]
    row = {
        "model": model,
        "data (s)": case.duration,
        "chirp mass": case.source["chirp_mass"],
        "SNR": summary["reference_snr"],
        "route": summary["route"],
        "set-up (s)": seconds,
    }
    if not summary["nodes"]:
        return row
    exact = bilby.gw.GravitationalWaveTransient(ifos, generator())
    near = posterior_walk(common.ratio_of(ours), space, case.injection, POINTS, steps=6)
    prior = list(map(space.point, space.draw(np.random.default_rng(1), POINTS)))
    row["max error"] = abs(common.values(ours, near) - common.values(exact, near)).max()
    for name, points in (("near the peak", near[:TIMED]), ("over the prior", prior)):
        jobs = [(common.ratio_of(each), points) for each in (ours, exact)]
        own, theirs = common.seconds_per_call(jobs, rounds=2)
        row |= {f"exact, {name} (ms)": 1e3 * theirs, f"exact over ours, {name}": theirs / own}
    return row


def main(scratch: Path, figures: Path) -> None:
    print("### Slow models on long data\n")
    common.print_table([measure(binary(*each), model) for each in BINARIES for model in MODELS])
