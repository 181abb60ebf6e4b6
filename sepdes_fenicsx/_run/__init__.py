"""Advancing paths, and keeping their statistics."""
