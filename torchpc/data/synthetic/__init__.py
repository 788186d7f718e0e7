"""Synthetic tasks and stimuli."""
