"""Covariates as a linear drift: learn their slopes from a sample, and take the drift off the readings."""
