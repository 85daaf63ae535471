"""The likelihood as Bilby and bilby_pipe see it."""

from .transient import HeterodynedGravitationalWaveTransient

__all__ = ["HeterodynedGravitationalWaveTransient"]
