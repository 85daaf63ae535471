"""Parallel tempering, the method for any likelihood and for a sampled PSD."""
