"""Which of Bilby's methods a subclass has replaced, and what the grids can still do for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from bilby.gw.likelihood import GravitationalWaveTransient

#: These only wrap a call or describe it, so the grids can answer beneath them.
WRAPPERS = {
    "log_likelihood",
    "log_likelihood_ratio",
    "noise_log_likelihood",
    "meta_data",
    "lal_version",
    "lalsimulation_version",
    "_calculate_noise_log_likelihood",
    "_check_marginalized_prior_is_set",
    "_check_set_duration_and_sampling_frequency_of_waveform_generator",
    "compute_per_detector_log_likelihood",
    "generate_posterior_sample_from_marginalized_likelihood",
}
#: These take no part in a call, but Bilby's draws of the marginalized parameters use them.
DRAW_HOOKS = {
    "_calculate_inner_products",
    "_rescale_signal",
    "get_calibration_log_likelihoods",
    *(
        f"generate_{kind}_sample_from_marginalized_likelihood"
        for kind in ("time", "phase", "distance", "calibration")
    ),
}
#: These change the strain or the data on the full grid, for which the nodes cannot stand.
STRAIN_HOOKS = {"_compute_full_waveform", "interferometers"}
HOOKS = frozenset(name for name in vars(GravitationalWaveTransient) if not name.startswith("__"))


@dataclass(frozen=True)
class Overrides:
    """The names of Bilby's methods and properties that a subclass or an instance has replaced."""

    names: frozenset[str] = frozenset()

    @classmethod
    def of(cls, likelihood: GravitationalWaveTransient, stock: type) -> Self:
        added = [vars(kind) for kind in type(likelihood).__mro__ if kind not in stock.__mro__]
        own = [name for name, value in vars(likelihood).items() if callable(value)]
        return cls(HOOKS & {name for names in [*added, own] for name in names})

    @cached_property
    def in_call(self) -> list[str]:
        """The overridden methods that need Bilby's own sequence of steps.

        The nodes then supply `calculate_snrs`.
        """
        return sorted(self.names - WRAPPERS - DRAW_HOOKS)

    @property
    def in_draws(self) -> bool:
        return bool(self.names - WRAPPERS)

    def obstacles(self, likelihood: GravitationalWaveTransient) -> list[str]:
        """Why the exact route must be taken, if it must."""
        if fatal := sorted(self.names & STRAIN_HOOKS):
            return [f"the subclass has its own {fatal[0]}, which works on the full grid"]
        arrays = likelihood.time_marginalization or likelihood.calibration_marginalization
        if self.in_call and arrays:
            return [
                f"the subclass has its own {self.in_call[0]}, for which time or calibration "
                "marginalization needs Bilby's arrays on the full grid"
            ]
        return []
