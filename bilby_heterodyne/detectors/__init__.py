"""From a waveform to the strain in each detector: antenna patterns, delays and calibration."""
