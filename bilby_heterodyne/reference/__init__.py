"""The search for the peak of the likelihood, and probes around it."""
