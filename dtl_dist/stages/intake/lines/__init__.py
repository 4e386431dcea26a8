"""From the lines of a job to vertices that all have heights."""
