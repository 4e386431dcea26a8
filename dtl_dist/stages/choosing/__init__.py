"""What a fit chooses for itself: λ, the curving of its simplices, and its error bars."""
