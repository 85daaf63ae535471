"""The integral of the likelihood over sky position, time, polarization, phase and distance.

For one binary, all that the integral needs is each harmonic's (d|h) against arrival time and the
(h|h) between harmonics, for both polarizations in each detector. No waveform is made after that,
so a point of the six-dimensional integrand costs under a microsecond. The idea is cogwheel's
(Roulet et al. 2024, arXiv:2404.02435).

The integral is by adaptive importance sampling, and is unbiased: see `integral`.
"""
