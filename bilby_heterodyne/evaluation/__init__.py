"""One call of the likelihood: on the grids from coarse to fine, or else exactly."""
