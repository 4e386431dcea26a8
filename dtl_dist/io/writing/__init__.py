"""Files that users get: tables, clouds and rasters, each of which appears whole or not at all."""
