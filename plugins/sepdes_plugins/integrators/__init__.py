"""Time integrators, one to a file."""
