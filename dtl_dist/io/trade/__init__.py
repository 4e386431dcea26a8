"""Readers of the text formats of surveying, geophysics and simulation, one a module."""
