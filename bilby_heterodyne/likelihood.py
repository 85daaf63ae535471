"""The Bilby likelihood. It wires the parts together and holds no numerics."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.core.utils import logger, random
from bilby.gw.detector import InterferometerList

from . import options
from .accuracy.checking import check_accuracy
from .accuracy.report import AccuracyReport
from .aliases import Floats, Parameters, Point
from .building.build import build
from .building.drifting import read_spectra
from .building.problem import check_size, full_grid_generator
from .exact import ExactTransient
from .ladder import Ladder, curve_average
from .marginalization.scheme import read_scheme
from .noise.data import check_data, with_noise
from .reconstruction import reconstruct
from .reference.guess import check_guessed_time, read_guess
from .renoising import Noise, read_psds, renoised
from .signal.deferred import DeferredPolarizations, DeferringGenerator
from .signal.routes import waveform_range


class HeterodynedGravitationalWaveTransient(ExactTransient):
    """The heterodyned likelihood of Cornish (2021), in place of `GravitationalWaveTransient`.

    The arguments up to `time_reference` are that class's. `docs/options.md` has the details of
    the rest.

    Parameters
    ----------
    fiducial_parameters
        A starting guess. It may be partial, rough, or in another basis or frame than the priors.
    update_fiducial_parameters
        Whether to search the priors for the peak, or else keep what the guess gives.
    order
        The order of the polynomial in each band.
    tolerance
        The relative tolerance of the paper's frequency spacing.
    chi_squared
        How far from the reference, in (dh|dh), the paper's probes lie.
    samples_per_band
        Nodes in each band. More than the default of `order + 1` are fitted by SVD.
    max_error
        The error in ln L not to be exceeded over the posterior. None gives the paper's grid alone.
    seed
        Seeds the search and the probes. No global random state is used.
    dynamic_spectra
        A `DynamicSpectrum` by detector name, for noise that is not stationary.

    Attributes
    ----------
    fiducial_parameters
        The reference: a complete point in the sampled basis, with real values for whatever is
        marginalized.
    """

    def __init__(
        self,
        interferometers: Any,
        waveform_generator: Any,
        time_marginalization: bool = False,
        distance_marginalization: bool = False,
        phase_marginalization: bool = False,
        calibration_marginalization: bool = False,
        priors: Any = None,
        distance_marginalization_lookup_table: Any = None,
        calibration_lookup_table: Any = None,
        number_of_response_curves: int = 1000,
        starting_index: int = 0,
        jitter_time: bool = True,
        reference_frame: Any = "sky",
        time_reference: str = "geocenter",
        fiducial_parameters: Any = None,
        update_fiducial_parameters: bool = True,
        order: int = options.DEFAULT_ORDER,
        tolerance: float = options.DEFAULT_TOLERANCE,
        chi_squared: float = options.DEFAULT_CHI_SQUARED,
        samples_per_band: int | None = None,
        max_error: float | None = options.DEFAULT_MAX_ERROR,
        seed: int = options.DEFAULT_SEED,
        dynamic_spectra: Any = None,
    ) -> None:
        settings = options.read_settings(
            update_fiducial_parameters, order, tolerance, chi_squared, samples_per_band, max_error,
            seed,
        )  # fmt: skip
        curves = options.read_integer(
            "number_of_response_curves", number_of_response_curves, 1000, 1
        )
        check_size(interferometers, waveform_generator, curves * bool(calibration_marginalization))
        spectra = options.unwrap(dynamic_spectra) or {}
        check_data(interferometers, spectra if isinstance(spectra, Mapping) else ())
        interferometers = InterferometerList(interferometers)
        drifts = read_spectra(interferometers, spectra)
        guess = read_guess(fiducial_parameters, list(priors or {}))
        check_guessed_time(
            guess, priors or {}, interferometers.start_time, interferometers.duration
        )
        before = (
            dict(priors or {}),
            [getattr(ifo, "calibration_model", None) for ifo in interferometers],
        )
        self._ladder: Ladder | None = None
        try:
            exact = ExactTransient(
                interferometers,
                full_grid_generator(waveform_generator),
                time_marginalization=time_marginalization,
                distance_marginalization=distance_marginalization,
                phase_marginalization=phase_marginalization,
                calibration_marginalization=calibration_marginalization,
                priors=priors,
                distance_marginalization_lookup_table=distance_marginalization_lookup_table,
                calibration_lookup_table=calibration_lookup_table,
                number_of_response_curves=curves,
                starting_index=options.read_integer("starting_index", starting_index, 0, minimum=0),
                jitter_time=jitter_time,
                reference_frame=reference_frame,
                time_reference=time_reference,
            )
            self._built = build(exact, priors, guess, settings, drifts)
        except BaseException:
            _restore(priors, interferometers, *before)
            raise
        # The exact twin did Bilby's own set-up, and this object shares the outcome.
        self.__dict__.update(vars(exact))
        self._first_exact = exact
        self._current_exact: ExactTransient | None = exact
        self._noise: Noise | None = None
        self._drawn: Callable[[Parameters], Point | None] | None = None
        self._ladder = self._built.ladder
        self._generator = exact.waveform_generator
        self._waveform_arguments = dict(self._generator.waveform_arguments)
        self.fiducial_parameters = dict(self._built.summary.fiducial_parameters)

    @property
    def _exact(self) -> ExactTransient:
        """The exact twin. After `update_noise` it is made anew, but only if it is needed."""
        if self._current_exact is None:
            assert self._noise is not None
            ifos = map(with_noise, self._first_exact.interferometers, self._noise.psds)
            self._current_exact = self._first_exact.with_interferometers(list(ifos))
        return self._current_exact

    def update_noise(self, psds: Mapping[str, Floats]) -> None:
        """Change the PSDs of the named detectors, to arrays on their full frequency grid.

        Only the stored coefficients are computed again. The caller's interferometers keep their
        PSDs, and `self.interferometers` become copies with the new ones.
        """
        if names := self._built.summary.dynamic_spectra:
            raise ValueError(
                f"update_noise cannot be used with the dynamic_spectra of {', '.join(names)}"
            )
        ifos = self._first_exact.interferometers
        checked = read_psds(ifos, psds)
        self._noise, self._current_exact = (self._noise or Noise.of(ifos)).updated(checked), None
        if ladder := self._current_ladder():
            band = waveform_range(self._generator)
            if (ladder := renoised(ladder, self._noise, self._built.reference, band)) is None:
                self._abandon("a new PSD became finite outside the band of the grid")
            self._ladder = ladder

    @property
    def waveform_generator(self) -> Any:
        generator = self._generator
        return DeferringGenerator(generator, self._has_waveform) if self._ladder else generator

    @waveform_generator.setter
    def waveform_generator(self, generator: Any) -> None:
        if type(generator) is not DeferringGenerator and generator is not self._generator:
            self._generator = self._exact.waveform_generator = (
                self._first_exact.waveform_generator
            ) = generator
            self._abandon("the waveform generator was replaced")

    @property
    def interferometers(self) -> Any:
        return self._exact.interferometers

    @interferometers.setter
    def interferometers(self, interferometers: Any) -> None:
        self._first_exact = self._current_exact = self._exact.with_interferometers(interferometers)
        self._noise = None
        self._abandon("the interferometers were replaced")

    def _abandon(self, reason: str) -> None:
        if self._ladder:
            logger.warning(
                f"Heterodyned likelihood: taking the slower exact route, because {reason} after "
                "set-up. Make a new likelihood to get the speed back"
            )
        self._ladder = None

    def _current_ladder(self) -> Ladder | None:
        if self._ladder and self._generator.waveform_arguments != self._waveform_arguments:
            self._abandon("waveform_arguments changed")
        return self._ladder

    def _has_waveform(self, parameters: Parameters) -> bool:
        ladder = self._current_ladder()
        return ladder is not None and ladder.has_waveform(parameters)

    @property
    def frequency_nodes(self) -> Floats:
        """The frequencies at which a call near the peak evaluates the waveform, ascending."""
        if self._ladder:
            return np.unique(self._ladder.rungs[0].grid.layout.frequencies)
        ifos = self.interferometers
        return ifos[0].frequency_array[np.any([ifo.frequency_mask for ifo in ifos], axis=0)]

    @property
    def grid_usage(self) -> dict[str, int]:
        """How many calls in this process each grid has answered, and the exact likelihood."""
        if not self._ladder:
            return {}
        names = [f"{rung.grid.layout.size} nodes" for rung in self._ladder.rungs]
        return dict(zip([*names, "exact"], self._ladder.usage, strict=True))

    @property
    def meta_data(self) -> dict[str, Any]:
        return self._exact.meta_data | {"heterodyne": self._built.summary.as_meta_data()}

    def log_likelihood_ratio(self, parameters: Parameters | None = None) -> float:
        if parameters is None:
            parameters = self.parameters
        if ladder := self._current_ladder():
            value = ladder.log_likelihood_ratio(parameters)
            if value is not None:
                return value
        if not self.time_marginalization and "recalib_index" in parameters:
            parameters = {key: value for key, value in parameters.items() if key != "recalib_index"}
        return float(self._exact.log_likelihood_ratio(parameters=dict(parameters)))

    def check_accuracy(self, samples: Any, max_samples: int = 1000) -> AccuracyReport:
        """Compare with the exact likelihood at the samples of a Bilby result or a DataFrame.

        All of them are checked up to `max_samples`, and beyond that a seeded subset.
        """
        return self._report(samples, max_samples, None)

    def _report(self, samples: Any, max_samples: int, used: Floats | None) -> AccuracyReport:
        return check_accuracy(
            self.log_likelihood_ratio, self._exact, self._built, samples, max_samples, used
        )

    def noise_log_likelihood(self) -> float:
        if self._noise:
            return self._noise.log_likelihood
        return float(self._exact.noise_log_likelihood())

    def calculate_snrs(
        self,
        waveform_polarizations: Any,
        interferometer: Any,
        return_array: bool = True,
        parameters: Parameters | None = None,
    ) -> Any:
        parameters, ladder = self.given(parameters), self._current_ladder()
        arrays = return_array and (self.time_marginalization or self.calibration_marginalization)
        deferred = isinstance(waveform_polarizations, DeferredPolarizations)
        own = [index for index, ifo in enumerate(self.interferometers) if ifo is interferometer]
        if ladder and own and deferred and waveform_polarizations.untouched and not arrays:
            found = ladder.inner_products(waveform_polarizations.parameters, parameters)
            if found is not None:
                d_inner_h, power = found[0][own[0]].conjugate(), found[1][own[0]]
                return self._CalculatedSNRs(
                    d_inner_h=d_inner_h,
                    optimal_snr_squared=power,
                    complex_matched_filter_snr=d_inner_h / power**0.5,
                )
        return self._exact.calculate_snrs(
            waveform_polarizations, interferometer, return_array=return_array, parameters=parameters
        )

    def compute_per_detector_log_likelihood(self, parameters: Any = None) -> Point:
        parameters = dict(self.parameters) if parameters is None else parameters
        ladder = self._current_ladder()
        if self.jitter_time:  # An injection has none, and Bilby post-processes that too.
            parameters.setdefault("time_jitter", 0.0)
        if not ladder or (found := ladder.resolve(parameters)) is None:
            return self._exact.compute_per_detector_log_likelihood(parameters=parameters)
        # Bilby's post-processing relies on the sample being filled in place.
        parameters.update(self.get_sky_frame_parameters(parameters))
        for index, ifo in enumerate(self.interferometers):
            values, _ = found[1].curve_values(ladder.scheme, slice(index, index + 1))
            parameters[f"{ifo.name}_log_likelihood"] = curve_average(values)
        return parameters.copy()

    def generate_posterior_sample_from_marginalized_likelihood(
        self, parameters: Any = None
    ) -> Point:
        parameters = dict(self.parameters) if parameters is None else parameters
        point = (self._drawn and self._drawn(parameters)) or self._drawn_back(
            parameters, random.rng
        )
        parameters.update(point)
        return point

    def _drawn_back(self, parameters: Parameters, rng: np.random.Generator) -> Point:
        ladder = self._current_ladder()
        if (
            ladder
            and self.marginalized_parameters
            and (point := reconstruct(ladder, parameters, rng))
        ):
            return point
        exact = self._exact
        return exact.generate_posterior_sample_from_marginalized_likelihood(
            parameters=dict(parameters)
        )

    def _variant(self, priors: Parameters, memory: int) -> "HeterodynedGravitationalWaveTransient":
        """A copy for our sampler, also marginalized over `priors`, that keeps more waveforms."""
        ladder = self._current_ladder() and self._built.ladder
        twin, exact = copy.copy(self), self._first_exact.also_marginalizing(priors)
        twin.__dict__.update(vars(exact), _first_exact=exact, _current_exact=exact)
        twin._built = built = replace(self._built, scheme=read_scheme(exact))
        if ladder:
            points = [built.reference.point, *built.typical[:16]]
            twin._ladder = ladder.for_scheme(built.scheme, points, memory)
        if self._noise:
            twin.update_noise({})
        return twin


def _restore(priors: Any, interferometers: Any, old_priors: Point, models: list[Any]) -> None:
    """Undo what Bilby's set-up did to the caller's objects, so that they can be used again."""
    for key in set(priors or {}) - set(old_priors):
        del priors[key]
    for key, prior in old_priors.items():
        priors[key] = prior
    for ifo, model in zip(interferometers, models, strict=True):
        if model is not None:
            ifo.calibration_model = model
