"""From rows to the exact global triangulation, tile by tile."""
