"""The optimiser across tiles: halos, coarse levels and the synchronised Adam loop."""
