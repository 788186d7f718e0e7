"""Fitting accounts of evoked responses to waveforms."""
