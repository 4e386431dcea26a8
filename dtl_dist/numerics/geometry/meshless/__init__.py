"""Geometry in more features than a mesh can have: each query finds its own simplex and neighbours."""
