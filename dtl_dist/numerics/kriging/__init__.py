"""Curved simplices and error bars: small kriging patches, and the learnt records that steer them."""
