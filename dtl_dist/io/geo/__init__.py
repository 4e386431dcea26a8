"""Where on Earth the rows are: coordinate systems, and which features are east and north."""
