"""`heterodyne_mcmc`, the engine as one of Bilby's samplers, with its options and checkpoints."""
