"""The engine: sequential Monte Carlo in a unit cube. It knows nothing of gravitational waves."""
