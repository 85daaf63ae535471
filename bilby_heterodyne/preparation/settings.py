"""The likelihood's own options, with their defaults."""

from dataclasses import dataclass

from .._support.options import read_flag, read_integer, read_positive, unwrap

#: The paper's choices for ground-based detectors.
DEFAULT_ORDER = 2
DEFAULT_TOLERANCE = 0.01
DEFAULT_CHI_SQUARED = 50
#: The largest error that the paper reports for its neutron-star binary.
DEFAULT_MAX_ERROR = 0.1
DEFAULT_SEED = 2021


@dataclass(frozen=True)
class Settings:
    """The options of the likelihood that are not Bilby's. `docs/options.md` describes them."""

    update_fiducial_parameters: bool
    order: int
    tolerance: float
    chi_squared: float
    samples_per_band: int
    max_error: float | None
    seed: int


def read_settings(
    update_fiducial_parameters: object,
    order: object,
    tolerance: object,
    chi_squared: object,
    samples_per_band: object,
    max_error: object,
    seed: object,
) -> Settings:
    """None stands for the default, except for `max_error`, where it turns the control off."""
    order = read_integer("order", order, DEFAULT_ORDER, minimum=1)
    controlled = unwrap(max_error) is not None
    return Settings(
        read_flag("update_fiducial_parameters", update_fiducial_parameters, True),
        order,
        read_positive("tolerance", tolerance, DEFAULT_TOLERANCE),
        read_positive("chi_squared", chi_squared, DEFAULT_CHI_SQUARED),
        read_integer("samples_per_band", samples_per_band, order + 1, minimum=order + 1),
        read_positive("max_error", max_error, DEFAULT_MAX_ERROR) if controlled else None,
        read_integer("seed", seed, DEFAULT_SEED, minimum=0),
    )
