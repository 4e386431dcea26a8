"""Batch prediction at the rows of files."""
