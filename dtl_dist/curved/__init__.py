"""Curved simplices and error bars: a small kriging interpolant around each vertex. Arrays in, arrays out."""
