"""Vector layers: GeoPackage, shapefiles, GeoJSON, and columns of geometries."""
