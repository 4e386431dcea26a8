"""The work on tiles, through Dask: from rows to a model, and from a model to predictions."""
