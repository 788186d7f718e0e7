"""Temporal predictive coding: learning to filter and forecast signals."""
