"""The method of Cornish (2021), on arrays alone: bands, spacing, summary data and sums."""
