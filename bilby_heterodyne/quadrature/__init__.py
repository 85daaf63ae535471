"""Legendre bands, their spacing, their weights and the compiled sums. Arrays only, no Bilby."""
