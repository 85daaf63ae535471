"""The strain in each detector at chosen frequencies, and the carriers that make it slow."""
