"""More features than a mesh can have: each query finds its own simplex, or its own patch."""
