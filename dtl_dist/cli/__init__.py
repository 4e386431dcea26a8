"""The ``dtl`` command and pipeline files."""

from dtl_dist.cli.main import console, main

__all__ = ["console", "main"]
