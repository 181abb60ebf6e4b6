"""Meshes with named groups, and the files they come from."""
