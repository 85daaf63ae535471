"""Sparing exact calls on hours of data, where each takes seconds."""

import copy
import math

from bilby.gw.detector import Interferometer, InterferometerStrainData
from bilby.gw.detector.calibration import Precomputed

from ..detectors.projection import is_stock_detector
from ..detectors.routes import count_harmonics
from ..noise.data import with_noise
from ..waveforms.generators import changed_generator, interpolates
from ..waveforms.guides import is_gwsignal, is_stock_model
from ..waveforms.lal_model import stock_traits
from .exact import ExactTransient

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
