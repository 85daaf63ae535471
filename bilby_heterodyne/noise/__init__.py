"""Checked data and noise spectra."""
