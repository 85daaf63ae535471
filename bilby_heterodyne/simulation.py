"""Simulated analyses of compact binaries, for the demo, the benchmarks and the tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import bilby
import emcee
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Prior, PriorDict, Sine, Uniform
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerList

from ._support.types import Floats, Point
from .parameters.space import Space

MERGER_TIME = 1126259462.41
VIEW = {"theta_jn": 2.6, "psi": 0.7, "phase": 1.3, "ra": 1.95, "dec": -1.25}


def add_signal_and_noise(
    interferometers: Sequence[Interferometer],
    generator: WaveformGenerator,
    injection: Point | None,
    seed: int | None,
) -> None:
    """Give the detectors data on the generator's grid. With no `seed` there is no noise."""
    rng = np.random.default_rng(seed)
    span = generator.sampling_frequency, generator.duration, generator.start_time
    polarizations = generator.frequency_domain_strain(dict(injection)) if injection else None
    for ifo in interferometers:
        ifo.set_strain_data_from_zero_noise(*span)
        psd = ifo.power_spectral_density_array
        strain = np.zeros(len(psd), dtype=complex)
        if seed is not None:
            strain += rng.normal(size=2 * len(psd)).view(complex)
            strain *= np.sqrt(np.where(ifo.frequency_mask & np.isfinite(psd), psd, 0) * span[1]) / 2
        if injection:
            strain += ifo.get_detector_response(polarizations, injection)
        ifo.set_strain_data_from_frequency_domain_strain(strain, *span)


def named(priors: dict[str, Prior]) -> PriorDict:
    """A PriorDict whose priors have their keys as names, and Bilby's labels for those."""
    for key, prior in priors.items():
        prior.name = key
        prior.latex_label = None
    return PriorDict(priors)


@dataclass(frozen=True)
class Simulation:
    """A binary in Gaussian noise at Bilby's default sensitivities, and priors that hold it.

    source: masses, spins, tides and distance. Its spin names decide whether it precesses.
    chirp_mass, distance: the priors' ranges, in solar masses and Mpc.
    """

    approximant: str
    source: Point
    chirp_mass: tuple[float, float]
    distance: tuple[float, float]
    detectors: Sequence[str] = ("H1", "L1")
    duration: float = 4
    sampling_frequency: float = 2048
    minimum_frequency: float = 20
    minimum_mass_ratio: float = 0.125
    maximum_spin: float = 0.9
    seed: int | None = 1

    @property
    def injection(self) -> Point:
        return VIEW | {"geocent_time": MERGER_TIME} | self.source

    def generator(self, model: str = "lal_{}", **arguments: object) -> WaveformGenerator:
        """Make the waveform generator.

        `model` names one of Bilby's source models, with {} for the kind of binary.
        """
        kind = "binary_neutron_star" if "lambda_2" in self.source else "binary_black_hole"
        reference_frequency = max(self.minimum_frequency, 20.0)
        defaults = {
            "waveform_approximant": self.approximant,
            "reference_frequency": reference_frequency,
        }
        if "sequence" not in model:
            defaults["minimum_frequency"] = self.minimum_frequency
        return bilby.gw.WaveformGenerator(
            duration=self.duration,
            sampling_frequency=self.sampling_frequency,
            start_time=round(MERGER_TIME) + 2.0 - self.duration,
            frequency_domain_source_model=getattr(bilby.gw.source, model.format(kind)),
            parameter_conversion=getattr(bilby.gw.conversion, f"convert_to_lal_{kind}_parameters"),
            waveform_arguments=defaults | arguments,
        )

    def interferometers(self, signal: bool = True) -> InterferometerList:
        interferometers = bilby.gw.detector.InterferometerList(list(self.detectors))
        for ifo in interferometers:
            ifo.minimum_frequency = self.minimum_frequency
            ifo.maximum_frequency = self.sampling_frequency / 2
        injection = self.injection if signal else None
        add_signal_and_noise(interferometers, self.generator(), injection, self.seed)
        return interferometers

    def priors(self) -> PriorDict:
        priors = {
            "chirp_mass": Uniform(*self.chirp_mass),
            "mass_ratio": Uniform(self.minimum_mass_ratio, 1),
            "luminosity_distance": PowerLaw(2, *self.distance),
            "geocent_time": Uniform(MERGER_TIME - 0.1, MERGER_TIME + 0.1),
            "dec": Cosine(),
            "psi": Uniform(0, np.pi, boundary="periodic"),
        }
        for key in self.injection:
            if key in ("ra", "phase", "phi_12", "phi_jl"):
                priors[key] = Uniform(0, 2 * np.pi, boundary="periodic")
            elif key.startswith(("theta_jn", "tilt_")):
                priors[key] = Sine()
            elif key.startswith(("a_", "chi_")):
                priors[key] = Uniform(0 if key[0] == "a" else -self.maximum_spin, self.maximum_spin)
            elif key.startswith("lambda_"):
                priors[key] = Uniform(0, 5000)
        return named(priors)


#: Like GW150914, at a like SNR.
HEAVY_BINARY = Simulation(
    "IMRPhenomXAS",
    {
        "chirp_mass": 30.9,
        "mass_ratio": 0.85,
        "chi_1": 0.1,
        "chi_2": -0.2,
        "luminosity_distance": 1400,
    },
    chirp_mass=(24, 40),
    distance=(100, 4000),
)

#: Unequal and inclined, with a large spin near the orbital plane, so that precession and the higher
#: harmonics both show.
PRECESSING_BINARY = Simulation(
    "IMRPhenomXPHM",
    {
        "chirp_mass": 28.0,
        "mass_ratio": 0.4,
        "a_1": 0.7,
        "a_2": 0.3,
        "tilt_1": 1.3,
        "tilt_2": 0.8,
        "phi_12": 1.7,
        "phi_jl": 0.3,
        "theta_jn": 0.9,
        "luminosity_distance": 1200,
    },
    chirp_mass=(20, 40),
    distance=(100, 4000),
    detectors=("H1", "L1", "V1"),
    sampling_frequency=1024,
    maximum_spin=0.99,
)


def posterior_walk(
    log_likelihood: Callable[[Point], float],
    space: Space,
    start: Point,
    count: int,
    steps: int = 100,
) -> list[Point]:
    """Points that spread like the posterior, from emcee's walk, which set-up has no part in."""
    if not space.keys:
        return [space.fixed] * count

    def log_posterior(vectors: Floats) -> Floats:
        vectors = space.wrap(vectors)
        values = space.log_prior(vectors)
        for row in np.flatnonzero(values > -np.inf):
            values[row] += log_likelihood(space.point(vectors[row]))
        return values

    # Begin in a ball that each parameter alone takes about a tenth down in ln L.
    rng = np.random.default_rng(5)
    centre = space.confine(space.vector(start))
    size = len(space.keys)
    top = log_likelihood(space.point(centre))
    scale = space.width / 10
    for column, axis in enumerate(np.eye(size)):
        for _ in range(12):
            moved = space.confine(centre + np.outer([1, -1], axis * scale))
            if np.mean([log_likelihood(space.point(each)) for each in moved]) < top - 0.3:
                scale[column] /= 3
    walkers = centre + scale * rng.normal(size=(4000, size))
    walkers = walkers[np.isfinite(space.log_prior(space.wrap(walkers)))][: 2 * size + 6]
    moves = [(emcee.moves.DEMove(sigma=0.3), 0.5), (emcee.moves.StretchMove(), 0.5)]
    walk = emcee.EnsembleSampler(len(walkers), size, log_posterior, moves=moves, vectorize=True)
    state = emcee.State(walkers, random_state=np.random.RandomState(5).get_state())
    walk.run_mcmc(state, steps, skip_initial_state_check=True)
    chain = np.unique(walk.get_chain(discard=steps // 2, flat=True), axis=0)
    return list(map(space.point, space.wrap(np.resize(rng.permutation(chain), (count, size)))))
