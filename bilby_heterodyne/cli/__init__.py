"""The `bilby_heterodyne` command."""

from .commands import main

__all__ = ["main"]
