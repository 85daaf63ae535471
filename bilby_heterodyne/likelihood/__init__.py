"""The Bilby likelihood, and its adapter to the samplers' protocol."""

from .transient import HeterodynedGravitationalWaveTransient

__all__ = ["HeterodynedGravitationalWaveTransient"]
