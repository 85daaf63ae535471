"""The same class under a path that bilby_pipe treats as relative binning.

For a `likelihood-type` that contains "relative", bilby_pipe passes on `fiducial-parameters`, and
hands the reference that the generation job found to every analysis job.
"""

from .likelihood.transient import HeterodynedGravitationalWaveTransient

__all__ = ["HeterodynedGravitationalWaveTransient"]
