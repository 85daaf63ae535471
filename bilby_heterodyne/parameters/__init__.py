"""The priors as a space of vectors, and the user's starting guess."""
