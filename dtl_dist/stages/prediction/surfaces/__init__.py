"""A model's surface, with or without a mesh: its values, error bars and gradients at any queries."""
