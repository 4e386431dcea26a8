"""Everything kept on disk or in object storage."""
