"""Circuits of units that are each linear in their own value and joined by delays."""
