"""Bilby's exact likelihood, with the distance integral done directly in place of its table."""

import copy
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bilby.gw.likelihood import GravitationalWaveTransient

from .aliases import Complexes, Floats, Parameters, Point
from .files import replacing
from .marginalization.distance import prior_tree
from .marginalization.folding import fold_each


class ExactTransient(GravitationalWaveTransient):
    """The oracle of set-up, and the answer wherever no grid is good enough."""

    #: For drifting noise: takes a detector's name, the polarizations and the parameters.
    reshape_waveform: Callable[[str, Any, Parameters], Any] | None = None

    def _compute_full_waveform(
        self, signal_polarizations: Any, interferometer: Any, parameters: Parameters | None = None
    ) -> Complexes:
        parameters = self.given(parameters)
        if self.reshape_waveform:
            signal_polarizations = self.reshape_waveform(
                interferometer.name, signal_polarizations, parameters
            )
        return interferometer.get_detector_response(signal_polarizations, parameters)

    def also_marginalizing(self, priors: Parameters) -> "ExactTransient":
        """A copy that integrates over these priors too, of `phase` and `luminosity_distance`."""
        twin = copy.copy(self)
        twin.priors = dict(self.priors or {}) | dict(priors)
        twin._marginalized_parameters = [*self.marginalized_parameters, *priors]
        twin.phase_marginalization = self.phase_marginalization or "phase" in priors
        if prior := priors.get("luminosity_distance"):
            twin.distance_marginalization, twin._ref_dist = True, prior.rescale(0.5)
            twin._distance_array = np.linspace(prior.minimum, prior.maximum, 10_000)
            twin.distance_prior_array = prior.prob(twin._distance_array)
            twin._setup_distance_marginalization()
        return twin

    def with_interferometers(self, interferometers: Sequence[Any]) -> "ExactTransient":
        twin = copy.copy(self)
        twin.interferometers, twin._noise_log_likelihood_value = list(interferometers), None
        return twin

    def _setup_distance_marginalization(self, lookup_table: Any = None) -> None:
        self.distance_tree = prior_tree(self.priors["luminosity_distance"])
        self._table_file = ".distance_marginalization_lookup.npz"
        if isinstance(lookup_table, str):
            self._table_file = lookup_table.removesuffix(".npz") + ".npz"

    def distance_marginalized_likelihood(
        self, d_inner_h: Any, h_inner_h: Any, parameters: Parameters | None = None
    ) -> Any:
        distance = self.given(parameters)["luminosity_distance"]
        x = np.abs(d_inner_h) if self.phase_marginalization else np.real(d_inner_h)
        y = np.real(h_inner_h)
        # With time and calibration both, the first axis runs over calibration curves.
        x, y = np.broadcast_arrays(x, np.reshape(y, (-1, 1)) if np.ndim(x) == 2 else y)
        phase = bool(self.phase_marginalization)
        values = fold_each(
            (x * distance).ravel(), (y * distance**2).ravel(), phase, self.distance_tree
        )
        return values.reshape(x.shape)[()]

    @property
    def cached_lookup_table_filename(self) -> str:
        """A file with Bilby's distance table, written now if need be: bilby_pipe reads it."""
        try:
            with np.load(self._table_file) as stored:
                if self._test_cached_lookup_table(dict(stored))[0]:
                    return self._table_file
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
            pass
        self._dist_margd_loglikelihood_array = np.empty((400, 800))
        x, y = np.meshgrid(self._d_inner_h_ref_array, self._optimal_snr_squared_ref_array)
        table = self.distance_marginalized_likelihood(
            x.ravel(), y.ravel(), parameters={"luminosity_distance": self._ref_dist}
        )
        with replacing(self._table_file) as file:
            np.savez(
                file, distance_array=self._distance_array, prior_array=self.distance_prior_array,
                lookup_table=table.reshape(x.shape), reference_distance=self._ref_dist,
                phase_marginalization=self.phase_marginalization,
            )  # fmt: skip
        return self._table_file

    def given(self, parameters: Parameters | None) -> Parameters:
        """`parameters`, or else the stored ones that Bilby 2 still allows."""
        return self.parameters if parameters is None else parameters

    @property
    def is_geocentric(self) -> bool:
        return isinstance(self.reference_frame, str) and "geocent" in self.time_reference

    def get_sky_frame_parameters(self, parameters: Parameters | None = None) -> Point:
        parameters = self.given(parameters)
        if self.is_geocentric:  # Detectors with no site need no sky position.
            return {
                key: parameters[key] for key in ("ra", "dec", "geocent_time") if key in parameters
            }
        return super().get_sky_frame_parameters(parameters=parameters)

    def view(self, parameters: Parameters) -> Parameters:
        """The parameters as the detectors take them."""
        if self.is_geocentric:
            return parameters
        return {**parameters, **self.get_sky_frame_parameters(parameters)}

    def inner_products(self, point: Parameters) -> tuple[Complexes, Floats] | None:
        """Each detector's overlap, sum(conj(d) h), and (h|h), with nothing marginalized."""
        polarizations = self.waveform_generator.frequency_domain_strain(dict(point))
        if polarizations is None:
            return None
        view = dict(self.view(point))
        with np.errstate(invalid="ignore", divide="ignore"):
            snrs = [
                self.calculate_snrs(polarizations, ifo, return_array=False, parameters=view)
                for ifo in self.interferometers
            ]
        overlaps = np.conj([snr.d_inner_h for snr in snrs])
        return overlaps, np.array([snr.optimal_snr_squared for snr in snrs])

    def detector_values(self, point: Parameters) -> Floats:
        """Each detector's ln L ratio with nothing marginalized, or -inf with no waveform."""
        found = self.inner_products(point)
        return (
            np.full(len(self.interferometers), -np.inf)
            if found is None
            else found[0].real - found[1] / 2
        )
