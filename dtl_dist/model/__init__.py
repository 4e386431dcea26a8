"""A finished mesh or model: its tiles, its header, and how it is stored and pickled."""
