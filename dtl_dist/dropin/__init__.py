"""What stands in for SciPy: one whole mesh in memory, and interpolation on it. It starts without Dask."""
