"""What only earlier formats need. Nothing that is made today depends on it."""
