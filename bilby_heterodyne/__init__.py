"""The heterodyned gravitational-wave likelihood of Cornish (2021), as a Bilby plug-in."""

from .analysis.report import AccuracyReport
from .detectors.injection import inject_signal
from .likelihood.transient import HeterodynedGravitationalWaveTransient
from .noise.dynamic import DynamicSpectrum
from .noise.posterior import NoisePosterior

__version__ = "0.4.3"

__all__ = [
    "AccuracyReport",
    "DynamicSpectrum",
    "HeterodynedGravitationalWaveTransient",
    "NoisePosterior",
    "__version__",
    "inject_signal",
]
