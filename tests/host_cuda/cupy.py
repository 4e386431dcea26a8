"""Stands in for CuPy where there is no GPU: the folder goes first on a test process's path."""

from host_device import *  # noqa: F403
