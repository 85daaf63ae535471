"""Bilby's reference frames for the sky position and the time."""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Self

import numpy as np
from bilby.gw.detector import Interferometer, InterferometerList
from bilby.gw.likelihood import GravitationalWaveTransient

from .._support.types import Floats, Parameters


@dataclass(frozen=True)
class Frame:
    """The frame in which a likelihood takes its parameters. The fields have Bilby's names."""

    reference_frame: str | InterferometerList
    time_reference: str
    reference_ifo: Interferometer | None

    @classmethod
    def of(cls, likelihood: GravitationalWaveTransient) -> Self:
        return cls(likelihood.reference_frame, likelihood.time_reference, likelihood.reference_ifo)

    @property
    def is_geocentric(self) -> bool:
        return isinstance(self.reference_frame, str) and "geocent" in self.time_reference

    @property
    def time_key(self) -> str:
        return f"{self.time_reference}_time"

    @property
    def sky_keys(self) -> tuple[str, str]:
        """The names of the longitude and of the polar coordinate."""
        return ("ra", "dec") if isinstance(self.reference_frame, str) else ("azimuth", "zenith")

    def taking(self, keys: Container[str]) -> "Frame":
        """The frame of parameters with these names, to which Bilby falls back in part or whole."""
        sky = self.reference_frame if "zenith" in keys and "azimuth" in keys else "sky"
        if self.time_key in keys:
            return Frame(sky, self.time_reference, self.reference_ifo)
        return Frame(sky, "geocent", None)

    def view(self, parameters: Parameters) -> Parameters:
        """The parameters with `ra`, `dec` and `geocent_time`, as the detectors take them."""
        if self.is_geocentric or (frame := self.taking(parameters)).is_geocentric:
            return parameters
        sky = GravitationalWaveTransient.get_sky_frame_parameters(frame, parameters=parameters)
        return {**parameters, **sky}


def direction(longitude: float, latitude: float) -> Floats:
    """(3,), the unit vector."""
    ring = math.cos(latitude)
    return np.array([ring * math.cos(longitude), ring * math.sin(longitude), math.sin(latitude)])
