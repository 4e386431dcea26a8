"""Breaklines in a plane: as they were given, and cut into pieces that are Delaunay edges."""
