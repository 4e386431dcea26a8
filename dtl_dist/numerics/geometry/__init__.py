"""Exact Delaunay geometry: arrays in, arrays out."""
