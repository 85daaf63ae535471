"""The heterodyned gravitational-wave likelihood of Cornish (2021), as a Bilby plug-in."""

from .likelihood import HeterodynedGravitationalWaveTransient

__all__ = ["HeterodynedGravitationalWaveTransient"]
