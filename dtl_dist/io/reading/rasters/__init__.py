"""Rasters, whose cells are rows: GeoTIFF and Esri ASCII grids."""
