"""The heterodyned gravitational-wave likelihood of Cornish (2021), as a Bilby plug-in."""

from .accuracy.report import AccuracyReport
from .likelihood import HeterodynedGravitationalWaveTransient

__all__ = ["AccuracyReport", "HeterodynedGravitationalWaveTransient"]
