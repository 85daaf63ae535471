"""Adaptive importance sampling, the method for a likelihood with few parameters left."""
