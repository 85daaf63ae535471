"""Set-up: from the priors and a guess to a checked ladder of grids."""
