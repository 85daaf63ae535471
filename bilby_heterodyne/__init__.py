"""The heterodyned gravitational-wave likelihood of Cornish (2021), as a Bilby plug-in."""

from .accuracy.report import AccuracyReport
from .likelihood import HeterodynedGravitationalWaveTransient
from .noise.dynamic import DynamicSpectrum
from .noise.posterior import NoisePosterior

__all__ = [
    "AccuracyReport",
    "DynamicSpectrum",
    "HeterodynedGravitationalWaveTransient",
    "NoisePosterior",
]
