"""Faster ways to the numbers of the plain form, which never calls into this package."""
