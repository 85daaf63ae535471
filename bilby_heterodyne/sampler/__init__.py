"""`heterodyne_mcmc`, our sampler. It sees a problem only through `protocol`."""
