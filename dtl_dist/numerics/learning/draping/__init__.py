"""Heights for the vertices of lines, from the readings beside them."""
