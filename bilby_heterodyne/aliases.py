"""Type names used across the package."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]

#: Bilby's parameter dictionary, read but never changed.
Parameters: TypeAlias = Mapping[str, Any]
Point: TypeAlias = dict[str, Any]

#: Strain without its time shift, (detectors, nodes), and each detector's arrival time after the
#: start of its data, (detectors,). The full strain is ``strain * exp(-2j * pi * f * arrival)``.
Signal: TypeAlias = tuple[Complexes, Floats]
