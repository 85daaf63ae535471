"""`heterodyne_mcmc`: a parallel-tempered sampler that starts from the likelihood's reference."""
