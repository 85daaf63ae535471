"""The populations of the P-P tests. Their sizes and seeds are fixed here, before any run.

As in a catalogue, the length of the data and the priors depend on the range of mass that a signal
is in. Each injection is drawn from the very priors with which it is then analysed. The farthest
distances give each range a median SNR of about 20.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import common
import numpy as np
from bilby.core.prior import DeltaFunction, Gaussian, PriorDict
from bilby.gw.detector.calibration import CubicSpline

from bilby_heterodyne import inject_signal
from bilby_heterodyne.simulation import PRECESSING_BINARY, Simulation, add_signal_and_noise

#: The calibration's spline has so many knots, whose amplitudes and phases have this deviation.
KNOTS = 10
CALIBRATION_ERROR = 0.04

BLACK_HOLES = replace(PRECESSING_BINARY, minimum_mass_ratio=0.1, maximum_spin=0.99)
LIGHT = replace(
    BLACK_HOLES, chirp_mass=(6, 15), distance=(50, 650), duration=16, sampling_frequency=2048
)
MIDDLE = replace(
    BLACK_HOLES, chirp_mass=(15, 35), distance=(100, 1100), duration=8, sampling_frequency=1024
)
HEAVY = replace(
    BLACK_HOLES, chirp_mass=(35, 100), distance=(200, 2200), duration=4, sampling_frequency=1024
)
NEUTRON_STARS = replace(
    PRECESSING_BINARY,
    approximant="IMRPhenomPv2_NRTidalv2",
    source=PRECESSING_BINARY.source | {"lambda_1": 0.0, "lambda_2": 0.0},
    chirp_mass=(1.18, 1.21),
    distance=(10, 120),
    duration=128,
    sampling_frequency=4096,
    minimum_frequency=23,
    minimum_mass_ratio=0.4,
    maximum_spin=0.05,
)
#: The band is that in which the Earth's rotation shows, which keeps the data small.
TELESCOPE = Simulation(
    "IMRPhenomXAS",
    {"chirp_mass": 1.43, "mass_ratio": 1.0, "chi_1": 0.0, "chi_2": 0.0, "luminosity_distance": 1.0},
    chirp_mass=(1.429, 1.431),
    distance=(50, 600),
    detectors=("ET",),
    duration=2048,
    sampling_frequency=128,
    minimum_frequency=8,
    minimum_mass_ratio=0.4,
    maximum_spin=0.05,
)


def add_calibration(ifos: Any, priors: PriorDict) -> None:
    """Gives each detector a spline, and adds the priors of its knots."""
    for ifo in ifos:
        band = ifo.minimum_frequency, ifo.maximum_frequency
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", *band, KNOTS)
        for knot, frequency in enumerate(np.geomspace(*band, KNOTS)):
            priors[f"recalib_{ifo.name}_frequency_{knot}"] = DeltaFunction(frequency)
            priors[f"recalib_{ifo.name}_amplitude_{knot}"] = Gaussian(0, CALIBRATION_ERROR)
            priors[f"recalib_{ifo.name}_phase_{knot}"] = Gaussian(0, CALIBRATION_ERROR)


@dataclass(frozen=True)
class Population:
    """`size` injections, which take turns among the `ranges` of mass.

    arguments: the waveform's. options: the sampler's. response: the likelihood's options.
    """

    size: int
    seed: int
    ranges: list[Simulation]
    calibration: bool = False
    arguments: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    response: dict[str, bool] = field(default_factory=dict)

    def injection(self, index: int) -> tuple[Any, Any, PriorDict, dict[str, float]]:
        """The detectors, the waveform generator, the priors and the true parameters."""
        simulation = self.ranges[index % len(self.ranges)]
        ifos = simulation.interferometers(signal=False)
        priors = simulation.priors()
        if self.calibration:
            add_calibration(ifos, priors)
        rng = np.random.default_rng([self.seed, index])
        truth = {key: float(prior.rescale(rng.uniform())) for key, prior in priors.items()}
        generator = simulation.generator(**{"catch_waveform_errors": True} | self.arguments)
        static = None if self.response else truth
        add_signal_and_noise(ifos, generator, static, int(rng.integers(2**32)))
        if self.response:
            inject_signal(ifos, truth, generator, **self.response)
        return ifos, generator, priors, truth


POPULATIONS = {
    "calibration": Population(300, 16, [LIGHT, MIDDLE, HEAVY], calibration=True),
    "spin_taylor": Population(
        100, 17, [MIDDLE, HEAVY], arguments=common.model_arguments("SpinTaylor")
    ),
    "neutron_stars": Population(50, 13, [NEUTRON_STARS]),
    "psd": Population(50, 14, [HEAVY], options={"noise_marginalization": True}),
    "telescope": Population(
        60, 21, [TELESCOPE], response={"earth_rotation": True, "finite_arms": True}
    ),
}
