"""Noticing what the user has changed since set-up.

The summary data hold the strain, the PSDs and the band, so after a change to those they would give
the old problem's ln L. A call has only a microsecond to spare, so the watch has two stages:

1. At every call it compares the objects' attributes with what they were. That is quick, since
   unchanged ones are the same objects, and it sees any assignment.
2. When that shows something, and otherwise as often as 0.5% of the time allows, it compares the
   contents. That sees edits inside arrays, and clears what Bilby has merely cached.

The clock thus sets how soon an edit inside an array is seen, and never a value.
"""

from collections.abc import Mapping, Sequence
from time import perf_counter

import numpy as np
from bilby.core.prior import Prior
from bilby.gw import WaveformGenerator
from bilby.gw.detector import Interferometer
from numpy.typing import ArrayLike, NDArray

from .._support.compiling import compiled
from ..detectors.calibration import calibration_keys

#: Contents are compared at each of this many first calls, when a script is still being tried out.
FIRST_CALLS = 8
#: After that, the time between two comparisons is this many times the time that one takes.
PATIENCE = 200
GENERATOR_PARTS = (
    "frequency_domain_source_model",
    "time_domain_source_model",
    "parameter_conversion",
    "frequency_domain_strain",
    "_calculate_strain",
    "_strain_from_model",
    "_format_parameters",
)
DETECTOR_METHODS = ("get_detector_response", "antenna_response", "time_delay_from_geocenter")
SITE_PARTS = ("vertex", "detector_tensor", "length")


@compiled
def _weighted_sum(words: NDArray[np.uint32]) -> np.uint64:
    total = np.uint64(0)
    for index in range(len(words)):
        total += np.uint64(words[index]) * np.uint64(np.uint32(2 * index + 1))
    return total


def _checksum(values: ArrayLike) -> tuple[int, bytes]:
    raw = np.ascontiguousarray(values).ravel().view(np.uint8)
    whole = len(raw) - len(raw) % 4
    return int(_weighted_sum(raw[:whole].view(np.uint32))), raw[whole:].tobytes()


def _functions(owner: object, names: Sequence[str]) -> list[object]:
    return [getattr(each, "__func__", each) for each in (getattr(owner, n, None) for n in names)]


def _detector_contents(ifo: Interferometer) -> dict[str, object]:
    data = ifo.strain_data
    model = getattr(ifo, "calibration_model", None)
    # The public property makes a masked copy, which would cost more than the checksum.
    strain = getattr(data, "_frequency_domain_strain", None)
    geometry = getattr(ifo, "geometry", None)
    shape = [getattr(model, name, 0) for name in ("log_spline_points", "curves")]
    return {
        "time span": (data.start_time, data.duration, data.sampling_frequency),
        "band": _checksum(data.frequency_mask),
        "strain": _checksum(data.frequency_domain_strain if strain is None else strain),
        "PSD": _checksum(ifo.power_spectral_density_array),
        "calibration model": (
            calibration_keys(ifo),
            _functions(model, ["get_calibration_factor"]),
            [_checksum(each) for each in shape],
        ),
        "response": (
            getattr(ifo, "reference_time", None),
            _functions(ifo, DETECTOR_METHODS),
            [_checksum(getattr(geometry, name, 0)) for name in SITE_PARTS],
        ),
    }


class Watch:
    """Watches a generator, lists of detectors, and the priors of marginalized parameters."""

    def __init__(
        self,
        generator: WaveformGenerator,
        detectors: Sequence[Sequence[Interferometer]],
        priors: Mapping[str, Prior],
        keys: Sequence[str],
        found: str | None = None,
    ) -> None:
        self.generator = generator
        self.detectors = list(detectors)
        self.priors = priors
        self.keys = keys
        self._found = found
        self._contents = self._read_contents()
        self._calls = 0
        self._due = 0.0
        self._note_attributes()

    def __reduce__(self) -> tuple[object, ...]:
        self._compare_contents()
        return Watch, (self.generator, self.detectors, self.priors, self.keys, self._found)

    def including(self, detectors: Sequence[Interferometer]) -> "Watch":
        if any(each is detectors for each in self.detectors):
            return self
        lists = [self.detectors[0], detectors]
        return Watch(self.generator, lists, self.priors, self.keys, self.change(thorough=True))

    def change(self, thorough: bool = False) -> str | None:
        """What has changed, in words. Once it has found something, it always says so."""
        try:
            if self._live == self._noted and perf_counter() < self._due and not thorough:
                return None
        except ValueError:  # An array has been replaced by another.
            pass
        self._compare_contents()
        return self._found

    def _note_attributes(self) -> None:
        owners = [self.generator, *(self.priors[key] for key in self.keys)]
        for ifo in (ifo for each in self.detectors for ifo in each):
            owners += [ifo, ifo.strain_data, ifo.power_spectral_density]
        self._live: list = [
            self.generator.waveform_arguments,
            *(each.__dict__ for each in owners),
        ]
        self._live += [*self.detectors, *([self.priors] if self.keys else [])]
        self._noted = [dict(each) if isinstance(each, dict) else list(each) for each in self._live]

    def _read_contents(self) -> dict[str, object]:
        generator = self.generator
        contents: dict[str, object] = {
            "waveform_arguments": repr(sorted(generator.waveform_arguments.items())),
            "the waveform generator": (
                _functions(generator, GENERATOR_PARTS),
                generator.duration,
                generator.sampling_frequency,
            ),
            "the list of detectors": [list(map(id, each)) for each in self.detectors],
        }
        for key in self.keys:
            prior = self.priors[key]
            contents[f"the {key} prior"] = id(prior), prior.minimum, prior.maximum
        for depth, detectors in enumerate(self.detectors):
            for ifo in detectors:
                owner = f"{ifo.name}'s" + " copy's" * depth
                contents |= {f"{owner} {k}": v for k, v in _detector_contents(ifo).items()}
        return contents

    def _compare_contents(self) -> None:
        if self._found:
            return
        began = perf_counter()
        now = self._read_contents()
        changed = (name for name, old in self._contents.items() if now.get(name) != old)
        self._found = next((f"{name} changed" for name in changed), None)
        self._note_attributes()
        self._calls += 1
        patience = 0 if self._found or self._calls <= FIRST_CALLS else PATIENCE
        self._due = began + patience * (perf_counter() - began)
