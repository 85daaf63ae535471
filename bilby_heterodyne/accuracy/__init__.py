"""The accuracy report: the likelihood against the exact one, at the samples of a result."""
