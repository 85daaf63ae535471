"""How many exact calls a step may make. On hours of data, each takes seconds."""

from ..detectors.routes import count_harmonics
from ..waveforms.generators import interpolates
from .exact import ExactTransient

#: A step's exact calls have at most this many bins, times harmonics, but are no fewer than this.
MOST_BINS = 3.2e6
FEWEST_CALLS = 2


def affordable_calls(exact: ExactTransient, wanted: int) -> int:
    """Long data get fewer than `wanted`, unless there is an error that only these calls can see.

    Every call on the nodes estimates its own error. That leaves the exact ones to show that the
    model is the same at the nodes as on the full grid, which a few points can do.
    """
    generator = exact.waveform_generator
    if exact.drift or interpolates(generator):
        return wanted
    cost = len(generator.frequency_array) * count_harmonics(generator)
    return min(wanted, max(int(MOST_BINS / cost), FEWEST_CALLS))
