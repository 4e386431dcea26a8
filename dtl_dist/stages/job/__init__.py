"""One whole job, from rows to a mesh or a fitted model: its plan, its stages in order, and its store."""
