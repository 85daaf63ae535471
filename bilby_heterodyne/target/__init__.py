"""What a sampler may ask of a problem, and the answers for any Bilby likelihood."""
