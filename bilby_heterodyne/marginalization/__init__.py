"""Integrals over time, phase, distance and calibration, and draws of those parameters."""
