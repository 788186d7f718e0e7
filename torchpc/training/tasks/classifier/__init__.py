"""Labeling images with a predictive-coding network."""
