"""A plain call over the whole prior, where nested sampling starts, beside relative binning."""

from dataclasses import replace
from pathlib import Path

import common
import bilby
import numpy as np
from cases import CASES, NEUTRON_STARS, make

POINTS = 200
#: bilby_pipe's default.
EPSILON = 0.025
SPINS = {"a_1": 0.2, "a_2": 0.1, "tilt_1": 1.0, "tilt_2": 2.0, "phi_12": 1.7, "phi_jl": 0.3}
TIDES = {key: value for key, value in NEUTRON_STARS.source.items() if "chi_" not in key}
SPINNING = {
    "neutron stars, aligned spins to 0.7": replace(NEUTRON_STARS, maximum_spin=0.7),
    "neutron stars, precessing spins to 0.4": replace(
        NEUTRON_STARS, approximant="IMRPhenomPv2_NRTidalv2", source=TIDES | SPINS, maximum_spin=0.4
    ),
}


def main(scratch: Path, figures: Path) -> None:
    for name, case in (CASES | SPINNING).items():
        ifos = case.interferometers()
        bilby.core.utils.random.seed(0)
        points = [case.priors().sample() for _ in range(POINTS)]
        ours = make("ours", case, ifos, None)
        peer = make("relative binning", case, ifos, None, epsilon=EPSILON)
        calls = [common.ratio_of(each) for each in (ours, peer, make("exact", case, ifos, None))]
        *found, exact = (np.array(list(map(call, points[:40]))) for call in calls)
        drop = ours.meta_data["heterodyne"]["reference_log_likelihood_ratio"] - exact
        errors = [np.max(abs(each - exact) / drop) for each in found]
        own, theirs = common.seconds_per_call([(call, points) for call in calls[:2]])
        print(
            f"{name}: {own * 1e6:.0f} us, {theirs / own:.2f} times relative binning's speed. The "
            f"largest error is {errors[0]:.2%} of the drop, and its is {errors[1]:.2%}",
            ours.grid_usage,
        )
