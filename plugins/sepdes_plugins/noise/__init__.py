"""Noise models, one to a file."""
