"""Bilby's exact likelihood, with drifting noise too, and how many calls of it we can afford."""

import contextlib
import copy
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from bilby.core.prior import Prior, Uniform
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerList, InterferometerStrainData
from bilby.gw.detector.calibration import Precomputed
from bilby.gw.likelihood import GravitationalWaveTransient
from numpy.typing import ArrayLike

from .._support.bilby_hooks import has_stock_methods
from .._support.files import replacing
from .._support.types import Complexes, Floats, Modes, Parameters, Point
from ..detectors.dynamic import DynamicResponse
from ..detectors.response import is_stock_detector
from ..detectors.routes import FullRoute, count_harmonics
from ..heterodyne.summary_data import HarmonicDrift
from ..marginalization.averages import marginalize_each
from ..marginalization.distance import prior_tree
from ..noise.data import Noise, with_noise
from ..noise.dynamic import DriftingNoise
from ..parameters.guess import Frame
from ..parameters.priors import consistent_prior
from ..waveforms.generators import changed_generator, interpolates, unwrapped
from ..waveforms.guides import is_gwsignal, is_stock_model
from ..waveforms.lal_model import stock_traits

#: A subclass that replaces one of these wants Bilby's own distance table.
TABLE_HOOKS = ("_create_lookup_table", "load_lookup_table", "cache_lookup_table")

#: A step's exact calls have at most this many bins, times harmonics, but are no fewer than this.
MOST_BINS = 3.2e6
FEWEST_CALLS = 2
#: A model is tried on no fewer bins than this, if the data have as many.
TRIAL_BINS = 1 << 15
DRIFT = ". The usual cause is noise that drifts too quickly for a stationary PSD to stand for it"
INTERPOLATION = (
    ". The usual cause is that LAL interpolates this model on the full grid: the waveform "
    "arguments PhenomXHMThresholdMband=0 and PhenomXPHMThresholdMband=0 turn that off"
)


@dataclass(frozen=True, eq=False)
class Drift:
    """The noise of the detectors that drift. The dictionaries are by name.

    references: the reference's signal, on the full grid.
    effective: all the detectors, with the PSDs and data that `preparation.drifting` describes.
    harmonics: the further factors for each harmonic, over the analysed band, if there are several.
    """

    noises: dict[str, DriftingNoise]
    references: dict[str, Complexes]
    effective: InterferometerList
    harmonics: HarmonicDrift | None

    def steadied(self, name: str, signal: Complexes, is_timed: bool) -> Complexes:
        """The signal as it would be if the noise were brought to its mean at every time.

        Bilby makes a signal at the start of the data if it marginalizes the time. Unless it
        `is_timed`, it is therefore moved to the reference's time and back.
        """
        if not (noise := self.noises.get(name)):
            return signal
        if is_timed:
            return noise.steadied(signal)
        overlaps = np.fft.ifft(self.references[name].conj() * signal / noise.mean_psd)
        shift = np.exp(2j * np.pi * np.arange(len(signal)) * abs(overlaps).argmax() / len(signal))
        return noise.steadied(signal * shift) * shift.conj()


def _distance_integral(
    tree: Floats, phase: bool, distance: float, x: ArrayLike, y: ArrayLike, grid: bool = False
) -> Floats:
    """Stands for the spline through Bilby's table, of (d|h) = `x` and (h|h) = `y` at `distance`."""
    x = np.asarray(x, dtype=float)
    y = np.asarray(y, dtype=float)
    # With time and calibration both, the first axis runs over calibration curves.
    x, y = np.broadcast_arrays(x, y[:, np.newaxis] if (x.ndim, y.ndim) == (2, 1) else y)
    values = marginalize_each((x * distance).ravel(), (y * distance**2).ravel(), phase, tree)
    return values.reshape(x.shape)[()]


class ExactTransient(GravitationalWaveTransient):
    """The oracle of set-up, and the answer wherever no grid is good enough."""

    #: How the noise drifts, if it does. The detectors then have its mean PSD, and data to suit.
    drift: Drift | None = None
    #: The PSDs from `update_noise`, if any.
    updated_noise: Noise | None = None
    earth_rotation = False
    finite_arms = False
    #: The `inner_products` so far, by point, in a copy that is `remembering`.
    _products: dict[str, tuple[Complexes, Floats] | None] | None = None

    @property
    def earth_time(self) -> float:
        """The GPS time at which the Earth is held, if the time is marginalized.

        Bilby holds it at the start of the data, which for a long signal would turn the sky.
        """
        is_held = self.earth_rotation and self.time_marginalization
        if is_held and "ra" in Frame.of(self).taking(self.priors).sky_keys:
            return float(self.priors["geocent_time"].rescale(0.5))
        return float(self.interferometers.start_time)

    @property
    def dynamic_response(self) -> DynamicResponse | None:
        if not (self.earth_rotation or self.finite_arms):
            return None
        ifos = self.interferometers
        generator = unwrapped(self.waveform_generator)
        held = self.earth_time - ifos.start_time
        return DynamicResponse(ifos, generator, self.earth_rotation, self.finite_arms, held)

    @property
    def full_route(self) -> FullRoute:
        return FullRoute(self.waveform_generator, self.interferometers, self.dynamic_response)

    def detector_strain(self, modes: Modes, ifo: Interferometer, view: Parameters) -> Complexes:
        """One detector's strain on the full grid, for the parameters as the detectors take them."""
        if response := self.dynamic_response:
            return response.on_full_grid(modes, ifo, view)
        return ifo.get_detector_response(modes, view)

    def _compute_full_waveform(
        self,
        signal_polarizations: Mapping[str, Complexes],
        interferometer: Interferometer,
        parameters: Parameters | None = None,
    ) -> Complexes:
        parameters = self.given(parameters)
        signal = self.detector_strain(signal_polarizations, interferometer, parameters)
        if not self.drift:
            return signal
        elapsed = abs(parameters["geocent_time"] - interferometer.start_time)
        is_stand_in = self.time_marginalization and elapsed * interferometer.sampling_frequency <= 2
        return self.drift.steadied(interferometer.name, signal, is_timed=not is_stand_in)

    def also_marginalizing(self, priors: Parameters) -> Self:
        """A copy that integrates over these priors too, of `phase` and `luminosity_distance`."""
        twin = copy.copy(self)
        twin.priors = dict(self.priors or {}) | dict(priors)
        twin._marginalized_parameters = [*self.marginalized_parameters, *priors]
        twin.phase_marginalization = self.phase_marginalization or "phase" in priors
        if prior := priors.get("luminosity_distance"):
            twin.distance_marginalization = True
            twin._ref_dist = prior.rescale(0.5)
            twin._distance_array = np.linspace(prior.minimum, prior.maximum, 10_000)
            twin.distance_prior_array = prior.prob(twin._distance_array)
        if twin.distance_marginalization:
            twin._setup_distance_marginalization()
        return twin

    def with_marginalized_priors(self, priors: Parameters) -> dict[str, Prior]:
        """The priors with those put back that Bilby has replaced by its stand-ins."""
        keys = [key for key in self.marginalized_parameters if key in priors and key in self.priors]
        whole = dict(priors) | {key: self.priors[key] for key in keys}
        if self.phase_marginalization and "phase" in whole:  # Bilby's integral ignores the prior.
            whole["phase"] = Uniform(0, 2 * np.pi, boundary="periodic")
        if self.time_marginalization and self.jitter_time:
            whole.pop("time_jitter", None)
        return whole

    def with_interferometers(
        self, interferometers: Sequence[Interferometer], drift: Drift | None = None
    ) -> Self:
        twin = copy.copy(self)
        twin.interferometers = list(interferometers)
        twin.drift = drift
        twin._products = None
        twin._noise_log_likelihood_value = None
        return twin

    def remembering(self) -> Self:
        """A copy that finds each point's `inner_products` once. Its data must then not change."""
        twin = copy.copy(self)
        twin._products = {}
        return twin

    def stationary(self) -> Self:
        """A copy with the effective data of drifting noise, which need no more than a PSD."""
        return self.with_interferometers(self.drift.effective) if self.drift else self

    def unmarginalized(self) -> Self:
        """A copy that marginalizes nothing."""
        twin = copy.copy(self)
        twin.time_marginalization = twin.phase_marginalization = twin.jitter_time = False
        twin.distance_marginalization = twin.calibration_marginalization = False
        twin._marginalized_parameters = []
        return twin

    def with_generator(self, generator: WaveformGenerator) -> Self:
        twin = copy.copy(self)
        twin.waveform_generator = generator
        twin._products = None
        return twin

    def with_noise(self, noise: Noise) -> Self:
        twin = copy.copy(self)
        twin.updated_noise = noise
        twin._products = None
        return twin

    def without_overrides(self) -> "ExactTransient":
        """This class's own methods on the same data, whatever a subclass has replaced."""
        stock = object.__new__(ExactTransient)
        stock.__dict__.update(vars(self))
        return stock

    @property
    def interferometers(self) -> InterferometerList:
        return self.updated_noise.interferometers if self.updated_noise else self._interferometers

    @interferometers.setter
    def interferometers(self, interferometers: Sequence[Interferometer]) -> None:
        self._interferometers = InterferometerList(interferometers)
        self.updated_noise = None

    def noise_log_likelihood(self) -> float:
        if self.updated_noise:
            return self.updated_noise.log_likelihood
        return super().noise_log_likelihood()

    def exact_ratio(self, parameters: Parameters) -> float:
        """Bilby's own ln L ratio, whether or not a subclass wraps `log_likelihood_ratio`."""
        ignored = None if self.time_marginalization else "recalib_index"
        own = {key: value for key, value in parameters.items() if key != ignored}
        return float(super().log_likelihood_ratio(parameters=own))

    def _setup_distance_marginalization(self, lookup_table: object = None) -> None:
        if not has_stock_methods(self, GravitationalWaveTransient, TABLE_HOOKS):
            super()._setup_distance_marginalization(lookup_table)
            return
        self.cached_lookup_table_filename = lookup_table if isinstance(lookup_table, str) else None
        tree = prior_tree(
            consistent_prior("luminosity_distance", self.priors["luminosity_distance"])
        )
        self._interp_dist_margd_loglikelihood = partial(
            _distance_integral, tree, bool(self.phase_marginalization), self._ref_dist
        )

    @property
    def cached_lookup_table_filename(self) -> str:
        """A file with Bilby's distance table, written now if need be: bilby_pipe reads it."""
        name = super().cached_lookup_table_filename
        if not hasattr(self, "_ref_dist"):  # The extrinsic marginalization has taken its place.
            prior = self.priors.get("luminosity_distance", Uniform(1, 1e4))
            twin = self.without_overrides().also_marginalizing({"luminosity_distance": prior})
            twin.cached_lookup_table_filename = name
            return twin.cached_lookup_table_filename
        if not isinstance(getattr(self, "_interp_dist_margd_loglikelihood", None), partial):
            return name
        unreadable = OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile
        with contextlib.suppress(*unreadable), np.load(name) as stored:
            if self._test_cached_lookup_table(dict(stored))[0]:
                return name
        self._dist_margd_loglikelihood_array = np.empty((400, 800))  # The shape of Bilby's.
        x, y = np.meshgrid(self._d_inner_h_ref_array, self._optimal_snr_squared_ref_array)
        table = self._interp_dist_margd_loglikelihood(x, y)
        with replacing(name) as file:
            np.savez(
                file,
                distance_array=self._distance_array,
                prior_array=self.distance_prior_array,
                lookup_table=table,
                reference_distance=self._ref_dist,
                phase_marginalization=self.phase_marginalization,
            )
        return name

    @cached_lookup_table_filename.setter
    def cached_lookup_table_filename(self, name: str | None) -> None:
        self._lookup_table_filename = name and name.removesuffix(".npz") + ".npz"

    def given(self, parameters: Parameters | None) -> Parameters:
        """`parameters`, or else the stored ones that Bilby 2 still allows."""
        return self.parameters if parameters is None else parameters

    def get_sky_frame_parameters(self, parameters: Parameters | None = None) -> Point:
        parameters = self.given(parameters)
        frame = Frame.of(self)
        view = frame.view(parameters)
        keys = "ra", "dec", "geocent_time"
        # Detectors with no site need no sky position.
        return {key: view[key] for key in keys if key in view or not frame.is_geocentric}

    def inner_products(self, point: Parameters) -> tuple[Complexes, Floats] | None:
        """Each detector's overlap, sum(conj(d) h), and (h|h), with nothing marginalized."""
        known = {} if self._products is None else self._products
        if (key := repr(sorted(point.items()))) not in known:
            known[key] = self._inner_products(point)
        return known[key]

    def _inner_products(self, point: Parameters) -> tuple[Complexes, Floats] | None:
        polarizations = self.waveform_generator.frequency_domain_strain(dict(point))
        if polarizations is None:
            return None
        view = dict(Frame.of(self).view(point))
        with np.errstate(invalid="ignore", divide="ignore"):
            snrs = [
                self.calculate_snrs(polarizations, ifo, return_array=False, parameters=view)
                for ifo in self.interferometers
            ]
        d_inner_h = np.conj([snr.d_inner_h for snr in snrs])
        return d_inner_h, np.array([snr.optimal_snr_squared for snr in snrs])

    def detector_values(self, point: Parameters) -> Floats:
        """Each detector's ln L ratio with nothing marginalized, or -inf with no waveform."""
        found = self.inner_products(point)
        return (
            np.full(len(self.interferometers), -np.inf)
            if found is None
            else found[0].real - found[1] / 2
        )


def unseen_cause(exact: ExactTransient) -> str:
    """A sentence on the likely cause of an error that a call cannot estimate, if there is one."""
    if exact.drift:
        return DRIFT
    return INTERPOLATION if interpolates(exact.waveform_generator) else ""


def affordable_calls(exact: ExactTransient, wanted: int) -> int:
    """Long data get fewer than `wanted`, unless there is an error that only these calls can see.

    Every call on the nodes estimates its own error. That leaves the exact ones to show that the
    model is the same at the nodes as on the full grid, which a few points can do.
    """
    if unseen_cause(exact):
        return wanted
    generator = exact.waveform_generator
    cost = len(generator.frequency_array) * count_harmonics(generator)
    return min(wanted, max(int(MOST_BINS / cost), FEWEST_CALLS))


def _thinned_detector(ifo: Interferometer, stride: int) -> Interferometer:
    twin = copy.copy(ifo)
    twin.strain_data = InterferometerStrainData(ifo.minimum_frequency, ifo.maximum_frequency)
    twin.strain_data.set_from_zero_noise(
        ifo.sampling_frequency, ifo.duration / stride, ifo.start_time
    )
    return with_noise(twin, ifo.power_spectral_density_array[::stride])


def _ignores_bin_width(exact: ExactTransient) -> bool:
    """Whether the signal at a frequency is sure to be the same for any duration."""
    generator = exact.waveform_generator
    ifos = exact.interferometers
    if not is_stock_model(generator) or is_gwsignal(generator):
        return False
    if exact.drift or stock_traits(generator).time_domain or not all(map(is_stock_detector, ifos)):
        return False
    return not any(isinstance(ifo.calibration_model, Precomputed) for ifo in ifos)


def for_trials(exact: ExactTransient) -> ExactTransient:
    """A likelihood to try the model on. For long data it has fewer bins, and no strain."""
    bins = len(exact.waveform_generator.frequency_array) - 1
    stride = math.gcd(bins, 1 << max((bins // TRIAL_BINS).bit_length() - 1, 0))
    if stride == 1 or not _ignores_bin_width(exact):
        return exact
    generator = exact.waveform_generator
    generator = changed_generator(generator, generator.waveform_arguments)
    generator.duration /= stride
    ifos = [_thinned_detector(ifo, stride) for ifo in exact.interferometers]
    return exact.with_interferometers(ifos).with_generator(generator)
