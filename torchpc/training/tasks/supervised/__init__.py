"""Predicting numbers or classes from tables, sequences or images, with any network."""
