"""Point clouds and the vertices of meshes: LAS, LAZ, PTS, PLY and OBJ."""
