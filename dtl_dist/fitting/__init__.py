"""Fit Ψ on a mesh: halos, coarse levels, the Adam loop, and the choice of λ."""
