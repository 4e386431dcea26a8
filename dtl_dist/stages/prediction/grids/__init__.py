"""Prediction at the cells of a grid."""
