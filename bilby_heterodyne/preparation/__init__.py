"""Set-up: from the priors and a guess to a reference waveform and checked grids."""
