"""Naming objects with a hierarchy of neural fields."""
