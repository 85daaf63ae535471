"""Type names used across the package."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]
Booleans: TypeAlias = NDArray[np.bool_]

#: Bilby's parameter dictionary, read but never changed. Bilby puts values of any type in it.
Parameters: TypeAlias = Mapping[str, Any]
Point: TypeAlias = dict[str, Any]
#: A source model's polarizations on the full grid, by name.
Modes: TypeAlias = Mapping[str, Complexes]
#: What is stored in a result or a file: nested dictionaries of built-in types and arrays.
Stored: TypeAlias = dict[str, Any]
#: A generator's `parameter_conversion`. It gives the converted parameters, and the names added.
Conversion: TypeAlias = Callable[[Point], tuple[Point, list[str]]]
LogLikelihood: TypeAlias = Callable[[Parameters], float]
#: From sampled parameters to those that the detectors take: `ra`, `dec` and `geocent_time`.
View: TypeAlias = Callable[[Parameters], Parameters]

#: Strain without its time shift, (detectors, nodes), and each detector's arrival time after the
#: start of its data, (detectors,). The full strain is ``strain * exp(-2j * pi * f * arrival)``.
Signal: TypeAlias = tuple[Complexes, Floats]


#: What a waveform model raises outside its domain.
DOMAIN_ERRORS = (RuntimeError, ValueError, ArithmeticError)
