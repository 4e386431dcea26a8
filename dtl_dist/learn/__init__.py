"""The objective and its optimiser on one tile: arrays in, arrays out."""
