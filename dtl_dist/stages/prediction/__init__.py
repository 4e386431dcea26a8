"""From a model to values at queries, tables, grids and mesh files."""
