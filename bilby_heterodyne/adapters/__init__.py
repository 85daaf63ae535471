"""Our likelihood as the problem of a sampler: its levels, its tempering target and its noise."""
