"""The user's generator and data, checked before Bilby's own set-up touches them."""

from collections.abc import Sequence

from bilby.gw import WaveformGenerator, source
from bilby.gw.detector import Interferometer

from .._support.memory import require_memory
from ..detectors.routes import count_harmonics
from ..waveforms.generators import changed_generator

#: bilby_pipe swaps these in for any likelihood whose path contains "relative".
PLAIN_MODELS = {
    source.lal_binary_black_hole_relative_binning: source.lal_binary_black_hole,
    source.lal_binary_neutron_star_relative_binning: source.lal_binary_neutron_star,
}
NODE_MODELS = ("_roq", "_frequency_sequence")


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
