"""Waveform models behind one protocol: all harmonics of a binary at given frequencies."""
