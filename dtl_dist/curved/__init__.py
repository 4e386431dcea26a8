"""Curved simplices and error bars: a small kernel interpolant around each vertex. Arrays in, arrays out."""
