"""The first step of set-up: finding the signal, and points that spread like its posterior."""
