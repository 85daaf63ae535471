"""The Bilby likelihood. It wires the parts together and holds no numerics.

The object is Bilby's own exact likelihood, with one state. Set-up adds a hierarchy of grids that
answers in its place, for as long as nothing that the grids were made from has changed.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.utils import logger, random
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer, InterferometerList

from .._support.bilby_hooks import restoring
from .._support.options import read_flag, read_integer, unwrap
from .._support.types import Complexes, Floats, Parameters, Point, Stored
from ..analysis.accuracy import check_accuracy
from ..analysis.any_likelihood import Alignment, Problem
from ..analysis.plain_level import reparameterize
from ..analysis.post_processing import (
    KeptDraws,
    kept_products,
    kept_values,
    node_products,
    node_values,
)
from ..analysis.problem import heterodyned_problem
from ..analysis.report import AccuracyReport
from ..detectors.calibration import calibrated_for
from ..detectors.injection import injected_again
from ..evaluation.evaluator import Evaluator
from ..evaluation.exact import ExactTransient
from ..evaluation.hierarchy import GridHierarchy
from ..extrinsic.likelihood import ExtrinsicLikelihood
from ..extrinsic.precise import completed, precise_draw, precise_value
from ..noise.data import check_data
from ..noise.dynamic import DynamicSpectrum
from ..parameters.guess import check_guessed_time, read_guess
from ..parameters.space import Space
from ..preparation.check import second_check
from ..preparation.drifting import read_spectra
from ..preparation.search_priors import MissingParameterError
from ..preparation.set_up import Request, set_up, skipped_set_up
from ..preparation.settings import (
    DEFAULT_CHI_SQUARED,
    DEFAULT_MAX_ERROR,
    DEFAULT_ORDER,
    DEFAULT_SEED,
    DEFAULT_TOLERANCE,
    check_size,
    full_grid_generator,
    read_settings,
)
from ..smc.protocol import NamedParticles
from ..waveforms.generators import DeferringGenerator, unmade_parameters, unwrapped
from .extrinsic_option import drawn_keys, fix_extrinsic_priors, prior_flags, under_new_noise
from .overrides import HOOKS, Overrides
from .pipe_job import calling_job, carrying
from .watch import Watch

#: Assigning another value to one of these after set-up outdates the grids.
SETTINGS = {
    "time_marginalization",
    "distance_marginalization",
    "phase_marginalization",
    "jitter_time",
    "calibration_marginalization",
    "reference_frame",
    "time_reference",
    "reference_ifo",
    "interferometers",
    "waveform_generator",
    "calibration_draws",
    "calibration_abs_draws",
    "number_of_response_curves",
    "earth_rotation",
    "finite_arms",
}


class HeterodynedGravitationalWaveTransient(ExactTransient):
    """The heterodyned likelihood of Cornish (2021), in place of `GravitationalWaveTransient`.

    The arguments up to `time_reference` are that class's. `docs/options.md` has more on the rest.

    Parameters
    ----------
    interferometers : list of Interferometer
        The detectors, with their strain and PSDs.
    waveform_generator : WaveformGenerator
        The ordinary generator, on the full frequency grid.
    priors : PriorDict, optional
        The priors of all parameters, which say where to search for the signal.
    fiducial_parameters : dict, optional
        A starting guess. It may be partial, rough, or in another basis or frame than the priors.
    update_fiducial_parameters : bool
        Whether to search the priors for the peak, or else keep what the guess gives.
    order : int
        The order of the polynomial in each band.
    tolerance : float
        The relative tolerance of the paper's frequency spacing.
    chi_squared : float
        How far from the reference, in (dh|dh), the paper's probes lie.
    samples_per_band : int, optional
        Nodes in each band. More than the default of `order + 1` are fitted by SVD.
    max_error : float or None
        The error in ln L not to be exceeded over the posterior. None gives the paper's grid alone.
    seed : int
        Seeds the search and the probes. No global random state is used.
    dynamic_spectra : dict, optional
        A `DynamicSpectrum` by detector name, for noise that is not stationary.
    extrinsic_marginalization : bool
        Whether to integrate over sky position, time, polarization, phase and distance. It takes
        the place of Bilby's own marginalizations over the last three.
    npool : int
        The number of processes that set-up's search may use.
    earth_rotation : bool
        Whether each frequency sees the detectors as they stood when the signal passed it.
    finite_arms : bool
        Whether the response depends on frequency, through light's trip along the arms.

    Attributes
    ----------
    fiducial_parameters : dict
        The reference: a complete point in the sampled basis, with real values for whatever is
        marginalized.

    Examples
    --------
    >>> likelihood = HeterodynedGravitationalWaveTransient(
    ...     interferometers, waveform_generator, priors=priors
    ... )
    >>> likelihood.log_likelihood_ratio(likelihood.fiducial_parameters) > 0
    True
    """

    _hierarchy: GridHierarchy | None = None
    #: Grids for our sampler, which may have them even where they miss `max_error`.
    _approximate: GridHierarchy | None = None
    #: A warning that is for other samplers alone, and so waits for their first call.
    _pending: str | None = None
    #: Whether that call must first wait for the `second_check`.
    _is_unchecked = False
    _watch: Watch | None = None
    _extrinsic: ExtrinsicLikelihood | None = None
    _overrides = Overrides()
    #: What our sampler knows of its samples, on a copy that it made.
    _kept = KeptDraws((), {})

    def __init__(
        self,
        interferometers: Sequence[Interferometer],
        waveform_generator: WaveformGenerator,
        time_marginalization: bool = False,
        distance_marginalization: bool = False,
        phase_marginalization: bool = False,
        calibration_marginalization: bool = False,
        priors: PriorDict | None = None,
        distance_marginalization_lookup_table: str | Stored | None = None,
        calibration_lookup_table: Mapping[str, str] | None = None,
        number_of_response_curves: int = 1000,
        starting_index: int = 0,
        jitter_time: bool = True,
        reference_frame: str | Sequence[Interferometer] = "sky",
        time_reference: str = "geocenter",
        fiducial_parameters: Parameters | str | None = None,
        update_fiducial_parameters: bool = True,
        order: int = DEFAULT_ORDER,
        tolerance: float = DEFAULT_TOLERANCE,
        chi_squared: float = DEFAULT_CHI_SQUARED,
        samples_per_band: int | None = None,
        max_error: float | None = DEFAULT_MAX_ERROR,
        seed: int = DEFAULT_SEED,
        dynamic_spectra: Mapping[str, DynamicSpectrum] | None = None,
        extrinsic_marginalization: bool = False,
        npool: int = 1,
        earth_rotation: bool = False,
        finite_arms: bool = False,
    ) -> None:
        job = calling_job(type(self))
        settings = read_settings(
            update_fiducial_parameters,
            order,
            tolerance,
            chi_squared,
            samples_per_band,
            max_error,
            seed,
        )
        curves = read_integer("number_of_response_curves", number_of_response_curves, 1000, 1)
        check_size(interferometers, waveform_generator, curves * bool(calibration_marginalization))
        spectra = unwrap(dynamic_spectra) or {}
        check_data(interferometers, spectra if isinstance(spectra, Mapping) else ())
        ifos = InterferometerList(interferometers)
        drifts = read_spectra(ifos, spectra)
        guess = read_guess(fiducial_parameters, list(priors or {}))
        check_guessed_time(guess, priors or {}, ifos.start_time, ifos.duration)
        extrinsic = read_flag("extrinsic_marginalization", extrinsic_marginalization, False)
        self.earth_rotation = read_flag("earth_rotation", earth_rotation, False)
        self.finite_arms = read_flag("finite_arms", finite_arms, False)
        if extrinsic and job and job.reweights:
            logger.warning(
                "Heterodyned likelihood: extrinsic_marginalization is left off, because "
                "reweighting-configuration needs each sample's own extrinsic parameters"
            )
            extrinsic = False
        if extrinsic:
            if not priors:
                raise ValueError("extrinsic_marginalization needs priors")
            time_marginalization = distance_marginalization = phase_marginalization = False
        with restoring(priors, ifos):
            super().__init__(
                ifos,
                full_grid_generator(waveform_generator),
                time_marginalization=time_marginalization,
                distance_marginalization=distance_marginalization,
                phase_marginalization=phase_marginalization,
                calibration_marginalization=calibration_marginalization,
                priors=priors,
                distance_marginalization_lookup_table=distance_marginalization_lookup_table,
                calibration_lookup_table=calibration_lookup_table,
                number_of_response_curves=curves,
                starting_index=read_integer("starting_index", starting_index, 0, minimum=0),
                jitter_time=jitter_time,
                reference_frame=reference_frame,
                time_reference=time_reference,
            )
            if job and (response := self.dynamic_response):
                self.interferometers = injected_again(response)
            searched = job.whole_priors(priors) if job else priors
            earlier = job.earlier_findings if job else None
            processes = read_integer("npool", npool, 1, minimum=1)
            self._set_up(Request(searched, guess, settings, drifts, [], earlier, processes))
            if extrinsic:
                self._marginalize_extrinsic(priors)
                table = distance_marginalization_lookup_table
                self.cached_lookup_table_filename = table if isinstance(table, str) else None
            if job and job.generates:
                job.check_sampler(self.sampling_problem(job.whole_priors(priors)))
                findings = self._setup.findings.as_stored()
                self.fiducial_parameters: Point = carrying(self.fiducial_parameters, findings)

    def _marginalize_extrinsic(self, priors: PriorDict) -> None:
        if hooks := self._overrides.in_call:
            raise ValueError(f"extrinsic_marginalization cannot use a subclass's own {hooks[0]}")
        self._extrinsic = fix_extrinsic_priors(self._evaluator(), self._setup, priors)
        if self._extrinsic:
            self._marginalized_parameters = drawn_keys(self._extrinsic)
            self.__dict__.update(prior_flags(self._extrinsic))
            self._watch = self._watch or self._new_watch(self._interferometers)

    def _set_up(self, request: Request) -> None:
        # A subclass's methods may need attributes that its own __init__ has yet to set.
        stock = self.without_overrides()
        given = self._interferometers
        overrides = Overrides.of(self, HeterodynedGravitationalWaveTransient)
        try:
            evaluator, setup = set_up(stock, replace(request, obstacles=overrides.obstacles(self)))
        except MissingParameterError as error:
            if not overrides.names or request.drifts:
                raise
            reason = f"only the subclass's own methods can supply {error.key}"
            evaluator = Evaluator(stock, None)
            setup = skipped_set_up(stock, request, reason)
        if request.drifts:
            self.interferometers = evaluator.exact.interferometers
            self.drift = evaluator.exact.drift
        self.fiducial_parameters = dict(setup.summary.fiducial_parameters)
        self._setup = setup
        self._overrides = overrides
        self._hierarchy = evaluator.hierarchy
        self._approximate = setup.verdict.approximate if setup.verdict else None
        self._pending = setup.announce()
        self._is_unchecked = bool(setup.verdict and setup.verdict.is_narrow)
        if self._approximate or request.drifts:
            self._watch = self._new_watch(given)

    def _new_watch(self, detectors: InterferometerList) -> Watch:
        # Bilby reads the time prior at each call, and the others only at set-up.
        keys = ["geocent_time"] if self.time_marginalization else []
        return Watch(self.__dict__["waveform_generator"], [detectors], self.priors, keys)

    def __setattr__(self, name: str, value: object) -> None:
        watched = name in SETTINGS or (name == "priors" and bool(self._watch and self._watch.keys))
        if not (self._watch and (watched or (name in HOOKS and callable(value)))):
            super().__setattr__(name, value)
            return
        old = unwrapped(getattr(self, name, None))
        if unwrapped(value) is old or (isinstance(value, str | int) and value == old):
            return
        if self._extrinsic:
            raise ValueError(
                f"{name} cannot change under extrinsic_marginalization. Make a new likelihood"
            )
        super().__setattr__(name, value)
        self._leave_grids(f"{name} was replaced")
        if name == "interferometers":
            self._watch = self.drift = None

    def _leave_grids(self, reason: str) -> None:
        if self._approximate:
            logger.warning(
                f"Heterodyned likelihood: taking the slower exact route, because {reason} after "
                "set-up. Make a new likelihood to get the speed back"
            )
        self._hierarchy = self._approximate = None

    def _grids(self, thorough: bool = False) -> GridHierarchy | None:
        """The hierarchy, if it still stands for this likelihood."""
        if self._watch and (change := self._watch.change(thorough)):
            if self.updated_noise or self._extrinsic or self._setup.summary.dynamic_spectra:
                raise ValueError(
                    f"{change} after set-up, which update_noise, dynamic_spectra and "
                    "extrinsic_marginalization cannot follow. Make a new likelihood"
                )
            self._leave_grids(change)
            self._watch = None
        return self._hierarchy

    def _evaluator(self, thorough: bool = False) -> Evaluator:
        """The likelihood as it is now, with a copy of itself that has no grids as the exact one."""
        hierarchy = self._grids(thorough)
        exact = copy.copy(self)
        exact._hierarchy = exact._approximate = exact._watch = exact._extrinsic = None
        if self._extrinsic:  # Its flags only tell Bilby's post-processing to give the priors back.
            exact.__dict__.update(dict.fromkeys(prior_flags(self._extrinsic), False))
        return Evaluator(exact, hierarchy)

    def update_noise(self, psds: Mapping[str, Floats]) -> None:
        """Change the PSDs of some detectors. Only the summary data are computed again.

        The caller's interferometers keep their PSDs, and `self.interferometers` become copies.

        Parameters
        ----------
        psds : dict
            By detector name, a one-sided PSD in 1/Hz on its whole `frequency_array`.

        Examples
        --------
        >>> likelihood.update_noise({"H1": 2 * interferometers[0].power_spectral_density_array})
        """
        if names := self._setup.summary.dynamic_spectra:
            raise ValueError(
                f"update_noise cannot be used with the dynamic_spectra of {', '.join(names)}"
            )
        updated = self._evaluator().with_psds(psds)
        if updated.hierarchy is None and self._hierarchy:
            self._leave_grids("a new PSD became finite outside the band of the grid")
        self._hierarchy = self._approximate = updated.hierarchy
        self.updated_noise = updated.exact.updated_noise
        if self._extrinsic:
            self._extrinsic = under_new_noise(self._extrinsic, updated, self._setup)
        self._watch = self._watch or self._new_watch(self._interferometers)

    @property
    def waveform_generator(self) -> WaveformGenerator:
        """The user's generator, which makes a full-grid waveform only when its values are read."""
        generator = self.__dict__["waveform_generator"]
        deferred = self._hierarchy or self._kept.samples
        return DeferringGenerator(generator, self._has_waveform) if deferred else generator

    @waveform_generator.setter
    def waveform_generator(self, generator: WaveformGenerator) -> None:
        self.__dict__["waveform_generator"] = unwrapped(generator)

    @ExactTransient.interferometers.getter  # type: ignore[attr-defined, untyped-decorator]
    def interferometers(self) -> InterferometerList:
        """The detectors. With updated or drifting noise, these are the likelihood's own copies."""
        detectors = super().interferometers
        if self._watch:
            self._watch = self._watch.including(detectors)
        return detectors

    def _has_waveform(self, parameters: Parameters) -> bool:
        hierarchy = self._grids()
        return bool(
            self._kept(parameters) or (hierarchy and hierarchy.signals.has_waveform(parameters))
        )

    @property
    def frequency_nodes(self) -> Floats:
        """The frequencies at which a call near the peak evaluates the waveform, ascending."""
        if hierarchy := self._grids():
            return np.unique(hierarchy.binnings[0].grid.frequencies)
        ifos = self.interferometers
        return ifos[0].frequency_array[np.any([ifo.frequency_mask for ifo in ifos], axis=0)]

    @property
    def grid_usage(self) -> dict[str, int]:
        """How many calls in this process each grid has answered, and the exact likelihood."""
        if not self._hierarchy:
            return {}
        names = [f"{each.grid.size} nodes" for each in self._hierarchy.binnings]
        return dict(zip([*names, "exact"], self._hierarchy.usage, strict=True))

    @property
    def meta_data(self) -> Stored:
        """Bilby's description of the likelihood, with set-up's summary under "heterodyne"."""
        integrated = list(self._extrinsic.priors.stand_ins) if self._extrinsic else []
        own = self._setup.summary.as_meta_data() | {
            "extrinsic_marginalization": integrated,
            "earth_rotation": self.earth_rotation,
            "finite_arms": self.finite_arms,
        }
        return super().meta_data | {"heterodyne": own}

    def log_likelihood_ratio(self, parameters: Parameters | None = None) -> float:
        """ln L less that of noise alone.

        Parameters
        ----------
        parameters : dict
            The point, in any basis that the waveform generator takes.
        """
        if parameters is None:
            parameters = self.parameters
        if self._is_unchecked:
            self._check_again()
        hierarchy = self._grids() if self._watch and self._watch.change() else self._hierarchy
        if self._pending:
            logger.warning(self._pending)
            self._pending = None
        if self._extrinsic:
            return precise_value(self._extrinsic, parameters)
        if hierarchy is None or self._overrides.in_call:
            return self.exact_ratio(parameters)
        value = hierarchy.log_likelihood_ratio(parameters)
        return value if type(value) is float else self._evaluator().exact.exact_ratio(parameters)

    def _check_again(self) -> None:
        """Leave the grids to our own sampler, unless they pass the second check."""
        self._is_unchecked = False
        placement, verdict = self._setup.placement, self._setup.verdict
        assert placement and verdict, "only grids can pass narrowly"
        if reason := second_check(placement, verdict, self._evaluator().plain()):
            summary = self._setup.summary.on_exact_route(reason)
            self._setup = replace(self._setup, summary=summary)
            self._pending = f"Heterodyned likelihood: {summary.fallback}"
            self._hierarchy = None
            self._extrinsic = self._extrinsic and replace(self._extrinsic, nodes=None)

    def check_accuracy(
        self, samples: Result | pd.DataFrame, max_samples: int = 1000, stored_values: bool = False
    ) -> AccuracyReport:
        """Compare with the exact likelihood at the samples of a result.

        Parameters
        ----------
        samples : Result or DataFrame
            The posterior samples, before or after Bilby's post-processing.
        max_samples : int
            All samples are checked up to this number, and beyond it a seeded subset.
        stored_values : bool
            Whether to judge the ln L that the result holds, in place of this likelihood's.

        Returns
        -------
        AccuracyReport

        Examples
        --------
        >>> likelihood.check_accuracy(result).passed
        True
        """
        evaluator = self._evaluator(thorough=True)
        if self._extrinsic:  # The integral is judged through its integrand, at the drawn points.
            draw = partial(completed, self._extrinsic)
            return check_accuracy(
                evaluator.log_likelihood_ratio,
                evaluator,
                self._setup,
                samples,
                max_samples,
                False,
                draw,
            )
        return check_accuracy(
            self.log_likelihood_ratio, evaluator, self._setup, samples, max_samples, stored_values
        )

    def sampling_problem(self, priors: PriorDict) -> Problem | None:
        """The problem that `heterodyne_mcmc` samples. This is not part of the public interface.

        None if a subclass has changed the value, which then must be sampled as it stands.
        """
        changed = Overrides.of(self, HeterodynedGravitationalWaveTransient)
        if changed.in_call or changed.names & {"log_likelihood", "log_likelihood_ratio"}:
            return None
        evaluator = self._evaluator(thorough=True)
        approximate = Evaluator(evaluator.exact, self._approximate)
        return heterodyned_problem(
            evaluator, approximate, self._setup, priors, self._with_draws, self._extrinsic
        )

    def found_particles(self) -> list[NamedParticles]:
        """What set-up found, for a joint likelihood. This is not part of the public interface."""
        return self._setup.sampled_particles

    def alignment(self, space: Space) -> Alignment | None:
        """The offsets of time and phase, for a joint likelihood. This is not public either."""
        return reparameterize(self._approximate, self._setup, space)

    def _with_draws(self, kept: KeptDraws) -> Self:
        twin = copy.copy(self)
        twin._kept = kept
        return twin

    def calculate_snrs(
        self,
        waveform_polarizations: Mapping[str, Complexes],
        interferometer: Interferometer,
        return_array: bool = True,
        parameters: Parameters | None = None,
    ) -> object:
        """Bilby's inner products in one detector, from the nodes if the waveform is unmade."""
        parameters = self.given(parameters)
        hierarchy = self._grids()
        interferometer = calibrated_for(interferometer, parameters)
        return_array = return_array and not self._extrinsic
        arrays = return_array and (self.time_marginalization or self.calibration_marginalization)
        own = [index for index, ifo in enumerate(self.interferometers) if ifo is interferometer]
        unmade = unmade_parameters(waveform_polarizations)
        if own and unmade and not arrays:
            marginalized = ("phase", "luminosity_distance") if return_array else ()
            products = kept_products(self._kept(unmade), unmade, own[0])
            products = products or node_products(
                hierarchy, unmade, parameters, own[0], marginalized
            )
            if products:
                d_inner_h = products[0].conjugate()
                return self._CalculatedSNRs(
                    d_inner_h=d_inner_h,
                    optimal_snr_squared=products[1],
                    complex_matched_filter_snr=d_inner_h / products[1] ** 0.5,
                )
        return super().calculate_snrs(
            waveform_polarizations, interferometer, return_array=return_array, parameters=parameters
        )

    def compute_per_detector_log_likelihood(self, parameters: Point | None = None) -> Point:
        """The parameters, with each detector's own ln L ratio added, as Bilby does it."""
        parameters = dict(self.parameters) if parameters is None else parameters
        hierarchy = self._grids()
        ifos = self.interferometers
        if self.jitter_time and not self._extrinsic:  # An injection has none.
            parameters.setdefault("time_jitter", 0.0)
        if extrinsic := self._extrinsic:
            point = extrinsic.calibrated(parameters)
            values = [precise_value(extrinsic, point, d) for d in range(len(ifos))]
        else:
            values = kept_values(self._kept(parameters), self._setup.marginalization)
            if not (values or self._overrides.in_call):
                values = node_values(hierarchy, ifos, parameters)
            if not values:
                return super().compute_per_detector_log_likelihood(parameters=parameters)
            # Bilby's post-processing relies on the sample being filled in place.
            parameters.update(self.get_sky_frame_parameters(parameters))
        for ifo, value in zip(ifos, values, strict=True):
            parameters[f"{ifo.name}_log_likelihood"] = value
        return parameters.copy()

    def generate_posterior_sample_from_marginalized_likelihood(
        self, parameters: Point | None = None
    ) -> Point:
        """The sample with its marginalized parameters drawn from their posterior."""
        parameters = dict(self.parameters) if parameters is None else parameters
        if self._extrinsic:
            self._grids()
            parameters.update(precise_draw(self._extrinsic, parameters, random.rng))
            return parameters.copy()
        if self._overrides.in_draws:
            return super().generate_posterior_sample_from_marginalized_likelihood(
                parameters=parameters
            )
        kept = self._kept(parameters)
        drawn = kept.drawn if kept else self._evaluator().draw_marginalized(parameters, random.rng)
        parameters.update(drawn)
        return dict(parameters)
