"""The likelihood's own options, and the first checks of the user's generator and data."""

from collections.abc import Sequence
from dataclasses import dataclass

from bilby.gw import WaveformGenerator, source
from bilby.gw.detector import Interferometer

from .._support.options import read_flag, read_integer, read_positive, require_memory, unwrap
from ..detectors.routes import count_harmonics
from ..waveforms.generators import changed_generator

#: The paper's choices for ground-based detectors.
DEFAULT_ORDER = 2
DEFAULT_TOLERANCE = 0.01
DEFAULT_CHI_SQUARED = 50
#: The largest error that the paper reports for its neutron-star binary.
DEFAULT_MAX_ERROR = 0.1
DEFAULT_SEED = 2021

#: bilby_pipe swaps these in for any likelihood whose path contains "relative".
PLAIN_MODELS = {
    source.lal_binary_black_hole_relative_binning: source.lal_binary_black_hole,
    source.lal_binary_neutron_star_relative_binning: source.lal_binary_neutron_star,
}
NODE_MODELS = ("_roq", "_frequency_sequence")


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
    """Check the likelihood's own options.

    None stands for the default, except for `max_error`, where it turns the control off.
    """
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


def full_grid_generator(generator: WaveformGenerator) -> WaveformGenerator:
    """The generator, or a copy with the ordinary model in place of a relative-binning one."""
    model = generator.frequency_domain_source_model
    name = getattr(model, "__name__", "")
    if getattr(model, "__module__", "") == source.__name__ and name.endswith(NODE_MODELS):
        raise ValueError(
            f"The source model {name} gives no waveform on the full frequency grid. "
            "Use lal_binary_black_hole or lal_binary_neutron_star"
        )
    if model not in PLAIN_MODELS:
        return generator
    binned = "fiducial", "frequency_bin_edges"
    arguments = {
        key: value for key, value in generator.waveform_arguments.items() if key not in binned
    }
    return changed_generator(generator, arguments, PLAIN_MODELS[model])


def check_size(
    interferometers: Sequence[Interferometer], generator: WaveformGenerator, curves: int
) -> None:
    for ifo in interferometers[:1]:
        if ifo.duration and ifo.sampling_frequency:
            harmonics = count_harmonics(full_grid_generator(generator))
            require_memory(
                ifo.duration, ifo.sampling_frequency, len(interferometers), harmonics, curves
            )
