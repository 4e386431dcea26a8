"""Delimited text: how a file was saved, and its cells."""
