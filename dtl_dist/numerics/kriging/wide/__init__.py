"""Kriging without a mesh, in which each query has a patch of its own."""
