"""From the lines of a job to vertices that all have heights: read, cut, checked and draped before the fit."""
